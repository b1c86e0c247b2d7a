"""Which rank owns each node of the cut cells."""

from typing import Any

import numpy as np

from ibfem.errors import InputError
from ibfem.fem import compat
from ibfem.fem.space import mesh
from ibfem.geometry.cut.cells import CutCells
from ibfem.geometry.grid import Grid
from ibfem.support.parallel import on_root
from ibfem.support.progress import stage

_FULL_BLOCKS, _FULL_BLOCKS_A_RANK = 20_000, 300
"""Blocks are as small as they can be while the nodes would fill no more than either number."""
_LEAST_NODES_A_RANK = 200


def owners(cells: CutCells, comm: Any) -> np.ndarray:
    """As DOLFINx partitions the blocks of boxes that touch cytoplasm.

    gmsh meshes the box's axes, and the blocks are products of those, so that nothing here grows
    with the box. All that a block holds stays together, on whichever side of a membrane it is.
    """
    stage("sharing out the nodes")
    dimension = cells.grid.dimension
    points, corners = np.zeros((0, dimension)), np.zeros((0, 2**dimension), np.int64)
    if comm.rank == 0:
        side = 1 if cells.nodes < _LEAST_NODES_A_RANK * comm.size else 2
        while cells.nodes > side**dimension * max(_FULL_BLOCKS, _FULL_BLOCKS_A_RANK * comm.size):
            side *= 2
        points, corners, block = _blocks(cells, side)
    geometry = compat.create_mesh(points, corners, comm).geometry
    mine = np.array(geometry.input_global_indices)[: geometry.index_map().size_local]
    everyone = comm.gather(mine)

    def assign() -> np.ndarray:
        of_point = np.zeros(len(points), np.int32)
        for rank, theirs in enumerate(everyone):
            of_point[theirs] = rank
        owner = of_point[corners[:, 0]][block]
        if not np.bincount(owner, minlength=comm.size).all():
            raise InputError(f"{comm.size} ranks cannot share {cells.nodes} nodes; use fewer ranks")
        return owner

    return on_root(comm, assign)


def _blocks(cells: CutCells, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A mesh's points and cells, and each node's cell."""
    grid = cells.grid
    shape = tuple(n // side + 2 for n in grid.shape)
    firsts, block = np.unique(
        np.ravel_multi_index(tuple(cells.index.T // side), shape), return_inverse=True
    )
    offsets = np.arange(2**grid.dimension) >> np.arange(grid.dimension)[:, None] & 1
    used, corners = np.unique(
        firsts[:, None] + np.ravel_multi_index(tuple(offsets), shape), return_inverse=True
    )
    lines = (
        np.append(mesh.generate(Grid((axis,), (size,))).axes_um[0], size / 2)
        for axis, size in zip(grid.axes_um, grid.size_um, strict=True)
    )
    at = zip(lines, np.unravel_index(used, shape), strict=True)
    points = np.column_stack([line.take(side * i, mode="clip") for line, i in at])
    return points, corners.reshape(len(firsts), -1).astype(np.int64), block
