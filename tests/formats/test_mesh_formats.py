"""Each format gives the same cube, with the same names for the same faces."""

import struct

import meshio
import numpy as np
import pytest
from helpers.meshes import areas, block, box, mended

from ibfem.errors import InputError
from ibfem.formats.surfaces import mesh as limits
from ibfem.formats.surfaces import read_mesh
from ibfem.formats.surfaces.swc import read_swc

POINTS, CELLS = box((0, 0, 0), (1, 1, 1))
QUADS = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
MIXED = [*QUADS[1:], (0, 1, 3), (0, 3, 2)]
TOP = np.flatnonzero((POINTS[CELLS, 2] == 1).all(axis=1))
CODES = {"uchar": "B", "int": "i", "uint": "I", "ushort": "H", "float": "f", "double": "d"}


def area_of(mesh, name):
    return areas(mesh.points, mesh.triangles[{**mesh.patches, **mesh.solids}[name]]).sum()


def ply(form, faces, index="int vertex_indices", before=(), after=(), listed=False, edges=False):
    """`before` and `after` are a face's other properties, and `listed` its texture's places."""
    head = [
        "ply",
        f"format {form} 1.0",
        "comment é",
        "obj_info made for a test",
        "element vertex 8",
    ]
    head += [f"property double {axis}" for axis in "xyz"] + [f"element face {len(faces)}"]
    head += [f"property uchar {name}" for name in before] + [f"property list uchar {index}"]
    head += ["property list uchar float texcoord"] * listed + [f"property uchar {n}" for n in after]
    head += ["element edge 1", "property int vertex1", "property int vertex2"] * edges
    rows = [[("d", x) for x in point] for point in POINTS.tolist()]
    for face in faces:
        corners = [("B", len(face)), *((CODES[index.split()[0]], int(k)) for k in face)]
        texture = [("B", 2 * len(face)), *[("f", 0.5)] * (2 * len(face))] * listed
        rows.append([("B", 7)] * len(before) + corners + texture + [("B", 9)] * len(after))
    rows += [[("i", 0), ("i", 1)]] * edges
    if form == "ascii":
        body = "".join(" ".join(str(x) for _, x in row) + "\n" for row in rows).encode()
    else:
        order = "<" if "little" in form else ">"
        body = b"".join(struct.pack(order + code, x) for row in rows for code, x in row)
    return "\n".join([*head, "end_header\n"]).encode() + body


@pytest.mark.parametrize("form", ["ascii", "binary_little_endian", "binary_big_endian"])
@pytest.mark.parametrize("faces", [CELLS, MIXED], ids=["triangles", "mixed"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"index": "ushort vertex_index"},
        {"after": ("red", "green", "blue")},
        {"before": ("flags",)},
        {"listed": True},
        {"edges": True},
    ],
    ids=lambda keys: "".join(keys),
)
def test_kinds_of_ply(tmp_path, form, faces, keys):
    (tmp_path / "a.ply").write_bytes(ply(form, faces, **keys))
    mesh = read_mesh(tmp_path / "a.ply")
    assert len(mesh.triangles) == 12
    assert np.linalg.det(mesh.points[mesh.triangles]).sum() / 6 == pytest.approx(1)


def test_obj_objects_groups_and_materials_name_their_faces(tmp_path):
    vertices = "".join(f"v {x} {y} {z}\n" for x, y, z in POINTS)
    (tmp_path / "a.obj").write_text(
        f"{vertices}o My Spine\ng default\nf 1 2 4 3\nf 5 7 \\\n 8 6\ng neck shaft\nf 1 5 6 2\n"
        "g head\nf 3/1 4/1 8/1 7/1\nusemtl PSD.001\nf -8 -6 -2 -4\nusemtl None\nf 2 6 8 4\n"
    )
    mesh = read_mesh(tmp_path / "a.obj")
    found = {name: area_of(mesh, name) for name in mesh.patches}
    assert found == {"my_spine": 6, "neck": 1, "shaft": 1, "head": 3, "psd_001": 1}


def polygon_list(name, points, rest=""):
    vertices, faces = ("\n".join(map(str, each.tolist())) for each in (points, CELLS))
    return (
        f"{name} POLYGON_LIST\n{{ VERTEX_LIST {{ {vertices} }}\n"
        f"ELEMENT_CONNECTIONS {{ {faces} }}\n{rest} }}\n"
    )


