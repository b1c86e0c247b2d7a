"""Surfaces that pass through themselves."""

from itertools import islice

import numpy as np

from ibfem.errors import InputError
from ibfem.geometry.shapes.arrays import spell
from ibfem.geometry.shapes.mending.log import Log
from ibfem.geometry.shapes.mending.piece import Piece
from ibfem.geometry.shapes.rays import winding
from ibfem.geometry.shapes.topology import self_crossings

_VOLUME = 0.01  # of the enclosed volume
_DEPTH = 0.07  # of the longest side
_MAX_CROSSINGS = 10_000
_SAMPLES = 96


def check_folds(piece: Piece, log: Log) -> None:
    """Refuses any crossing but a slight one.

    Reconstructions often have a fold where a cap was stitched on. One that is shallow and holds
    next to no volume leaves the inside well defined.
    """
    low, extent = piece.box[0], piece.box[1] - piece.box[0]
    found = self_crossings(piece.points - low, piece.cells)
    real = (crossing for crossing in found if crossing[1] > 1e-9 * extent.max())
    crossings = list(islice(real, _MAX_CROSSINGS))
    if not crossings:
        return
    place, poke = max(crossings, key=lambda crossing: crossing[1])
    axes = list(np.outer(extent / extent.max(), (np.arange(_SAMPLES) + 0.5) / _SAMPLES))
    turns = winding((piece.points - low) / extent.max(), piece.cells, axes)
    astray = ((turns < 0) | (turns > 1)).sum()
    deep = poke > _DEPTH * extent.max() or len(crossings) == _MAX_CROSSINGS
    if deep or astray > _VOLUME * (turns == 1).sum():
        raise InputError(
            f"the surface crosses itself at {spell(low + place)}; repair it in a mesh editor"
        )
    log.add("folds", len(crossings), low + place, astray * extent.prod() / _SAMPLES**3)
