"""From a file's triangles to closed membranes, with a log of what that took."""

from ibfem.geometry.shapes.mending.folds import check_folds
from ibfem.geometry.shapes.mending.holes import fill_holes
from ibfem.geometry.shapes.mending.log import Log
from ibfem.geometry.shapes.mending.piece import Piece, renumbered_ends, together
from ibfem.geometry.shapes.mending.pieces import arranged, without_flakes
from ibfem.geometry.shapes.mending.shells import closed_shells

__all__ = [
    "Log",
    "Piece",
    "arranged",
    "check_folds",
    "closed_shells",
    "fill_holes",
    "renumbered_ends",
    "together",
    "without_flakes",
]
