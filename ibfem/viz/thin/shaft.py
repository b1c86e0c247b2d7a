"""Whether a shape is drawn as a dendrite: the way along its shaft, and its named spines."""

import re
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from ibfem.results import Geometry
from ibfem.results.cytoplasm import Share
from ibfem.viz.thin.centreline import Centreline, along, mouth, open_ends
from ibfem.viz.thin.web import Web

_LEAST_SHAFT_UM = 4.0


class Spines(NamedTuple):
    names: list[str]
    distance_um: np.ndarray
    """Where each leaves the shaft."""
    means: csr_matrix
    """Takes a field to their heads."""


def shaft(geometry: Geometry, web: Web) -> tuple[Centreline, Spines] | None:
    """It takes two regions named as spines, or a long shaft."""
    inside = geometry.cytoplasm
    assert inside
    names = [name for name in inside.regions if re.fullmatch(r"spine\d+", name)]
    least_um = _LEAST_SHAFT_UM * (len(names) < 2)
    if np.linalg.norm(np.ptp(web.at, axis=0)) < least_um:
        return None
    way = web.way(*_extremes(geometry, web))
    if (line := along(web, way, None)).distance_um[-1] <= least_um:
        return None
    away, _, foot = dijkstra(web.graph, False, way, return_predecessors=True, min_only=True)
    heads = [inside.regions.get(f"{name}_head", inside.regions[name]) for name in names]

    def place_um(head: Share) -> float:
        knots = web.knots(head.nodes)
        first = knots[away[knots].argmin()]
        point = web.at[foot[first] if foot[first] >= 0 else first]  # it may be a piece apart
        return line.distance_um[np.linalg.norm(line.points_um - point, axis=1).argmin()]

    nodes = np.concatenate([np.zeros(0, int), *(head.nodes for head in heads)])
    weights = np.concatenate([[], *(head.weights / head.weights.sum() for head in heads)])
    starts = np.cumsum([0, *(len(head.nodes) for head in heads)])
    means = csr_matrix((weights, nodes, starts), shape=(len(heads), len(web.knot)))
    places = np.array([place_um(head) for head in heads])
    return line, Spines(names, places, means)


def _extremes(geometry: Geometry, web: Web) -> list[int]:
    """The two widest open ends, or else as far apart as the shape stays thick. Left comes first."""
    assert geometry.cytoplasm
    knots = web.main_piece
    ends = [geometry.cytoplasm.ends[name] for name in open_ends(geometry)]
    ends = [end for end in ends if np.isin(web.knots(end.nodes), knots).any()]
    two = [mouth(geometry, web, end, knots) for end in ends[:2]]
    thick = knots[web.depth[knots] >= 0.6 * np.percentile(web.depth[knots], 99)]
    two = two or [web.farthest(thick, int(thick[0]))]
    two = two if len(two) == 2 else [*two, web.farthest(thick, two[0])]
    axis = abs(web.at[two[0]] - web.at[two[1]]).argmax()
    return sorted(two, key=lambda knot: web.at[knot, axis])
