import meshio
import numpy as np
import pytest
from helpers.shapes import (
    W,
    ball,
    body_of,
    crests,
    cube,
    grid_volume,
    layout_of,
    lowest_pass,
    off_file,
    phi,
    ring,
    table_file,
)

from ibfem.errors import InputError
from ibfem.geometry.placement import Placement, place

TURN = np.linspace(0, 2 * np.pi, 100, endpoint=False)
HALF = ring(np.linspace(-np.pi / 2, np.pi / 2, 60))


def shoelace(points):
    x, y = points.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


@pytest.mark.parametrize(
    "points",
    [
        ring(np.linspace(0, 2 * np.pi, 17)),
        ring(TURN)[::-1] + (40, -7),
        ring(np.sort(np.random.default_rng(0).uniform(0, 2 * np.pi, 80))),
        ring(np.append(np.linspace(0, 1, 3000), np.linspace(1.2, 6, 20))),
    ],
    ids=["coarse", "clockwise", "random", "lopsided"],
)
def test_sampling_of_an_outline_leaves_the_crest_even(tmp_path, points):
    body = body_of(2, **table_file(tmp_path, points))
    assert crests(body) == pytest.approx(1, abs=0.03)
    assert body.volume == pytest.approx(shoelace(points), rel=1e-3)
    assert body.low_um + body.high_um == pytest.approx(0, abs=0.01)


def test_an_outline_traced_along_pixels_has_an_even_crest(tmp_path):
    pixels = np.round(ring(np.linspace(0, 2 * np.pi, 5000), 50))
    body = body_of(2, **table_file(tmp_path, pixels) | {"units": "10 nm"})
    assert crests(body) == pytest.approx(1, abs=0.03)
    assert body.area == pytest.approx(np.pi, rel=0.01)


@pytest.mark.parametrize("count", [300, 6000])
def test_uneven_facets_leave_the_crest_even(tmp_path, count):
    points, cells, volume = ball(count)
    body = body_of(3, **off_file(tmp_path, points + 9, cells))
    assert crests(body) == pytest.approx(1, abs=0.03)
    assert body.volume == pytest.approx(volume)


@pytest.mark.parametrize("profile", [HALF, HALF[::-1] * (-1, 1)])
def test_a_half_profile_is_mirrored_or_revolved(tmp_path, profile):
    table = table_file(tmp_path, profile)
    assert body_of(2, **table).volume == pytest.approx(np.pi / 4, rel=0.003)
    sphere = body_of(3, **table)
    assert sphere.volume == pytest.approx(np.pi / 6, rel=0.003)
    assert crests(sphere) == pytest.approx(1, abs=0.03)
    assert sphere.regions == {}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.stl", {"binary": False}),
        ("a.STL", {"binary": True}),
        ("a.ply", {"binary": False}),
        ("a.ply", {"binary": True}),
        ("a b.obj", {}),
        ("a.vtk", {"binary": False}),
        ("a.vtk", {"binary": True}),
        ("a.vtu", {}),
    ],
)
def test_surface_formats_agree(tmp_path, name, options):
    points, quads = cube()
    triangles = np.vstack([quads[:, :3], quads[:, [0, 2, 3]]])
    cells = ("triangle", triangles) if "stl" in name.lower() else ("quad", quads)
    mesh = meshio.Mesh(points * 1000, [(cells[0], cells[1].astype(np.int32))])
    with np.errstate(over="ignore"):
        mesh.write(tmp_path / name, **options)
    body = body_of(3, width=0.1, shape="file", path=tmp_path / name, units="nm")
    assert body.volume == pytest.approx(0.6**3)


def test_vtk_polydata_is_read(tmp_path):
    import pyvista

    pyvista.Cube().save(tmp_path / "a.vtk")
    body = body_of(3, width=0.15, shape="file", path=tmp_path / "a.vtk", units="um")
    assert body.volume == pytest.approx(1)


def test_depth_is_right_at_the_creases_of_a_cube_of_loose_quads(tmp_path):
    points, quads = cube()
    loose = off_file(tmp_path, points[quads.ravel()], np.arange(24).reshape(6, 4))
    x = np.linspace(-0.5, 0.5, 41)  # grid lines run along the edges and the faces' diagonals
    beyond = np.abs(np.meshgrid(x, x, x)) - 0.3
    exact = -np.linalg.norm(np.maximum(beyond, 0), axis=0) - np.minimum(beyond.max(axis=0), 0)
    depth = body_of(3, **loose).depth_um([x, x, x], 0.2)
    assert np.abs(depth - np.clip(exact, -0.2, 0.2)).max() < W / 4


def test_a_stated_section_keeps_the_files_coordinates(tmp_path):
    points, cells, _ = ball(2000)
    plane = {"section_normal": [1, 0, 0], "section_point": ["5.3 um", "0 um", "0 um"]}
    cap = {"corners": [["0 um", "0 um", "7.2 um"], ["9 um", "9 um", "9 um"]]}
    table = off_file(tmp_path, points + (5, 6, 7), cells)
    body = body_of(2, **table, **plane, regions={"psd": cap})
    assert body.volume == pytest.approx(np.pi * 0.4**2, rel=0.01)
    (site,) = place(Placement(point=["5.3 um", "6.4 um", "7 um"]), body, None, 1)
    assert site.position_um == pytest.approx([0.4, 0], abs=0.02)
    in_cap = body.region_mask("psd", body.markers.position_um)
    assert in_cap.mean() == pytest.approx(1 / 3, abs=0.01)
    with pytest.raises(InputError, match="misses"):
        body_of(2, **table, section_point=["0 um"] * 3, section_normal=[0, 0, 1])


