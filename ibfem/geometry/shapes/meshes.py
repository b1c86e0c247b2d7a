"""From the path of a mesh or a skeleton to its membrane, in the file's own units."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ibfem.errors import InputError, unknown
from ibfem.formats.surfaces import is_skeleton, is_surface, read_mesh
from ibfem.formats.surfaces.mesh import plain_name, refuse_many
from ibfem.formats.surfaces.swc import read_swc
from ibfem.geometry.shapes.arrays import Array
from ibfem.geometry.shapes.body import Contains
from ibfem.geometry.shapes.mending import Log, Piece, renumbered_ends
from ibfem.geometry.shapes.reconstruction import Reconstruction, marked_by
from ibfem.geometry.shapes.skeleton import fleshed


def read_membrane(
    path: Path,
    um: float,
    parts: Sequence[str],
    largest_hole_um: float | None,
    depth_um: float,
    check_extent_um: Callable[[Array], None],
) -> tuple[Piece, list[str]]:
    """With what was mended. A skeleton's extent is checked before it is given a surface."""
    log, parts = Log(um), [plain_name(part) for part in parts]
    if is_skeleton(path):
        if largest_hole_um is not None:
            raise InputError(f"largest_hole is for meshes, and {path} is a skeleton; remove it")
        skeleton = read_swc(path)
        for part in set(parts) - set(types := sorted(set(skeleton.types.tolist()))):
            raise InputError(f"{path}: {unknown('part', part, types)}")
        kept = np.isin(skeleton.types, parts or types)
        points, radii = skeleton.points[kept], skeleton.radii[kept, None]
        check_extent_um(um * np.ptp(np.vstack([points - radii, points + radii]), axis=0))
        with _blaming(path):
            piece = fleshed(skeleton, kept, log)
        refuse_many(path, len(piece.cells))
        piece.end = renumbered_ends(piece)
    else:
        mesh = read_mesh(path)
        with _blaming(path):
            piece = Reconstruction(mesh, parts, largest_hole_um, depth_um / um, log).membrane
    return piece, [f"{path.name}: {line}" for line in log.lines(piece.volume)]


def read_region(path: Path, membrane: Piece, um: float, depth_um: float) -> Contains:
    if is_skeleton(path) or not is_surface(path):
        raise InputError(f"{path} has no faces to mark a region with; use OFF, OBJ, STL or PLY")
    mesh = read_mesh(path)
    with _blaming(path):
        return marked_by(mesh, membrane, depth_um / um, um)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
