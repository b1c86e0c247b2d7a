"""One rank's block of the periodic grid, as a PETSc DMDA lays it out."""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import Any

import numpy as np
from petsc4py import PETSc

from ibfem.fem.kernels import ffi, handle, library
from ibfem.fem.space.partition import Partition
from ibfem.geometry.grid import Grid

Cuts = Sequence[Sequence[int]]
"""For each axis, the node at which each block starts, and the number of nodes."""


def outer(factors: Sequence[np.ndarray]) -> np.ndarray:
    """The flat field that is the product of one factor per axis."""
    return reduce(np.multiply.outer, factors).ravel()


class Block(Partition):
    """In C order, with one layer of ghosts all round. Without `cuts` it is the whole grid."""

    def __init__(self, grid: Grid, comm: Any, cuts: Cuts | None = None) -> None:
        self.grid, self.dimension = grid, grid.dimension
        self.cuts = cuts = cuts or [[0, n] for n in grid.shape]
        self.lib = library(grid.dimension)
        dmda = PETSc.DMDA().create(  # its first axis is our last
            sizes=grid.shape[::-1],
            proc_sizes=[len(starts) - 1 for starts in cuts[::-1]],
            ownership_ranges=[np.diff(starts).tolist() for starts in cuts[::-1]],
            boundary_type=["periodic"] * grid.dimension,
            stencil_type="box",
            stencil_width=1,
            comm=comm,
        )
        self.indices = [
            np.arange(*span) % n
            for span, n in zip(dmda.getGhostRanges()[::-1], grid.shape, strict=True)
        ]
        """For each axis, the grid's index of every local node, ghosts included."""
        self.axes_um = [axis[i] for axis, i in zip(grid.axes_um, self.indices, strict=True)]
        self.shape = tuple(len(i) for i in self.indices)
        self.strides = [prod(self.shape[d + 1 :]) for d in range(self.dimension)]

        places = self.owned(np.arange(prod(self.shape))).ravel()
        owner, place = _as_ghosted(dmda, comm.rank), _as_ghosted(dmda, places)
        dmda.destroy()
        number = np.ravel_multi_index(np.ix_(*self.indices), grid.shape).ravel()
        super().__init__(comm, grid.shape, number, owner, place)
        self.c = ffi.new("Block *", [self.shape, self.strides, self.size, grid.shape])
        self.c.ghosts = handle(self.ghosts)

    def owned(self, field: np.ndarray) -> np.ndarray:
        """A view of `field` (or a stack of fields) in the grid's shape, without ghosts."""
        shaped = field.reshape(*field.shape[:-1], *self.shape)
        return shaped[..., 1:-1, 1:-1] if self.dimension == 2 else shaped[..., 1:-1, 1:-1, 1:-1]

    def points_um(self, nodes: np.ndarray) -> np.ndarray:
        where = np.unravel_index(nodes, self.shape)
        return np.stack([axis[i] for axis, i in zip(self.axes_um, where, strict=True)], axis=-1)

    def volumes(self) -> np.ndarray:
        """Each node's control volume: the lumped mass matrix."""
        return outer([self.grid.widths_um(d)[i] for d, i in enumerate(self.indices)])

    def apertures(self) -> np.ndarray:
        """Cross-section over length of every edge: the weights of the stiffness matrix."""
        widths = [self.grid.widths_um(d)[i] for d, i in enumerate(self.indices)]
        return np.array(
            [
                outer([*widths[:d], 1 / self.grid.spacing_um(d)[i], *widths[d + 1 :]])
                for d, i in enumerate(self.indices)
            ]
        )


def _as_ghosted(dmda: Any, owned: Any) -> np.ndarray:
    """Whole numbers at the owned nodes, as each local node's owner has them."""
    there, here = dmda.createGlobalVec(), dmda.createLocalVec()
    there.array[:] = owned
    dmda.globalToLocal(there, here)
    values = here.array.astype(np.int64)
    there.destroy()
    here.destroy()
    return values
