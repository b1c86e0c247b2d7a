"""The paths of many channels of one model through a step, as arrays.

They are those of path.py and walk.py, from the same points. Each round takes every channel that is
still under way to its next jump, or to the next change in what it senses.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from ibfem.mechanisms.channel import MarkovChannel
from ibfem.mechanisms.conditions import Conditions, Step
from ibfem.mechanisms.gating.master import Array
from ibfem.mechanisms.gating.path import FASTEST
from ibfem.mechanisms.gating.scheme import LARGEST_PER_MS, Scheme
from ibfem.mechanisms.gating.sensed import Sensed
from ibfem.mechanisms.gating.stream import Stream, uniforms_of


class Spans(NamedTuple):
    """The parts of a step over which each channel's conditions hold still, channel by channel."""

    sensed: Sensed
    """While its own pore is shut."""
    until: Array
    """As a share of the step. A channel's last span has 1."""
    own_uM: Array | None = None
    """[span, species]: what its own pore adds while fully open."""


class Jumps(NamedTuple):
    """Each channel's are in order of time."""

    channel: np.ndarray
    when: Array
    state: np.ndarray
    level: Array

    def where(self, chosen: np.ndarray) -> "Jumps":
        return Jumps(*(each[chosen] for each in self))

    @staticmethod
    def joined(parts: Sequence["Jumps"]) -> "Jumps":
        none = Jumps(*(np.zeros(0, kind) for kind in (int, float, int, float)))
        return Jumps(*map(np.concatenate, zip(none, *parts, strict=True)))


class Paths(NamedTuple):
    first: Array
    """The level as the step begins."""
    level: Array
    """The mean over the step."""
    end: np.ndarray
    jumps: Jumps
    unfinished: np.ndarray
    """Whether a channel is left to be followed alone, as one too fast for its points is."""


class _ChangedError(Exception):
    """The model lists other transitions for some channels than for others."""


class _Points:
    """As `path.Points`, with a row for each channel. A point not yet drawn is at a time of -1."""

    def __init__(self, streams: np.ndarray, index: int) -> None:
        self._streams, self._index, count = streams, index, len(streams)
        self.when, self.height, self._gaps = np.zeros((3, count, 4)) - [[[1]], [[0]], [[0]]]
        self._blocks, self._reach = np.zeros(count, int), np.zeros(count)

    def draw(self, rows: np.ndarray, reach: Array) -> None:
        while (short := self._reach[rows] < reach).any():
            rows, reach = rows[short], reach[short]
            counts = np.ceil((reach - self._reach[rows]) / 2).astype(int)  # a block reaches 2
            each = np.repeat(rows, counts)
            blocks = np.arange(len(each)) - np.repeat(counts.cumsum() - counts, counts)
            blocks += self._blocks[each]
            self._blocks[rows] += counts
            if (lacking := 4 * self._blocks.max() - self.when.shape[1]) > 0:
                more = np.zeros((len(self.when), lacking))
                self.when = np.hstack([self.when, more - 1])
                self.height, self._gaps = (np.hstack([a, more]) for a in (self.height, self._gaps))
            uniforms = uniforms_of(self._streams[each], self._index, blocks)
            places, at = uniforms[:, 1::2], (each[:, None], 4 * blocks[:, None] + np.arange(4))
            self.when[at] = 2 * places % 1
            self._gaps[at] = np.log(uniforms[:, ::2]) * np.where(places < 0.5, -0.5, 0.5)
            reached = abs(gaps := self._gaps[rows]).cumsum(axis=1)
            self.height[rows], self._reach[rows] = np.copysign(reached, gaps), reached[:, -1]


