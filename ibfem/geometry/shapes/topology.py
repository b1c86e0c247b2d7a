"""Checks and repairs that make a user's mesh one closed surface, or say where it is not."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ibfem.errors import InputError
from ibfem.geometry.shapes.arrays import Array, cone_volumes, length, spell
from ibfem.geometry.shapes.rays import pierce, winding

_FOLD_VOLUME = 0.01  # of the enclosed volume
_FOLD_DEPTH = 0.07  # of the longest side
_MAX_CROSSINGS = 10_000


def components(count: int, a: Array, b: Array) -> Array:
    """Number the connected parts of the graph whose links are a[i] - b[i]."""
    graph = coo_matrix((np.ones(len(a), dtype=bool), (a, b)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def welded(points: Array, cells: Array) -> tuple[Array, Array]:
    """Merge coincident vertices, and drop unused ones and collapsed or repeated triangles."""
    points, index = np.unique(points[cells.ravel()], axis=0, return_inverse=True)
    close = 1e-7 * np.ptp(points, axis=0).max()
    a, b = KDTree(points).query_pairs(close, output_type="ndarray").T
    first, group = np.unique(components(len(points), a, b), True, True)[1:]
    cells = group[index.reshape(-1, 3)]
    ordered, kept = np.unique(np.sort(cells, axis=1), axis=0, return_index=True)
    return points[first], cells[np.sort(kept[np.diff(ordered, axis=1).all(axis=1)])]


def wound_outwards(points: Array, cells: Array) -> Array:
    """The triangles, each facing out of its piece. Refuses what is not closed and two-sided."""
    start, stop, count = cells.ravel(), np.roll(cells, -1, axis=1).ravel(), len(cells)
    edge = np.minimum(start, stop).astype(np.int64) * len(points) + np.maximum(start, stop)
    _, where, uses = np.unique(edge, return_index=True, return_counts=True)
    for faulty, fault, fix in (
        (uses > 2, "branches: {} edges join more than two faces", "remove the inner faces"),
        (uses == 1, "is open: {} edges have a face on one side only", "fill the holes"),
    ):
        if faulty.any():
            at = where[faulty][0]
            raise InputError(
                f"the surface {fault.format(faulty.sum())}, such as the one from "
                f"{spell(points[start[at]])} to {spell(points[stop[at]])}; {fix} in a mesh editor"
            )

    one, other = np.argsort(edge, kind="stable").reshape(-1, 2).T
    piece = components(count, one // 3, other // 3)

    # Each face appears twice, as given and flipped, linked to the neighbours that agree with it.
    clash = start[one] == start[other]
    side = components(
        2 * count,
        np.append(one // 3, one // 3 + count),
        np.append(other // 3 + count * clash, other // 3 + count * ~clash),
    )
    twisted = (side[:count] == side[count:])[one // 3] & clash
    if twisted.any():
        raise InputError(
            f"the surface has no inside: it twists near {spell(points[start[one[twisted][0]]])}; "
            "repair it in a mesh editor"
        )
    first = np.unique(piece, return_index=True)[1][piece]
    cells = np.where((side[:count] == side[first])[:, None], cells, cells[:, ::-1])
    outwards = np.bincount(piece, cone_volumes(points - points[0], cells)) > 0
    return np.where(outwards[piece, None], cells, cells[:, ::-1])


def self_crossings(points: Array, cells: Array) -> Iterator[tuple[Array, float]]:
    """Each point where an edge passes through another cell, and how far through it pokes."""
    corners = points[cells]
    low, high, middle = corners.min(axis=1), corners.max(axis=1), corners.mean(axis=1)
    radius = length(corners - middle[:, None]).max(axis=1)
    tree = KDTree(middle)
    sides = [(0, 1)] if cells.shape[1] == 2 else [(0, 1), (1, 2), (2, 0)]
    for batch in np.array_split(np.arange(len(cells)), len(cells) // 500 + 1):
        # Two cells that meet are within twice the larger one's radius.
        near = tree.query_ball_point(middle[batch], 2.001 * radius[batch])
        a, b = np.repeat(batch, [len(found) for found in near]), np.concatenate(near).astype(int)
        overlap = (radius[a] >= radius[b]) & ((low[a] <= high[b]) & (low[b] <= high[a])).all(axis=1)
        a, b = np.append(a[overlap], b[overlap]), np.append(b[overlap], a[overlap])
        for side in sides:
            ends = cells[a][:, side]
            apart = ~(ends[:, :, None] == cells[b][:, None]).any(axis=(1, 2))
            start, stop = points[ends[apart].T]
            t = pierce(start, stop - start, corners[b[apart]])
            for hit in np.flatnonzero(np.abs(t - 0.5) <= 0.5 + 1e-12):
                step, wall = stop[hit] - start[hit], corners[b[apart][hit]]
                normal = np.linalg.svd(wall[1:] - wall[0])[2][-1]
                yield start[hit] + t[hit] * step, min(t[hit], 1 - t[hit]) * abs(step @ normal)


def slight_fold(points: Array, cells: Array) -> Array | None:
    """Where a surface crosses itself harmlessly, if it does. Refuses any deeper crossing.

    Reconstructions often have a fold where a cap was stitched on. One that is shallow and holds
    next to no volume leaves the inside well defined.
    """
    crossings = list(islice(self_crossings(points, cells), _MAX_CROSSINGS))
    if not crossings:
        return None
    place, poke = max(crossings, key=lambda crossing: crossing[1])
    low, extent = points.min(axis=0), np.ptp(points, axis=0)
    axes = list(np.outer(extent / extent.max(), (np.arange(96) + 0.5) / 96))
    turns = winding((points - low) / extent.max(), cells, axes)
    astray = ((turns < 0) | (turns > 1)).sum() > _FOLD_VOLUME * (turns == 1).sum()
    if astray or poke > _FOLD_DEPTH * extent.max() or len(crossings) == _MAX_CROSSINGS:
        raise InputError(
            f"the surface crosses itself at {spell(place)}; repair it in a mesh editor"
        )
    return place