def test_mdl_objects_regions_and_moves(tmp_path):
    regions = f"""DEFINE_SURFACE_REGIONS {{ PSD {{ ELEMENT_LIST = {TOP.tolist()} }}
        rest {{ EXCLUDE_REGION = PSD }} /* a /* nested */ comment {{ */ }}"""
    (tmp_path / "a.mdl").write_text(
        polygon_list("Spine", POINTS, regions)
        + polygon_list("SA", POINTS, "SCALE = 0.5")
        + "DEFINE_SURFACE_REGIONS { SA[some] { INCLUDE_ELEMENTS = [0 TO 2, 7] } }\n"
        + "INSTANTIATE Scene OBJECT { a OBJECT Spine {}\n"
        + "b OBJECT SA { ROTATE = [0, 0, 1], 90\n TRANSLATE = [0.7, 0.2, 0.2] } }"
    )
    mesh = read_mesh(tmp_path / "a.mdl")
    found = {name: area_of(mesh, name) for name in mesh.patches}
    assert found == pytest.approx({"spine": 6, "sa": 1.5, "psd": 1, "rest": 5, "some": 0.5})
    (inner,) = mended(tmp_path / "a.mdl")[0].inner
    assert inner.name == "sa"
    assert inner.box == pytest.approx(np.array([[0.2] * 3, [0.7] * 3]))


@pytest.fixture(scope="module")
def gmsh_files(tmp_path_factory):
    """A cube with a tagged top, round a smaller one, as gmsh itself writes them."""
    import gmsh

    folder = tmp_path_factory.mktemp("gmsh")
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        model = gmsh.model
        model.occ.fragment(
            [(3, model.occ.addBox(0, 0, 0, 1, 1, 1))], [(3, model.occ.addBox(*[0.3] * 6))]
        )
        model.occ.synchronize()
        (er,) = model.getEntitiesInBoundingBox(*[0.2] * 3, *[0.7] * 3, 3)
        (top,) = model.getEntitiesInBoundingBox(-1, -1, 0.9, 2, 2, 2, 2)
        both = model.getEntities(3)
        for name, members in ("ER", [er]), ("cell", both), ("PSD", [top]):
            group = model.addPhysicalGroup(members[0][0], [tag for _, tag in members])
            model.setPhysicalName(members[0][0], group, name)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5)
        model.mesh.generate(3)
        for name, version, binary, everything, order in (
            ("2.msh", 2.2, 0, 0, 1),
            ("2b.msh", 2.2, 1, 0, 1),
            ("4.msh", 4.1, 0, 0, 1),
            ("4all.msh", 4.1, 0, 1, 1),
            ("4ball.msh", 4.1, 1, 1, 1),
            ("all.inp", 4.1, 0, 1, 1),
            ("second.msh", 4.1, 0, 0, 2),
            ("second.inp", 4.1, 0, 1, 2),
        ):
            for key, value in (
                ("MshFileVersion", version),
                ("Binary", binary),
                ("SaveAll", everything),
            ):
                gmsh.option.setNumber(f"Mesh.{key}", value)
            model.mesh.setOrder(order)
            gmsh.write(str(folder / name))
    finally:
        gmsh.finalize()
    return sorted(folder.iterdir())


def test_what_gmsh_writes(gmsh_files):
    assert len(gmsh_files) == 8
    for path in gmsh_files:
        mesh = read_mesh(path)
        found = {name: area_of(mesh, name) for name in (*mesh.patches, *mesh.solids)}
        assert found == pytest.approx({"psd": 1, "er": 6 * 0.09}), path.name
        piece, said = mended(path)
        assert (piece.volume, list(piece.regions), said) == (pytest.approx(1), ["psd"], "")
        assert [(p.name, p.volume) for p in piece.inner] == [("er", pytest.approx(0.027))]