class Batch:
    def __init__(self, model: MarkovChannel, streams: Sequence[Stream]) -> None:
        self.scheme, self._streams = Scheme(model), np.array(streams, object)
        self._blocked = type(model).unblocked is not MarkovChannel.unblocked
        self._edges: object = None

    def follow(self, step: Step, rows: np.ndarray, states: np.ndarray, spans: Spans) -> Paths:
        """Of the channels `rows`, from these states. The results count those from 0."""
        count, levels = len(rows), self.scheme.levels
        free = self.free(spans.sensed)
        span = np.append(0, np.flatnonzero(spans.until >= 1)[:-1] + 1)
        state, now, held = states.copy(), np.zeros(count), levels[states] * free[span]
        first, level, unfinished = held.copy(), held.copy(), np.zeros(count, bool)
        try:
            rates, kinds = self._rates(spans, free)
        except _ChangedError:
            return Paths(first, level, state, Jumps.joined([]), ~unfinished)
        points, going, found = _Points(self._streams[rows], step.index), np.arange(count), []
        while len(going):
            here = state[going]
            cells = (kinds[here] * len(free) + span[going]) * rates.shape[-1]
            sums = rates.take(cells[:, None, None] + self._places[here]).cumsum(axis=2)
            sums *= step.duration_ms
            if (fast := (reach := sums[:, :, -1].max(axis=1)) > FASTEST).any():
                unfinished[going[fast]], going = True, going[~fast]
                continue
            points.draw(going, reach)
            when, height = points.when[going], points.height[going]
            under = (-sums[:, 0, -1:] < height) & (height < sums[:, 1, -1:])
            when = np.where(under & (when > now[going, None]), when, 2.0)
            each, point, until = (
                np.arange(len(going)),
                when.argmin(axis=1),
                spans.until[span[going]],
            )
            when, height = when[each, point], height[each, point]

            jumps, side = when <= until, (height > 0).astype(int)  # its own jump may end a span
            way = (sums[each, side] <= abs(height)[:, None]).sum(axis=1)
            state[going[jumps]] = self._ends[here[jumps], side[jumps], way[jumps]]
            now[going] = np.minimum(when, until)
            goes_on = jumps | (until < 1)
            going, jumps = going[goes_on], jumps[goes_on]
            span[going] += ~jumps
            rise = (new := levels[state[going]] * free[span[going]]) - held[going]
            # Summed as changes, so that a level that never changes stays exact.
            level[going] += rise * (1 - now[going])
            held[going], moved = new, going[jumps]
            found.append(Jumps(moved, now[moved], state[moved], new[jumps]))
        every = Jumps.joined(found)
        return Paths(
            first, level.clip(0, 1), state, every.where(~unfinished[every.channel]), unfinished
        )

    def free(self, sensed: Sensed) -> Array:
        """The share that no block takes."""
        if not self._blocked:
            return np.ones(len(sensed))
        checked, raw = self.scheme.unblocked, self.scheme.model.unblocked
        return sensed.answers(lambda at: [checked(at)], lambda at: [raw(at)], 0, 1)[:, 0]

    def _rates(self, spans: Spans, free: Array) -> tuple[Array, np.ndarray]:
        """[kind, span, transition] and then a rate of 0, and each state's kind. States of one kind
        have the same level, and so sense as much of their own pore."""
        scheme, sensed = self.scheme, spans.sensed
        levels, kinds = np.unique(scheme.levels * (spans.own_uM is not None), return_inverse=True)
        listed = len(scheme.listed(sensed[-1]))
        if self._edges is not scheme.edges:
            self._locate(listed)
        rates = np.zeros((len(levels), len(free), listed + 1))
        for some, level in zip(rates, levels, strict=True):
            if level and spans.own_uM is not None:
                raised = spans.sensed.inside_uM + level * free[:, None] * spans.own_uM
                sensed = replace(sensed, inside_uM=np.maximum(raised, 0.0))
            some[:, :-1] = sensed.answers(self._checked, self._raw, 0, LARGEST_PER_MS / 1e6)
        return rates, kinds

    def _checked(self, at: Conditions) -> list[float]:
        listed = self.scheme.listed(at)
        if self._edges is not self.scheme.edges:
            raise _ChangedError
        return listed

    def _raw(self, at: Conditions) -> Iterator[Array | float]:
        warming = self.scheme.warming(at)
        return (rate * warming for rate in chain(*self.scheme.model.rates_per_ms(at).values()))

    def _locate(self, listed: int) -> None:
        """[state, side, way]: where the rate of each way out is listed, and where it leads."""
        exits = self.scheme.ways_out
        widest = max(1, *(len(side) for sides in exits for side in sides))
        padded = [
            [side + [(listed, 0)] * (widest - len(side)) for side in sides] for sides in exits
        ]
        self._places, self._ends = np.moveaxis(np.array(padded, int), -1, 0)
        self._edges = self.scheme.edges
