"""The way along the middle of the cytoplasm, from the head to the dendrite."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ibfem.results import Geometry
from ibfem.results.cytoplasm import Cytoplasm, Share
from ibfem.viz.thin.sampling import cell_um
from ibfem.viz.thin.web import Web

_POINTS = 200


class Centreline(NamedTuple):
    points_um: np.ndarray
    distance_um: np.ndarray
    """Along it, from the head's tip or whatever stands for that."""
    end: str | None
    """The open end that it leads to."""


def centreline(geometry: Geometry, web: Web) -> Centreline:
    end = next(iter(open_ends(geometry)), None)
    return along(web, web.way(*_extremes(geometry, web, end)), end)


def along(web: Web, way: list[int], end: str | None) -> Centreline:
    points = _evenly(web.at[way])[0]
    if len(way) > 2:  # take the grid's stairs out, and leave both ends where they are
        padded = np.pad(points, [(_POINTS, _POINTS), (0, 0)], "reflect", reflect_type="odd")
        points = gaussian_filter1d(padded, 1.5 * _POINTS / len(way), axis=0)[_POINTS:-_POINTS]
    return Centreline(*_evenly(points), end)


def spread(inside: Cytoplasm, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The volume's variances in the space that `axes` span, least first, and their directions."""
    offsets = inside.centroid_um - np.average(inside.centroid_um, 0, inside.volume_um3)
    along = offsets @ axes.T
    variances, directions = np.linalg.eigh(along.T * inside.volume_um3 @ along)
    return variances, directions.T @ axes


def _evenly(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    arc = np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
    distance = np.linspace(0, arc[-1], _POINTS)
    return np.column_stack([np.interp(distance, arc, x) for x in points.T]), distance


def open_ends(geometry: Geometry) -> list[str]:
    """Those that lead somewhere, widest first, and then the others that are more than pinholes."""
    assert geometry.cytoplasm
    inside = geometry.cytoplasm
    face_um2 = inside.volume_um3.max() / cell_um(geometry)
    rank = {
        name: (name in inside.sealed, -float(f"{end.weights.sum():.3g}"))
        for name, end in inside.ends.items()
        if end.weights.sum() > (2 * face_um2 if name in inside.sealed else 0)
    }
    return sorted(rank, key=lambda name: rank[name])


def mouth(geometry: Geometry, web: Web, end: Share, among: np.ndarray) -> int:
    """The knot in the middle of an open end."""
    assert geometry.cytoplasm
    middle = np.average(geometry.cytoplasm.centroid_um[end.nodes], 0, end.weights)
    return web.nearest(np.intersect1d(web.knots(end.nodes), among), middle)


def _extremes(geometry: Geometry, web: Web, end: str | None) -> tuple[int, int]:
    """The knots at the tip and at the base."""
    assert geometry.cytoplasm
    inside, at, nearest, farthest = geometry.cytoplasm, web.at, web.nearest, web.farthest
    own, knots = inside.ends[end] if end else None, web.main_piece
    if own:
        knots = np.flatnonzero(web.piece == web.piece[web.knot[own.nodes[own.weights.argmax()]]])
    head = web.knots(inside.regions["head"].nodes) if "head" in inside.regions else knots[:0]
    head = np.intersect1d(head, knots)
    if own:
        base = mouth(geometry, web, own, knots)
        return farthest(head if len(head) else knots, base), base
    if len(head):
        base = farthest(knots, nearest(head, at[head].mean(axis=0)))
        return farthest(head, base), base
    places = np.array([mark.position_um for mark in geometry.channels])
    variances = spread(inside, np.eye(geometry.dimension))[0]
    if len(places) and variances[-1] < 1.5 * variances[-2]:  # a round shape has no far ends
        tip = nearest(knots, places[0])
        inward = (at[knots] - at[tip]) @ -geometry.channels[0].normal
        return tip, nearest(knots, at[tip] - inward.max() * geometry.channels[0].normal)
    one = farthest(knots, int(knots[0]))
    two = np.array([one, farthest(knots, one)])
    tip = nearest(two, places.mean(axis=0) if len(places) else at[two[at[two, 1].argmax()]])
    return tip, int(two.sum() - tip)