def test_a_footprint_does_not_reach_through_a_thin_part(tmp_path):
    flange = [(0, 0), (0.7, 0), (0.7, 0.04), (0.3, 0.04), (0.3, 0.6), (0, 0.6)]
    body = body_of(3, **table_file(tmp_path, flange), half_profile=True)
    index, _ = body.footprint(body.site_near(np.array([0.5, -0.31, 0])), 4 * W)
    assert body.markers.normal[index, 1] == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize(
    ("points", "keys", "message"),
    [
        (ring(TURN[:70]), {}, r"open between.*\(0.5, 0\) on line 1 .* line 70"),
        (np.c_[np.sin(TURN + 0.01), np.sin(2 * TURN + 0.02)] + 3, {}, r"crosses itself at \(3, 3"),
        ([(0, 0), (1, 0), (1, 1), (0, 1)], {}, "half_profile = true or false"),
        (ring(TURN), {"half_profile": True}, "starts and ends on the axis"),
        (ring(TURN), {"units": "nm"}, 'with "um" it would be 1 um'),
        (ring(TURN, 500), {}, 'with "nm" it would be 1 um'),
        (ring(TURN), {"units": "mV"}, "unit of length"),
        (ring(TURN), {"section_normal": [0, 0, 1]}, "cut a surface file"),
        (np.c_[ring(TURN), TURN], {}, "3 columns"),
        ([(1, 1), (2, 2), (3, 3)], {}, "no area"),
    ],
)
def test_bad_outlines_are_refused(tmp_path, points, keys, message):
    with pytest.raises(InputError, match=message):
        layout_of(2, **table_file(tmp_path, points) | keys)


def test_a_header_names_the_columns_and_their_unit(tmp_path):
    table = table_file(tmp_path, np.c_[TURN, ring(TURN) * (600, 1000)], "s,y (nm),x (nm)")
    assert body_of(2, **table | {"units": "nm"}).high_um == pytest.approx([0.5, 0.3], abs=1e-3)
    with pytest.raises(InputError, match=r"column 'y \(nm\)'"):
        body_of(2, **table)


def test_bad_surfaces_are_refused_with_the_place(tmp_path):
    points, cells, _ = ball(200)
    spiked, dented = points.copy(), points.copy()
    spiked[0] *= -1.4
    dented[:, 2] *= points[:, 0] * 2  # the two halves pass through each other
    for mesh, message in (
        ((spiked, cells), r"crosses itself at \("),
        ((dented, cells), r"crosses itself at \("),
        ((points, cells + 1), "does not list"),
    ):
        with pytest.raises(InputError, match=message):
            layout_of(3, **off_file(tmp_path, *mesh))


@pytest.mark.parametrize("suffix", ["off", "obj", "stl", "ply", "vtk", "vtu", "vtp", "msh"])
@pytest.mark.parametrize("content", [b"", b"ply\nformat ascii 1.0\n", bytes(range(256))])
def test_damaged_surface_files_are_refused_by_name(tmp_path, suffix, content):
    (tmp_path / f"a.{suffix}").write_bytes(content)
    with pytest.raises(InputError, match=f"a.{suffix}"):
        layout_of(3, shape="file", path=tmp_path / f"a.{suffix}", units="um")


@pytest.mark.parametrize(("name", "volume"), [("mushroom", 2.107), ("stubby", 0.622)])
def test_reconstructed_spines_keep_their_volume_and_do_not_leak(shared, name, volume):
    table = {"shape": "file", "path": shared / f"data/spines/spinetool_{name}.off", "units": "um"}
    layout = layout_of(3, **table)
    assert grid_volume(layout) == pytest.approx(volume, rel=0.01)
    # Needles with no inside have a low crest of their own, so what counts is the way in. Nodes
    # can miss even a flat membrane's top by half a cell.
    assert lowest_pass(layout, W / 1.5) > 0.97 * phi(1 / 3) / phi(0)
    section = body_of(2, **table)
    assert crests(section).min() > 0.97
    for body in (layout.bodies[0], section):
        assert len(place(Placement(arc=["0 deg", "180 deg"], count=5), body, None, 1)) == 5


def test_the_published_profile_keeps_its_volume_and_has_a_neck(shared):
    path = shared / "data/spines/rangamani_mushroom_profile.txt"
    r, z = np.loadtxt(path).T
    frusta = np.pi / 3 * np.diff(z) @ (r[1:] ** 2 + r[1:] * r[:-1] + r[:-1] ** 2)
    for dimension, volume in ((2, 2 * shoelace(np.c_[r, z])), (3, frusta)):
        layout = layout_of(dimension, shape="file", path=path, units="um")
        assert layout.bodies[0].volume == pytest.approx(volume, rel=0.01)
        assert set(layout.bodies[0].regions) == {"head", "neck"}
        assert "neck" in layout.warnings[0]
