"""The directions in which reacting solutes are corrected together.

Corrected alone, an ion that a fast buffer binds hardly moves, because the buffer pulls it back.
So the reactions' Jacobian is factored at each node, and each solute takes along the response of
those eliminated before it. In those directions the reactions do not couple at all, and each is one
more diffusion problem: for a fast buffer, that of the rapid-buffer approximation. This serves any
network, and only chooses the path to the step's solution, never the solution.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ibfem.fem.space.electrolyte import Electrolyte

_NEGLIGIBLE = 0.05  # a follower that holds its leader back by less is left to its own correction
_FED = 0.5  # unless this much of what it lacks falls to the leader, as in a fast one-way reaction
_LEAST_RETENTION = 0.1  # a network that grows faster than the step would make it negative

Entries = dict[tuple[int, int], Any]
Row = dict[int, Any]


class Follower(NamedTuple):
    solute: int
    change: np.ndarray
    """For a unit change of the leader."""
    weight: np.ndarray
    """Of its residual in the leader's equation."""


class Direction(NamedTuple):
    leader: int
    retention: np.ndarray | float
    """The local part of the operator: 1 for a solute that does not react."""
    followers: tuple[Follower, ...] = ()


def directions(e: Electrolyte, slopes: Entries) -> list[Direction]:
    """`slopes` is the sources' Jacobian times the step, by row and column."""
    solutes = range(len(e.valences))
    rows: list[Row] = [{i: 1.0} for i in solutes]
    for (i, j), values in slopes.items():
        rows[i][j] = rows[i].get(j, 0.0) - values
    alone = [Direction(i, np.maximum(rows[i][i], _LEAST_RETENTION)) for i in solutes]
    if all(len(row) == 1 for row in rows):
        return alone

    order = _order(frozenset(slopes), tuple(i in e.mobile for i in solutes))
    pivots, changes, weights = _eliminate(rows, order)
    joint, further = [], []
    for position in reversed(range(len(order))):
        leader, earlier = order[position], order[:position]
        change, weight = (_response(leader, earlier, factor) for factor in (changes, weights))
        linked = [k for k in earlier if k in weight]
        holds = [change.get(k, 0) * weight[k] * alone[k].retention / pivots[leader] for k in linked]
        sizes = e.partition.max(*map(np.max, holds), *(abs(weight[k]).max() for k in linked))
        holding = {k for k, size in zip(linked, sizes, strict=False) if size > _NEGLIGIBLE}
        feeding = {k for k, size in zip(linked, sizes[len(linked) :], strict=True) if size > _FED}
        followers = tuple(
            Follower(k, change.get(k, 0 * weight[k]), weight[k])
            for k in linked
            if k in holding or k in feeding
        )
        joint.append(Direction(leader, pivots[leader], followers) if followers else alone[leader])
        if not holding.isdisjoint(e.mobile):
            further.append(alone[leader])  # mobile followers do not keep up with short waves
    return joint + further


@lru_cache(maxsize=4)
def _order(pattern: frozenset[tuple[int, int]], mobile: tuple[bool, ...]) -> list[int]:
    """The immobile go first, so that they need no transport solve and the mobile take them along.

    Of each kind, those with the fewest neighbours go first, and in each round no two that are
    neighbours. A chain is thus halved again and again, and a leader has few followers.
    """
    neighbours: list[set[int]] = [set() for _ in mobile]
    for i, j in pattern:
        neighbours[i] |= {j} - {i}
        neighbours[j] |= {i} - {j}
    order: list[int] = []
    for kind in False, True:
        left = [i for i in reversed(range(len(mobile))) if mobile[i] == kind]
        while left:
            fewest, beside = max(2, min(len(neighbours[i]) for i in left)), set[int]()
            for k in list(left):
                if k not in beside and len(neighbours[k]) <= fewest:
                    beside |= neighbours[k]
                    for i in neighbours[k]:
                        neighbours[i] = (neighbours[i] | neighbours[k]) - {i, k}
                    left.remove(k)
                    order.append(k)
    return order


def _eliminate(rows: list[Row], order: list[int]) -> tuple[Row, dict[int, Row], dict[int, Row]]:
    """Sparse Gaussian elimination at all nodes at once. The factors are [earlier][later]."""
    pivots: Row = {}
    changes: dict[int, Row] = {}
    weights: dict[int, Row] = {}
    for position, k in enumerate(order):
        pivots[k] = pivot = np.maximum(rows[k].pop(k), _LEAST_RETENTION)
        column = {i: rows[i].pop(k) for i in order[position + 1 :] if k in rows[i]}
        changes[k] = {j: -entry / pivot for j, entry in rows[k].items()}
        weights[k] = {i: -entry / pivot for i, entry in column.items()}
        for i, entry in column.items():
            for j, change in changes[k].items():
                rows[i][j] = rows[i].get(j, 0.0) + entry * change
    return pivots, changes, weights


def _response(leader: int, earlier: list[int], factor: dict[int, Row]) -> Row:
    response: Row = {leader: 1.0}
    for k in reversed(earlier):
        if terms := [entry * response[j] for j, entry in factor[k].items() if j in response]:
            response[k] = sum(terms)
    return response
