"""Which channels of a thin membrane gate together, and on which rank."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ibfem.errors import IbfemError
from ibfem.fem.readings.nanodomain import Sharpened
from ibfem.geometry.shapes.topology import components
from ibfem.mechanisms import ChannelModel, MarkovChannel, Step
from ibfem.mechanisms.gating.batch import Spans
from ibfem.mechanisms.gating.cluster import Cluster, Link
from ibfem.mechanisms.gating.sensed import Sensed
from ibfem.mechanisms.gating.senses import senses
from ibfem.scenario.plan import Plan
from ibfem.simulation.gating import Gating, Openings

_MOST_PASSES = 30
_VOLTAGES_MV = (-100.001, -60.001, -20.001, 20.001, 60.001)


def _followed(model: ChannelModel, species: list[str]) -> list[str]:
    """The species that it follows within a step. Any other, it reads as the last step left it."""
    if not isinstance(model, MarkovChannel):
        return []
    try:
        return [name for place, name in senses(model, _VOLTAGES_MV) if place == "inside_uM"]
    except IbfemError:  # the run need never meet those conditions
        return species


class Clusters:
    """`ranks` gives each channel's. On the barrier there are no clusters, and ranks take turns."""

    def __init__(self, plan: Plan, sharpened: Sharpened | None, size: int) -> None:
        self._names, count = plan.network.species, len(plan.channels)
        self._pairs: dict[int, np.ndarray] = {}
        self._links = self._link(plan, sharpened) if sharpened else np.zeros((3, 0), int)
        """Rows of pores, readers and species. A link's place is that of its gain."""
        pores, readers, _ = self._links
        self._labels = components(count, pores, readers) if len(pores) else np.arange(count)
        members, loads = np.bincount(self._labels), np.zeros(size, int)
        homes = np.zeros(len(members), int)
        for label in np.argsort(-members, kind="stable"):
            homes[label] = loads.argmin()
            loads[homes[label]] += members[label]
        self.ranks: list[int] = homes[self._labels].tolist()
        self.reads = np.isin(np.arange(count), readers)
        """Whether `propose` gives a channel's passage."""

    def _link(self, plan: Plan, sharpened: Sharpened) -> np.ndarray:
        groups = {channel.group.name: channel.group for channel in plan.channels}
        followed = {name: _followed(group.model, self._names) for name, group in groups.items()}
        links = [np.zeros((3, 0), int)]
        for i, near in sharpened.near.items():
            follows = np.array([self._names[i] in followed[c.group.name] for c in plan.channels])
            if len(chosen := np.flatnonzero(follows[near.reader])):
                self._pairs[i] = chosen
                links.append(np.array([near.pore[chosen], near.reader[chosen], 0 * chosen + i]))
        return np.hstack(links)

    def gather(self, gating: Gating) -> None:
        """Take this rank's channels. A cluster goes one by one if a reader that is felt does."""
        self._gating, (pores, readers, _) = gating, self._links
        self._felt = np.isin(np.arange(len(self.reads)), pores[pores != readers])
        tangled = self._labels[self.reads & self._felt & (gating.batch_of < 0)]
        self._together = together = self.reads & (gating.batch_of >= 0)
        together &= ~np.isin(self._labels, tangled)
        self._by_pore = np.argsort(pores, kind="stable")
        alone: dict[int, list[int]] = {}
        for k in gating.channels:
            if self.reads[k] and not together[k]:
                alone.setdefault(self._labels[k], []).append(k)
        self._clusters = {label: self._cluster(ks) for label, ks in alone.items()}

    def _cluster(self, readers: list[int]) -> Cluster:
        places = np.flatnonzero(np.isin(self._links[1], readers))
        found = zip(*self._links[:, places].tolist(), places.tolist(), strict=True)
        links = [Link(pore, reader, self._names[i], place) for pore, reader, i, place in found]
        return Cluster(self._gating.channels, links)

    def propose(
        self,
        step: Step,
        sharpened: Sharpened | None,
        voltage_mV: np.ndarray,
        sensed: Sensed,
        changed: np.ndarray,
        passing: Sequence[float],
    ) -> None:
        """Give the readers their passages, in each cluster with a `changed` member."""
        if not (sharpened and self._pairs):
            return
        gating, due = self._gating, np.isin(self._labels, self._labels[changed])
        gains, inside_uM = [], sensed.inside_uM.copy()
        for i, chosen in self._pairs.items():
            inside_uM[:, i], each = sharpened.prompt_uM(i, voltage_mV)
            gains.append((each * np.take(passing, sharpened.near[i].pore))[chosen])
        gains_uM, shut = np.concatenate(gains), replace(sensed, inside_uM=inside_uM)
        given_up = np.isin(self._labels, self._settle(due, shut, gains_uM))
        due &= ~given_up
        left, openings = np.flatnonzero(given_up & self.reads).tolist(), gating.openings(self._felt)
        for ks in gating.by_batch(np.flatnonzero(self._together & due & ~self._felt)):
            left += gating.together(ks, self._spans(ks, shut, gains_uM, openings))
        clusters = [each for each in self._clusters.values() if due[each.readers[0]]]
        clusters += [self._cluster(left)] if left else []
        listed = gains_uM.tolist() if clusters else []
        for cluster in clusters:
            for k in cluster.readers:
                gating.alone(k)
            at = {k: shut[k] for k in cluster.readers}
            gating.take(cluster.propose(step, at, listed, gating.__getitem__))

    def _settle(self, due: np.ndarray, shut: Sensed, gains_uM: np.ndarray) -> np.ndarray:
        """Follow the readers that are felt, again wherever a neighbour's path has changed.

        The points are fixed and causes come first, so each pass is right for longer than the last,
        and the paths end as those taken in order of time. Returns the clusters where that fails.
        """
        gating, (pores, readers, _) = self._gating, self._links
        waiting = felt = self._together & self._felt & due
        gating.hold(shut, np.flatnonzero(felt))
        openings, failed = gating.openings(self._felt), list[int]()
        for _ in range(_MOST_PASSES):
            if not waiting.any():
                break
            for ks in gating.by_batch(np.flatnonzero(waiting)):
                failed += gating.together(ks, self._spans(ks, shut, gains_uM, openings))
            before, openings = openings, gating.openings(self._felt)
            moved, waiting = np.zeros((2, len(felt)), bool)
            moved[openings.differing(before)] = True
            waiting[readers[moved[pores] & (pores != readers)]] = True
            waiting &= felt & ~np.isin(self._labels, self._labels[failed])
        return np.append(self._labels[failed], self._labels[waiting])

    def _spans(self, ks: np.ndarray, shut: Sensed, gains_uM: np.ndarray, felt: Openings) -> Spans:
        """A reader's conditions change whenever a pore near it opens or shuts."""
        count, solutes = len(ks), len(shut.names)
        row = np.full(len(shut), -1)
        row[ks] = np.arange(count)
        links = self._by_pore[row[self._links[1, self._by_pore]] >= 0]
        (pores, readers, species), gains_uM = self._links[:, links], gains_uM[links]
        own, rows = pores == readers, row[readers]
        first, pore, when, rise = felt

        def by_reader(uM: np.ndarray) -> np.ndarray:
            return np.bincount(rows * solutes + species, uM, count * solutes).reshape(count, -1)

        low, high = (np.searchsorted(pores, pore, side) for side in ("left", "right"))
        change = np.repeat(np.arange(len(pore)), sizes := high - low)
        link = np.arange(len(change)) + (high - sizes.cumsum())[change]
        spans = np.append(np.arange(count), rows[link]), np.append(np.zeros(count), when[change])
        rises_uM = np.zeros((len(spans[0]), solutes))
        rises_uM[count + np.arange(len(link)), species[link]] = (
            rise[change] * (~own * gains_uM)[link]
        )
        order = np.lexsort(spans[::-1])
        whose, since, risen_uM = spans[0][order], spans[1][order], rises_uM[order].cumsum(axis=0)
        inside_uM = shut.inside_uM[ks] + by_reader(~own * first[pores] * gains_uM)
        inside_uM = inside_uM[whose] + (risen_uM - risen_uM[order < count][whose])
        return Spans(
            replace(shut.rows(ks[whose]), inside_uM=np.maximum(inside_uM, 0.0)),
            np.append(np.where(whose[1:] == whose[:-1], since[1:], 1.0), 1.0),
            by_reader(own * gains_uM)[whose] if own.any() else None,
        )
