"""Skeletons in the SWC format: a point a line, each with a type, a radius and a parent."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ibfem.errors import InputError
from ibfem.formats.surfaces.mesh import Array, refuse_large_file
from ibfem.formats.surfaces.plain import numbers, text_of, words_of

MAX_POINTS = 10_000
_TYPES = {1: "soma", 2: "axon", 3: "basal", 4: "apical"}


@dataclass(frozen=True, eq=False)
class Skeleton:
    """In the file's own units."""

    points: Array
    radii: Array
    types: Array
    """Their names."""
    parents: Array
    """A root's is -1."""


def read_swc(path: Path) -> Skeleton:
    refuse_large_file(path)
    rows: list[list[float]] = []
    lines = []
    for line, words in words_of(text_of(path)):
        if len(words) < 7 or words[0].endswith((",", ";")):
            text = " ".join(words)
            words = text.replace(";" if ";" in text else ",", " ").split()
        if rows or not all(word[0].isalpha() for word in words):  # else it names the columns
            rows.append(numbers(path, line, words, float, 7))
            lines.append(line)
        if len(rows) > MAX_POINTS:
            raise InputError(
                f"{path} has over {MAX_POINTS:,} points, the limit; keep the branch that you need"
            )
    if not rows:
        raise InputError(f"{path} lists no points; export it again")
    table, row = np.array(rows), dict[float, int]()

    def refuse(k: int, text: str) -> InputError:
        return InputError(f"{path}, line {lines[k]}: {text}; correct it")

    for k, values in enumerate(table):
        if not (np.abs(values) < 1e30).all() or values[5] < 0:
            raise refuse(k, "the numbers must be finite, and the radius not negative")
        if row.setdefault(values[0], k) != k:
            raise refuse(k, f"point {values[0]:g} is listed on line {lines[row[values[0]]]} too")
    parents = np.array([row.get(parent, -1) for parent in table[:, 6]])
    for k in np.flatnonzero((parents < 0) & (table[:, 6] > 0)).tolist():
        raise refuse(k, f"its parent, point {table[k, 6]:g}, is not listed")
    above = parents
    for _ in range(len(rows).bit_length()):
        above = np.where(above < 0, -1, above[above])
    if above.max() >= 0:
        raise refuse(above.max(), "the point is its own ancestor")
    types = np.array([_TYPES.get(int(kind), f"type{abs(int(kind))}") for kind in table[:, 1]])
    return Skeleton(table[:, 2:5], table[:, 5], types, parents)