def test_abaqus_parts_hexahedra_sides_and_includes(tmp_path):
    nodes = [(x, y, z) for z in range(3) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
    rows = "".join(f"{10 * k}, {x}., {y}., {z}.\n" for k, (x, y, z) in enumerate(nodes, 1))
    (tmp_path / "Nodes.txt").write_text(f"*Node\n{rows}")
    (tmp_path / "a.inp").write_text(
        "*Heading\n** a comment\n*Part, name=P\n*Include, input=Nodes.txt\n"
        "*Element, type=C3D8R\n1, 10, 20, 30, 40,\n50, 60, 70, 80\n"
        "2, 50, 60, 70, 80, 90, 100, 110, 120\n*Elset, elset=Head, generate\n2, 2, 1\n*End Part\n"
        "*Assembly\n*Instance, name=P-1, part=P\n*End Instance\n"
        "*Elset, elset=_top, internal, instance=P-1\n2,\n"
        "*Surface, type=ELEMENT, name=PSD\n_top, S2\n*End Assembly\n"
    )
    mesh = read_mesh(tmp_path / "a.inp")
    assert (list(mesh.patches), list(mesh.solids)) == (["psd"], ["head"])
    assert (mesh.points[mesh.triangles[mesh.patches["psd"]], 2] == 2).all()
    assert (area_of(mesh, "psd"), area_of(mesh, "head")) == (1, 6)
    assert mended(tmp_path / "a.inp")[0].volume == pytest.approx(2)


def test_numbered_materials_are_element_sets(tmp_path):
    points, cells, at = block()
    core = (np.abs(at - 0.3) < 0.05).all(axis=1).astype(int)
    meshio.Mesh(points, [("tetra", cells)], cell_data={"material": [core]}).write(
        tmp_path / "a.vtu"
    )
    (inner,) = mended(tmp_path / "a.vtu")[0].inner
    assert (inner.name, inner.volume) == ("volume1", pytest.approx(0.008))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.mdl", 'INCLUDE_FILE = "Scene.geometry.mdl"', "no POLYGON_LIST.*Scene.geometry.mdl"),
        ("a.mdl", polygon_list("a", POINTS)[:-3], "line 2: .* never closed"),
        ("a.mdl", polygon_list("a", POINTS).replace("1.0", "size", 1), "line 3: expected 3"),
        ("a.mdl", polygon_list("a", POINTS[:7]), "vertex it does not list"),
        ("a.mdl", polygon_list("a", POINTS, "REMOVE_ELEMENTS { ELEMENT_LIST = [12] }"), "'12' is"),
        ("a.inp", "*NODE\n1, 0, 0, 0\n*ELEMENT, TYPE=C3D4\n1, 1, 2, 3, 4", "does not list"),
        ("a.inp", "*NODE\n1, 0, 0, 0\n*ELEMENT, TYPE=C3D4\n1, 1, 1", "line 4: .* lacks"),
        ("a.inp", "*NODE\n1, 0, x, 0", "line 2: expected 3"),
        ("a.inp", "*INCLUDE, INPUT=a.inp", "includes itself"),
        ("a.msh", "$MeshFormat\n4.1 0 8\n$Entities\n9 0 0 0\n$EndEntities\n", "damaged"),
        ("a.msh", "$MeshFormat\n4.1 0 8\n$Elements\n1 4000000 1 4000000\n", "over 2,000,000"),
        ("a.off", "OFF\n8 2000000 0\n", "over 1,000,000 triangles"),
        ("a.ply", "ply\nformat ascii 1.0\nelement face 2000000\nend_header\n", "over 1,000,000"),
        ("a.swc", "1 3 0 0 0 1 -1\n2 3 0 0 1 1 7", "line 2: its parent, point 7"),
        ("a.swc", "1 3 0 0 0 1 2\n2 3 0 0 1 1 1", "its own ancestor"),
        ("a.swc", "1 3 0 0 0 1 -1\n1 3 0 0 1 1 1", "line 2: point 1 is listed on line 1"),
        ("a.swc", "1;3;0,5;0;0;1;-1", "line 1: .*decimal points"),
        ("a.swc", "1 3 0 0 0 -1 -1", "line 1: .*not negative"),
        ("a.swc", "1 3 0 0 0 1 -1\n" * 10_001, "over 10,000 points"),
    ],
    ids=lambda value: value[:12],
)
def test_damaged_and_oversized_files_are_refused_with_the_cause(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        (read_swc if name.endswith("swc") else read_mesh)(tmp_path / name)


def test_too_many_elements_are_refused(gmsh_files, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ELEMENTS", 20)
    for path in gmsh_files:
        with pytest.raises(InputError, match="over 20 volume elements"):
            read_mesh(path)
