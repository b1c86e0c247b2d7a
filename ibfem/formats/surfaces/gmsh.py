"""The physical groups of gmsh 4.1, which meshio fails on unless every element is in one."""

import re
import struct
from collections.abc import Callable
from itertools import islice
from pathlib import Path

from ibfem.errors import InputError


def without_entities(path: Path, data: bytes) -> tuple[bytes, dict[tuple[int, int], list[int]]]:
    """The file less that section, and the groups of each entity by its dimension and tag."""
    header = re.search(rb"\$MeshFormat\s+4\.1\s+([01])\s+([48])", data[:10_000])
    found = header and re.search(rb"(?s)\$Entities\r?\n(.*?)\$EndEntities\r?\n", data)
    if not (header and found):
        return data, {}
    take = _binary(found[1]) if header[1] == b"1" else _text(found[1])
    size, groups = "Q" if header[2] == b"8" else "I", {}
    try:
        for dimension, count in enumerate(take(size, 4)):
            for _ in range(count):
                (tag,) = take("i", 1)
                take("d", 6 if dimension else 3)
                groups[dimension, tag] = [abs(group) for group in take("i", *take(size, 1))]
                if dimension:
                    take("i", *take(size, 1))
    except (ValueError, TypeError, OverflowError, struct.error):
        raise InputError(f"{path}: its $Entities are damaged; export it again") from None
    return data[: found.start()] + data[found.end() :], groups


def _text(section: bytes) -> Callable[..., list]:
    words = iter(section.split())
    return lambda kind, count: [(float if kind == "d" else int)(w) for w in islice(words, count)]


def _binary(section: bytes) -> Callable[..., list]:
    at = 0

    def take(kind: str, count: int) -> list:
        nonlocal at
        values = struct.unpack_from(f"={count}{kind}", section, at)
        at += struct.calcsize(f"={count}{kind}")
        return list(values)

    return take
