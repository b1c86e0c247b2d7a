"""One rank's share of a mesh whose edges are listed."""

from typing import Any

import numpy as np

from ibfem.fem.kernels import library
from ibfem.fem.space.partition import Partition


class Graph(Partition):
    """The owned nodes in their order in the whole, then the ghosts, then the boundaries.

    `owner` has the rank of every node. An edge's head may be a boundary, numbered after the nodes.
    """

    def __init__(
        self,
        comm: Any,
        dimension: int,
        owner: np.ndarray,
        tail: np.ndarray,
        head: np.ndarray,
        boundaries: int,
    ) -> None:
        self.lib, self.dimension, nodes = library(dimension), dimension, len(owner)
        mine = np.append(owner == comm.rank, np.zeros(boundaries, bool))
        self.edge_number = np.flatnonzero(mine[tail] | mine[head])
        """Of each of this rank's edges, in the whole."""
        tail, head = tail[self.edge_number], head[self.edge_number]
        near = np.zeros_like(mine)
        near[tail] = near[head] = True
        inner = np.concatenate([np.flatnonzero(mine), np.flatnonzero((near & ~mine)[:nodes])])
        self._taken = np.append(inner, nodes + np.arange(boundaries))
        self.local = np.full(len(mine), -1, np.int32)
        """Each node's and boundary's index on this rank, or -1."""
        self.local[self._taken] = np.arange(len(self._taken))
        self.tail, self.head = self.local[tail], self.local[head]

        order = np.argsort(owner, kind="stable")
        place = np.empty(nodes, int)
        place[order] = np.arange(nodes) - np.searchsorted(owner[order], owner[order])
        outside = np.full(boundaries, -1)
        arrays = (np.append(each, outside) for each in (inner, owner[inner], place[inner]))
        super().__init__(comm, (nodes,), *arrays)

    def take(self, whole: np.ndarray) -> np.ndarray:
        """This rank's field, from values at the first nodes of the whole. The rest are zero."""
        field = np.zeros((self.size, *whole.shape[1:]), whole.dtype)
        known = self._taken < len(whole)
        field[known] = whole[self._taken[known]]
        return field
