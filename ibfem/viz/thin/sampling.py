"""Reading a thin run's fields at any point of the cytoplasm."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial import KDTree

from ibfem.geometry.cut.boxes import largest, matches
from ibfem.results import Geometry

BITS = np.array([0, 1, 3, 2, 4, 5, 7, 6])
"""For each corner of a cell in VTK's order, a bit for each axis along which it is the upper."""


def cell_um(geometry: Geometry) -> float:
    return float(max(np.diff(axis).min() for axis in geometry.axes_um))


def interpolation(geometry: Geometry, points_um: np.ndarray) -> csr_matrix:
    """Takes a field to these points, never from across a gap. Among whole cells it is linear."""
    assert geometry.cytoplasm
    inside, dimension = geometry.cytoplasm, geometry.dimension
    points = np.asarray(points_um, float)[:, :dimension]

    def cell_of(at: np.ndarray) -> np.ndarray:
        index = [np.searchsorted(x, at[:, d]) for d, x in enumerate(geometry.axes_um)]
        return np.ravel_multi_index(index, [len(x) + 1 for x in geometry.axes_um])

    corners = inside.cells[:, [0, 2 if dimension == 2 else 6]]
    low, high = inside.points_um[corners.T]
    held = cell_of((low + high) / 2)
    order = np.argsort(held)
    point, cell = matches(held[order], cell_of(points))
    cell = order[cell]
    share = ((points[point] - low[cell]) / (high - low)[cell])[:, None]
    upper = BITS[: 2**dimension, None] >> np.arange(dimension) & 1
    weights, vertices = np.where(upper, share, 1 - share).prod(axis=2), inside.cells[cell]
    # A cell with two pieces of cytoplasm is there twice, and the point is deeper in its own.
    best = largest(point, (weights * inside.depth_um[vertices]).sum(axis=1))

    nodes = inside.node_of_point[vertices[best]]
    # The membrane's charge shifts a small node's values, which would stain a whole cell.
    weights = weights[best] * inside.volume_um3[nodes]
    weights /= weights.sum(axis=1, keepdims=True)
    rows, nodes, weights = np.repeat(point[best], 2**dimension), nodes.ravel(), weights.ravel()
    if len(astray := np.setdiff1d(np.arange(len(points)), point)):
        own = np.flatnonzero(inside.volume_um3)
        tree = KDTree(inside.centroid_um[own], balanced_tree=False, compact_nodes=False)
        nearest = own[tree.query(points[astray])[1]]
        rows, nodes = np.append(rows, astray), np.append(nodes, nearest)
        weights = np.append(weights, np.ones(len(astray)))
    return csr_matrix((weights, (rows, nodes)), shape=(len(points), len(inside.volume_um3)))
