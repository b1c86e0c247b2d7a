"""Small meshes whose measures are known, and the files that hold them."""

from itertools import permutations, product

import numpy as np
from scipy.spatial import ConvexHull

from ibfem.geometry.shapes.meshes import read_membrane


def egg(rng=None, count=300, radii=(0.5, 0.4, 0.3)):
    """Points spread evenly over an ellipsoid, outward triangles, and the volume by Qhull."""
    k = np.arange(count) + 0.5
    z, turn = 1 - 2 * k / count, np.pi * (1 + 5**0.5) * k
    points = np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z]
    )
    if rng:
        points = points @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    return hull(points * radii)


def hull(points):
    found = ConvexHull(points)
    a, b, c = points[found.simplices].transpose(1, 0, 2)
    outwards = (np.cross(b - a, c - a) * found.equations[:, :3]).sum(axis=1) > 0
    cells = np.where(outwards[:, None], found.simplices, found.simplices[:, ::-1])
    return points, cells, found.volume


def box(low, high):
    return hull(np.array(list(product(*zip(low, high, strict=True))), float))[:2]


def tube(radius=0.05, length=0.5, sides=12):
    """Along z, and open at both ends."""
    turn = 2 * np.pi * np.arange(sides) / sides
    ring = radius * np.column_stack([np.cos(turn), np.sin(turn)])
    points, cells, volume = hull(np.array([(*xy, z) for z in (0, length) for xy in ring]))
    return points, cells[np.ptp(points[cells, 2], axis=1) > 0], volume


def joined(*meshes):
    firsts = np.cumsum([0, *(len(mesh[0]) for mesh in meshes)])
    cells = [mesh[1] + first for mesh, first in zip(meshes, firsts, strict=False)]
    return np.vstack([mesh[0] for mesh in meshes]), np.vstack(cells)


def areas(points, cells):
    a, b, c = points[cells].transpose(1, 0, 2)
    return np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2


def block(count=3, side=0.6):
    """A cube of count^3 small ones, each of six tetrahedra, and the centre of each one's cube."""
    shape = (count + 1,) * 3
    points = np.array(list(np.ndindex(shape))) * side / count
    steps = [np.cumsum([(0, 0, 0), *order], axis=0) for order in permutations(np.eye(3, dtype=int))]
    corners = np.array([at + step for at in np.ndindex((count,) * 3) for step in steps])
    cells = np.ravel_multi_index(tuple(corners.transpose(2, 0, 1)), shape)
    return points, cells, points[cells[:, [0, 3]]].mean(axis=1)


def obj_file(path, points, **groups):
    lines = [f"v {x!r} {y!r} {z!r}" for x, y, z in points.tolist()]
    for name, cells in groups.items():
        lines += [f"g {name}", *(f"f {a} {b} {c}" for a, b, c in np.asarray(cells) + 1)]
    path.write_text("\n".join(lines) + "\n")
    return path


def mended(path, um=1.0, part=(), largest_hole_um=None):
    """The membrane, and what was said of it."""
    piece, said = read_membrane(path, um, part, largest_hole_um, 0.0, lambda extent: None)
    return piece, "\n".join(said)
