"""The rows of traces.csv and events.csv. A thousand channels give 10,000 numbers in a step."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ibfem.fem.kernels import ffi, library, pointer
from ibfem.results.tables import text_cells
from ibfem.simulation.events import Events

_NUMBER_BYTES = 32  # the room that printing.c needs for one


class Printer:
    def __init__(self, dimension: int) -> None:
        self._dimension, self._buffer = dimension, ffi.new("char[]", 1)
        self._names: tuple[str, ...] = ()

    def _room(self, size: int) -> Any:
        if size > len(self._buffer):
            self._buffer = ffi.new("char[]", 2 * size)
        return self._buffer

    def row(self, values: Sequence[float]) -> bytes:
        out = self._room(_NUMBER_BYTES * len(values))
        size = library(self._dimension).print_row(len(values), list(values), out)
        return bytes(ffi.unpack(out, size))

    def events(self, events: Events) -> bytes:
        if events.names is not self._names:
            cells = [text_cells([name]).encode() for name in events.names]
            self._cells = b"".join(cells), pointer(np.cumsum([0, *map(len, cells)]))
            self._names, self._widest = events.names, max(map(len, cells)) + 1
        out = self._room(len(events) * (2 * _NUMBER_BYTES + 3 * self._widest))
        columns = map(pointer, (events.time_ms, events.named, events.level))
        size = library(self._dimension).print_events(len(events), *columns, *self._cells, out)
        return bytes(ffi.unpack(out, size))
