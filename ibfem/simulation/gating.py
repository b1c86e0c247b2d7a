"""One rank's channels, and what each proposes to do in the present step.

The sampled channels of a large group go together, as arrays. Any other goes alone.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ibfem.mechanisms import Channel, Step
from ibfem.mechanisms.gating.batch import Batch, Jumps, Spans
from ibfem.mechanisms.gating.cluster import timetable
from ibfem.mechanisms.gating.sampler import Events, Passage
from ibfem.mechanisms.gating.sensed import Sensed
from ibfem.scenario.plan import Plan

FEWEST_TOGETHER = 16
"""Fewer are quicker alone."""


class Openings(NamedTuple):
    """What pores show their neighbours: each one's first level, and then a list of changes."""

    first: np.ndarray
    channel: np.ndarray
    when: np.ndarray
    rise: np.ndarray

    def differing(self, other: "Openings") -> np.ndarray:
        """The channels whose changes are not the same in both."""
        keys = (each.channel + each.rise.round(9) / 4 + 1j * each.when for each in (self, other))
        return np.asarray(np.setxor1d(*keys).real.round().astype(int))


class Gating:
    """Channels go by their numbers in the plan, and the arrays have room for every rank's."""

    def __init__(self, plan: Plan, channels: dict[int, Channel]) -> None:
        self.channels, count = channels, len(plan.channels)
        groups: dict[str, list[int]] = {}
        sizes = Counter(channel.group.name for channel in plan.channels)
        for k, channel in channels.items():
            if channel.is_plain_chain:
                groups.setdefault(plan.channels[k].group.name, []).append(k)
        self.batches: list[Batch] = []
        self.batch_of, self._row = np.full(count, -1), np.zeros(count, int)
        for ks in (ks for name, ks in groups.items() if sizes[name] >= FEWEST_TOGETHER):
            self.batch_of[ks], self._row[ks] = len(self.batches), np.arange(len(ks))
            model: Any = plan.channels[ks[0]].group.model.model_copy(deep=True)
            self.batches.append(Batch(model, [channels[k].stream for k in ks]))
        self._batched = np.flatnonzero(self.batch_of >= 0)
        names = [batch.scheme.states for batch in self.batches]
        self._names = np.array([name for each in names for name in each], object)
        self._first_name = np.cumsum([0, *map(len, names)])[self.batch_of]
        self._state, self._end = np.zeros((2, count), int)
        self.levels, self._first, self._shown = np.zeros((3, count))
        self._alone: dict[int, Passage] = {}
        self._jumps, self._step = Jumps.joined([]), Step(0.0, 0.0)
        self._take_states()

    def _take_states(self) -> None:
        self._state[self._batched] = [self.channels[k].number for k in self._batched.tolist()]

    def alone(self, k: int) -> Channel:
        """The channel itself, in the state that its batch has brought it to."""
        if self.batch_of[k] >= 0:
            self.channels[k].number = int(self._state[k])
        return self.channels[k]

    def begin(self, step: Step) -> None:
        self._step, self._alone, self._jumps = step, {}, Jumps.joined([])

    def by_batch(self, chosen: np.ndarray) -> Iterator[np.ndarray]:
        for number in range(len(self.batches)):
            if len(ks := chosen[self.batch_of[chosen] == number]):
                yield ks

    def sample(self, sensed: Sensed, chosen: np.ndarray, events: Events | None) -> None:
        """Channels whose conditions hold still over the step."""
        left = chosen[self.batch_of[chosen] < 0].tolist()
        for ks in self.by_batch(chosen):
            left += self.together(ks, Spans(sensed.rows(ks), np.ones(len(ks))))
            self._shown[ks] = self._first[ks]
        self.take({k: self.alone(k).propose(self._step, sensed[k], events) for k in left})

    def together(self, ks: np.ndarray, spans: Spans) -> list[int]:
        """Channels of one batch. Returns those that are left to go alone."""
        batch = self.batches[self.batch_of[ks[0]]]
        paths = batch.follow(self._step, self._row[ks], self._state[ks], spans)
        self._first[ks], self.levels[ks], self._end[ks] = paths.first, paths.level, paths.end
        self._withdraw(ks)
        own = paths.jumps._replace(channel=ks[paths.jumps.channel])
        self._jumps = Jumps.joined([self._jumps, own])
        return list(ks[paths.unfinished].tolist())

    def _withdraw(self, ks: np.ndarray) -> None:
        kept = np.ones(len(self.levels), bool)
        kept[ks] = False
        self._jumps = self._jumps.where(kept[self._jumps.channel])
        self._alone = {k: passage for k, passage in self._alone.items() if kept[k]}

    def hold(self, shut: Sensed, chosen: np.ndarray) -> None:
        """Show these readers to their neighbours as staying where they are."""
        for ks in self.by_batch(chosen):
            batch = self.batches[self.batch_of[ks[0]]]
            self._shown[ks] = batch.scheme.levels[self._state[ks]] * batch.free(shut.rows(ks))
            self._withdraw(ks)

    def take(self, passages: dict[int, Passage]) -> None:
        if passages and len(self._jumps.channel):
            self._jumps = self._jumps.where(~np.isin(self._jumps.channel, list(passages)))
        self._alone |= passages
        self.levels[list(passages)] = [passage.level for passage in passages.values()]

    def __getitem__(self, k: int) -> Passage:
        if k in self._alone:
            return self._alone[k]
        visits = [self._start_of(k), *self._visits(self._jumps.where(self._jumps.channel == k))]
        return Passage(float(self.levels[k]), [each[1:] for each in visits], int(self._end[k]))

    def _start_of(self, k: int) -> tuple[int, float, str, float]:
        name = self._names[self._first_name[k] + self._state[k]]
        return k, self._step.start_ms, name, float(self._first[k])

    def _visits(self, jumps: Jumps) -> Iterator[tuple[int, float, str, float]]:
        ms = self._step.start_ms + jumps.when * self._step.duration_ms
        names = self._names[self._first_name[jumps.channel] + jumps.state]
        return zip(
            *(each.tolist() for each in (jumps.channel, ms, names, jumps.level)), strict=True
        )

    def visits(self, every_start: bool) -> list[tuple[int, float, str, float]]:
        """The channel, the time, the state and the level. Those in a batch seldom need a start."""
        found = [(k, *visit) for k, passage in self._alone.items() for visit in passage.visits]
        if every_start:
            found += [self._start_of(k) for k in self._batched.tolist() if k not in self._alone]
        return [*found, *self._visits(self._jumps)]

    def openings(self, wanted: np.ndarray) -> Openings:
        jumps, first = self._jumps.where(wanted[self._jumps.channel]), self._shown.copy()
        jumps = jumps.where(np.argsort(jumps.channel, kind="stable"))
        follows = np.diff(jumps.channel, prepend=-1) == 0
        rise = jumps.level - np.where(follows, np.roll(jumps.level, 1), first[jumps.channel])
        changes = [(jumps.channel, jumps.when, rise)]
        for k in filter(wanted.__getitem__, self._alone):
            when, levels = np.array(timetable(self._step, self._alone[k])).T
            first[k] = levels[0]
            changes.append((np.full(len(when) - 1, k), when[1:], np.diff(levels)))
        channel, when, rise = map(np.concatenate, zip(*changes, strict=True))
        return Openings(first, *(each[rise != 0] for each in (channel, when, rise)))

    def may_revise(self, chosen: np.ndarray) -> np.ndarray:
        """Those of the chosen that may be proposed again. See `Channel.may_revise`."""
        may = np.ones(len(self.levels), bool)
        may[self._jumps.channel[self._jumps.level != self._first[self._jumps.channel]]] = False
        for k, passage in self._alone.items():
            may[k] = self.channels[k].may_revise(passage)
        return np.asarray(chosen[may[chosen]])

    def accept(self, sensed: Sensed) -> None:
        for k, passage in self._alone.items():
            self.channels[k].accept(self._step, sensed[k], passage)
            self._end[k] = self.channels[k].number
        self._state = self._end.copy()

    def save(self) -> list[dict[str, Any]]:
        return [self.alone(k).save() for k in self.channels]

    def restore(self, saved: list[dict[str, Any]]) -> None:
        for k, channel in self.channels.items():
            channel.restore(saved[k])
        self._take_states()
