"""Regions that faces state: a patch of membrane with the cytoplasm beneath it, or a solid."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from ibfem.geometry.shapes.arrays import Array, dot, length, unit, vector_areas
from ibfem.geometry.shapes.body import Contains
from ibfem.geometry.shapes.rays import pierce
from ibfem.geometry.shapes.surface import shards

_SAMPLES = 10_000
"""The area that is sampled, over the square of the samples' spacing."""


def beneath(corners: Array, tagged: Array, depth: float) -> Contains:
    """Points whose nearest face is tagged, to a depth unless those faces wrap round them."""
    vector = vector_areas(corners[tagged])
    area = length(vector).sum()
    if length(vector.sum(axis=0)) < 0.45 * area:
        depth = max(depth, math.sqrt(area / math.pi))

    def cloud() -> tuple[Array, Array]:
        near = _near(corners, corners[tagged], 2 * depth)
        position, _, owner = _samples(corners[near])
        return position, tagged[near][owner]

    return _by_nearest(cloud, corners[tagged], depth, depth)


def within(walls: Array, corners: Array, tagged: Array, margin: float) -> Contains:
    """Points in a solid that is bounded by `walls`, wound outwards, and by the tagged faces."""
    bounds = np.vstack([walls, corners[tagged]])

    def cloud() -> tuple[Array, Array]:
        near = _near(corners, bounds, margin)
        position, vector, owner = _samples(np.vstack([corners[near], walls]))
        wall = owner >= near.sum()
        step = unit(vector[wall]) * np.sqrt(length(vector[wall]).mean() if wall.any() else 0)
        sides = position[~wall], position[wall] - step / 2, position[wall] + step / 2
        labels = tagged[near][owner[~wall]], np.repeat([True, False], len(step))
        return np.vstack(sides), np.concatenate(labels)

    return _by_nearest(cloud, bounds, margin, np.inf)


def under(sheet: Array, corners: Array, reach: float, depth: float) -> Contains | None:
    """As `beneath`, for the membrane whose normals meet a sheet within reach, if any do."""
    near = _near(corners, sheet, reach + 2 * depth)
    if not near.any():
        return None
    position, vector, _ = _samples(corners[near], _near(corners[near], sheet, reach))
    spots, _, owner = _samples(sheet)
    normal, on_sheet = unit(vector), _tree(spots)
    distance, index = on_sheet.query(position, distance_upper_bound=reach)
    close = np.flatnonzero(np.isfinite(distance))
    start, way = position[close], normal[close]
    aim = start + dot(spots[index[close]] - start, way)[:, None] * way
    height = np.full(len(close), np.nan)
    for spot in on_sheet.query(aim, k=8)[1].T:
        missed = np.isnan(height)
        height[missed] = pierce(start[missed], way[missed], sheet[owner[spot[missed]]])
    hit = np.abs(height) <= reach
    # Across a thin neck, the sheet belongs to the nearer wall.
    gap = _tree(position).query((start + height[:, None] * way)[hit])[0]
    covered = np.zeros(len(position), bool)
    covered[close[hit]] = np.abs(height[hit]) <= 2 * gap + 1e-6 * reach
    if not covered.any():
        return None
    return _by_nearest(lambda: (position, covered), position[covered, None], depth, depth)


def _near(corners: Array, others: Array, margin: float) -> Array:
    low, high = others.min(axis=(0, 1)) - margin, others.max(axis=(0, 1)) + margin
    return ((corners.max(axis=1) >= low) & (corners.min(axis=1) <= high)).all(axis=1)


def _samples(corners: Array, counted: Array | None = None) -> tuple[Array, Array, Array]:
    """Centroids, vector areas and whose. Faces that are not `counted` are sampled coarsely."""
    areas = length(vector_areas(corners))
    fine = np.ones(len(corners), bool) if counted is None or not counted.any() else counted
    found = []
    for chosen in fine, ~fine:
        if len(rows := np.flatnonzero(chosen & (areas > 1e-12 * areas.max()))):
            longest = math.sqrt(areas[fine | chosen].sum() / _SAMPLES)
            position, vector, owner = shards(corners[rows], longest)
            found.append((position, vector, rows[owner]))
    position, vector, owner = map(np.concatenate, zip(*found, strict=True))
    return position, vector, owner


def _tree(points: Array) -> KDTree:
    return KDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)


def _by_nearest(
    cloud: Callable[[], tuple[Array, Array]], corners: Array, margin: float, reach: float
) -> Contains:
    """Points near these corners take the label of the nearest sample, if that is within reach."""
    low, high = corners.min(axis=(0, 1)) - margin, corners.max(axis=(0, 1)) + margin

    @cache
    def sampled() -> tuple[KDTree, Array]:
        position, label = cloud()
        return _tree(position), np.append(label, False)

    def contains(points: Array) -> Array:
        inside = ((points >= low) & (points <= high)).all(axis=1)
        tree, label = sampled()
        inside[inside] = label[tree.query(points[inside], distance_upper_bound=reach)[1]]
        return inside

    return contains
