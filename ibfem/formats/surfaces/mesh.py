"""What every reader returns, and the limits that they share."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibfem.errors import InputError

MAX_BYTES = 256_000_000
MAX_TRIANGLES = 1_000_000
MAX_ELEMENTS = 2_000_000

Array = NDArray[Any]
Faces = Sequence[Sequence[int]]
Sets = Iterable[tuple[str, Any]]
"""Names as a file spells them, each with the numbers of its members. A name may come twice."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """In the file's own units. `surface` and the named sets hold numbers of `triangles`."""

    points: Array
    triangles: Array
    surface: Array
    """A surface file's faces, or the boundary of all volume elements."""
    patches: Mapping[str, Array] = field(default_factory=dict)
    """Objects, groups and tagged faces."""
    solids: Mapping[str, Array] = field(default_factory=dict)
    """The boundary of each set of volume elements, wound outwards."""
    listed: Array = field(default_factory=lambda: np.zeros(0, int))
    """The faces that a file of volume elements lists beside them."""


def plain_name(name: str) -> str:
    """A name that can stand in a scenario and head a column."""
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")[:60]


def named(sets: Sets) -> dict[str, Array]:
    found: dict[str, list[Array]] = {}
    for name, members in sets:
        if len(members) and plain_name(name) not in ("", "all"):
            found.setdefault(plain_name(name), []).append(np.asarray(members, dtype=np.int64))
    return {name: np.unique(np.concatenate(parts)) for name, parts in found.items()}


def refuse_large_file(path: Path) -> None:
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty; export the surface again")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_BYTES / 1e6:g} MB; decimate it")


def refuse_many(path: Path, triangles: int = 0, elements: int = 0) -> None:
    if triangles > MAX_TRIANGLES:
        raise InputError(f"{path} has over {MAX_TRIANGLES:,} triangles, the limit; decimate it")
    if elements > MAX_ELEMENTS:
        raise InputError(
            f"{path} has over {MAX_ELEMENTS:,} volume elements, the limit; export its surfaces"
        )


def refuse_unlisted(path: Path, points: Array, vertices: Array) -> None:
    if not len(vertices) or points.shape[1:] != (3,):
        raise InputError(f"{path} holds no closed surface; export the faces of one, in 3D")
    if vertices.min() < 0 or vertices.max() >= len(points):
        raise InputError(f"{path} has a face with a vertex it does not list; export it again")


def fans(path: Path, faces: Faces) -> tuple[Array, Array]:
    """Polygons as fans of triangles, and the polygon that each is from."""
    sizes = np.fromiter(map(len, faces), np.int64, len(faces))
    counts = np.maximum(sizes - 2, 0)
    refuse_many(path, counts.sum())
    try:
        vertices = np.fromiter(chain.from_iterable(faces), np.int64)
    except OverflowError:
        vertices = np.full(sizes.sum(), -1)
    face = np.repeat(np.arange(len(faces)), counts)
    first = (np.cumsum(sizes) - sizes)[face]
    second = first + 1 + np.arange(len(face)) - (np.cumsum(counts) - counts)[face]
    return vertices[np.column_stack([first, second, second + 1])], face


def of_faces(path: Path, points: Any, faces: Faces, patches: Sets = ()) -> Mesh:
    points = np.asarray(points, dtype=float)
    triangles, face = fans(path, faces)
    refuse_unlisted(path, points, triangles)
    sets = {name: np.flatnonzero(np.isin(face, each)) for name, each in named(patches).items()}
    return Mesh(points, triangles, np.arange(len(triangles)), named(sets.items()))
