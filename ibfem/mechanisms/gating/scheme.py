"""A Markov plugin as matrices, with all that it returns checked."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from ibfem.errors import PluginError, unknown
from ibfem.mechanisms.channel import MarkovChannel
from ibfem.mechanisms.conditions import Conditions
from ibfem.mechanisms.gating.master import Array
from ibfem.support.blame import fault

LARGEST_PER_MS = 1e300
"""Leaves room for Q10 and sums before a float overflows."""

Exits = list[list[tuple[float, int]]]
"""The ways out of a state as (rate per ms, next state): to earlier states, then to later ones."""


class Scheme:
    def __init__(self, model: MarkovChannel) -> None:
        if not model.states:
            raise PluginError(f'channel {model.name} has no states; add states = ["C", "O"]')
        self.model = model
        self.states = list(model.states)
        self.levels = np.array([model.conducting.get(state, 0.0) for state in self.states], float)
        self.edges: list[tuple[int, int]] = []
        """The transitions, by state number, that the plugin last listed."""
        self._keys: list[Any] = []
        self._cells = np.zeros(0, np.intp)
        self.ways_out: list[list[list[tuple[int, int]]]] = [[[], []] for _ in self.states]
        """As `Exits` for each state, with each rate's place among those listed for the rate."""

    def rates(self, at: Conditions) -> Array:
        """Per ms, from row to column, with Q10 applied."""
        return self.matrix(self.listed(at))

    def matrix(self, listed: list[float]) -> Array:
        size = len(self.states)
        if not listed:
            return np.zeros((size, size))
        return np.bincount(self._cells, np.array(listed, float), size * size).reshape(size, size)

    def exits(self, listed: list[float], state: int) -> Exits:
        return [[(listed[place], end) for place, end in side] for side in self.ways_out[state]]

    def listed(self, at: Conditions) -> list[float]:
        """Forward and backward rates by turns. Most steps need no more, and a list is cheaper."""
        model = self.model
        try:
            table = model.rates_per_ms(at)
            try:
                values: list[float] = []
                for forward, backward in table.values():
                    values += forward, backward
                sound = min(values, default=0) >= 0 and sum(values) < LARGEST_PER_MS
            except (AttributeError, TypeError, ValueError):
                sound = False
            if not sound:
                raise ValueError(_complaint(table))
            if (keys := list(table)) != self._keys:
                self._locate(keys)
            factor = self.warming(at)
            return values if factor == 1 else [rate * factor for rate in values]
        except (Exception, SystemExit) as error:
            raise fault(model, f"giving its rates at {at}", error) from error

    def warming(self, at: Conditions) -> float:
        if (reference_K := self.model.q10_reference_K) is None:
            return 1.0
        return float(self.model.q10 ** ((at.temperature_K - reference_K) / 10))

    def unblocked(self, at: Conditions) -> float:
        try:
            return share(self.model.unblocked(at), "unblocked()")
        except (Exception, SystemExit) as error:
            raise fault(self.model, f"giving its unblocked share at {at}", error) from error

    def _locate(self, keys: list[Any]) -> None:
        number = {state: n for n, state in enumerate(self.states)}
        for key in keys:
            if not (isinstance(key, tuple) and len(key) == 2 and key[0] != key[1]):
                raise ValueError(f"a transition is a pair of two different states, not {key!r}")
            for state in set(key) - number.keys():
                raise ValueError(unknown("state", str(state), self.states))
        self._keys, self.edges = keys, [(number[start], number[end]) for start, end in keys]
        size = len(number)
        cells = [cell for i, j in self.edges for cell in (i * size + j, j * size + i)]
        self._cells = np.array(cells, np.intp)
        self.ways_out = [[[], []] for _ in self.states]
        # The longest jump comes first: it is mostly the opening, which paired runs should share.
        moves = [divmod(cell, size) for cell in cells]
        for place, (start, end) in sorted(enumerate(moves), key=lambda m: -abs(m[1][0] - m[1][1])):
            self.ways_out[start][end > start].append((place, end))


def share(value: Any, source: str) -> float:
    """`value` as a level, forgiving round-off."""
    if value is None or not -1e-12 <= value <= 1 + 1e-12:
        raise ValueError(f"{source} must return a number from 0 to 1, not {value!r}")
    return min(max(float(value), 0.0), 1.0)


def _complaint(table: Any) -> str:
    form = "rates_per_ms() must return {(from, to): (forward, backward)}"
    if not isinstance(table, Mapping):
        return f"{form}, not {table!r}"
    for key, pair in table.items():
        if not all(isinstance(part, tuple | list) and len(part) == 2 for part in (key, pair)):
            return f"{form}, with 0 for no way back, not {key!r}: {pair!r}"
        for (start, end), rate in zip((key, key[::-1]), pair, strict=True):
            if not (isinstance(rate, Real) and 0 <= float(rate) < math.inf):
                return f"the rate {start} -> {end} is {rate} /ms, but must be finite and 0 or more"
    return f"the rates add up to more than {LARGEST_PER_MS:g} /ms"
