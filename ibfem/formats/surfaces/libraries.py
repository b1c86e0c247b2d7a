"""The formats that meshio, trimesh or VTK reads."""

import io
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from ibfem.errors import InputError
from ibfem.formats.surfaces.elements import of_elements
from ibfem.formats.surfaces.gmsh import without_entities
from ibfem.formats.surfaces.mesh import MAX_BYTES, MAX_TRIANGLES, Array, Mesh, refuse_many
from ibfem.formats.text import read_text

_SOLIDS = {"tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
_FACES = {"triangle": 3, "quad": 4, "polygon": None}
_TAGS = re.compile(r"(?i).*(physical|:ref|region|material|marker|tags?|label|domain|entityid)s?")

Groups = dict[tuple[int, int], list[int]]


def read_by_library(path: Path) -> Mesh:
    data, suffix = _cleaned(path), path.suffix.lower()
    readers: list[Callable[[Path], Any]] = [_meshio]
    if suffix == ".vtp" or (suffix == ".vtk" and b"POLYDATA" in data[:400]):
        readers = [_vtk]
    elif suffix in (".ply", ".stl"):  # each takes some kinds that the others refuse
        readers += [_trimesh, _vtk]

    reasons: list[str] = []
    groups: Groups = {}
    with tempfile.TemporaryDirectory() as folder, np.errstate(over="ignore"):
        source = path
        if suffix == ".msh":
            data, groups = without_entities(path, data)
        if suffix in (".stl", ".ply", ".vtk", ".msh"):  # others may name files beside them
            source = Path(folder, f"surface{suffix}")
            source.write_bytes(data)
        for read in readers:
            said = io.StringIO()
            try:
                with redirect_stdout(said), redirect_stderr(said):
                    found = read(source)
            except (Exception, SystemExit) as error:  # meshio prints its reason and exits
                reason = said.getvalue() if isinstance(error, SystemExit) else str(error)
                reasons.append(reason.strip().partition("\n")[0].replace(str(source), path.name))
            else:
                return _from_meshio(path, found, groups)
    raise InputError(
        f"cannot read {path} as a surface ({reasons[0][:200] or 'it is damaged'}); export it "
        "again as OFF, STL or PLY"
    )


def _cleaned(path: Path) -> bytes:
    """The libraries take only plain ASCII, with no blank lines."""
    data, suffix = path.read_bytes(), path.suffix.lower()
    start = data[:400].replace(b"\0", b"").lower()
    if suffix == ".stl":
        count = int.from_bytes(data[80:84], "little")
        # Some writers pad a binary file.
        if 0 <= len(data) - (84 + 50 * count) < 50 + (b"facet" not in start) * 1024 and count:
            refuse_many(path, count)
            return data[: 84 + 50 * count]
        refuse_many(path, data.count(b"endfacet"))
    elif suffix == ".msh":
        if listed := re.search(rb"\$Elements\s+(?:\d+ +)?(\d{1,18})\s", data):
            refuse_many(path, elements=int(listed[1]) - MAX_TRIANGLES)
        if not re.search(rb"\$meshformat\s+\S+\s+0", start):
            return data
    elif suffix not in (".ply", ".vtk") or b"ascii" not in start:
        return _whole_ply(path, data)
    lines = read_text(path, max_bytes=MAX_BYTES).strip().split("\n")
    kept = (line.strip() for line in lines if line.strip() or suffix == ".vtk")
    text = ("\n".join(kept) + "\n").replace("\u2212", "-")
    return _whole_ply(path, text.encode("utf-8" if suffix == ".msh" else "ascii", "replace"))


def _whole_ply(path: Path, data: bytes) -> bytes:
    if path.suffix.lower() == ".ply":
        if b"end_header" not in data:  # meshio would wait for it for ever
            raise InputError(f"{path} is not a whole PLY file; export it again")
        if faces := re.search(rb"element\s+face\s+(\d{1,18})", data[: data.index(b"end_header")]):
            refuse_many(path, int(faces[1]))
    return data


def _meshio(path: Path) -> Any:
    import meshio

    return meshio.read(path)


def _triangles(points: Any, triangles: Any) -> Any:
    import meshio

    if not len(triangles):
        raise ValueError("it has no faces")
    return meshio.Mesh(points, [("triangle", triangles)])


def _trimesh(path: Path) -> Any:
    import trimesh

    mesh: Any = trimesh.load_mesh(path, process=False, fix_texture=False, skip_materials=True)
    return _triangles(mesh.vertices, mesh.faces)


def _vtk(path: Path) -> Any:
    import pyvista

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # how PyVista reports a damaged file
        mesh = pyvista.PolyData(path).triangulate()
    found = _triangles(mesh.points, mesh.faces.reshape(-1, 4)[:, 1:])
    if mesh.n_cells == len(found.cells[0]):
        found.cell_data = {name: [np.array(values)] for name, values in mesh.cell_data.items()}
    return found


def _from_meshio(path: Path, mesh: Any, groups: Groups) -> Mesh:
    faces: list[list[int]] = []
    blocks: list[Array] = []
    patches, solids = [], []
    for k, block in enumerate(mesh.cells):
        kind = block.type.rstrip("0123456789") if len(block.data) else None
        if kind in _FACES:
            refuse_many(path, len(faces) + len(block.data))
            patches += [(name, len(faces) + rows) for name, rows in _sets(mesh, k, 2, groups)]
            faces += block.data[:, : _FACES[kind]].tolist()
        elif kind in _SOLIDS:
            first = sum(map(len, blocks))
            solids += [(name, first + rows) for name, rows in _sets(mesh, k, 3, groups)]
            blocks.append(np.asarray(block.data[:, : _SOLIDS[kind]], dtype=np.int64))
    return of_elements(path, np.asarray(mesh.points, dtype=float), faces, patches, blocks, solids)


def _sets(mesh: Any, block: int, dimension: int, groups: Groups) -> Iterator[tuple[str, Array]]:
    """The names that some of a block's cells have, each with those cells."""
    physical = mesh.field_data if "gmsh:geometrical" in mesh.cell_data else {}
    names = {tuple(at.tolist()): name for name, at in physical.items()}

    def name(tag: int) -> str:
        unnamed = f"{'volume' if dimension == 3 else 'surface'}{tag}"
        return names.get((tag, dimension), unnamed)

    rows = np.arange(len(mesh.cells[block]))
    if groups and len(rows):
        entity = int(mesh.cell_data["gmsh:geometrical"][block][0])
        yield from ((name(tag), rows) for tag in groups.get((dimension, entity), ()))
        return
    for key, members in mesh.cell_sets.items():
        if not key.startswith("gmsh:") and len(members) == len(mesh.cells):
            yield key, rows[np.isin(rows, members[block])]
    for key, values in mesh.cell_data.items():
        tags = np.ravel(values[block])
        if _TAGS.fullmatch(key) and tags.dtype.kind in "iu" and len(tags) == len(rows):
            # To gmsh, and for a face to anyone, zero means no tag.
            blank = 0 if dimension == 2 or key.startswith("gmsh:") else None
            yield from ((name(t), rows[tags == t]) for t in np.unique(tags).tolist() if t != blank)
            return
