"""Large arrays go to and from the run folder a piece at a time, so that nobody holds one whole."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

PIECE = 32_768


class Piecewise(Protocol):
    """What is needed of an array. NumPy's own will do."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def take(self, numbers: np.ndarray, /) -> Any:
        """The values at these places in the flattened array."""


def pieces(count: int) -> Iterator[np.ndarray]:
    for start in range(0, count, PIECE):
        yield np.arange(start, min(start + PIECE, count))
