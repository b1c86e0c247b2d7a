"""Which channels of a thin membrane gate together, and on which rank."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ibfem.errors import IbfemError
from ibfem.fem.readings.nanodomain import Sharpened
from ibfem.geometry.shapes.topology import components
from ibfem.mechanisms import Channel, ChannelModel, Conditions, MarkovChannel, Step
from ibfem.mechanisms.gating.cluster import Cluster, Link
from ibfem.mechanisms.gating.sampler import Passage
from ibfem.mechanisms.gating.senses import senses
from ibfem.scenario.plan import Plan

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
        self._links: list[Link] = []
        self._pairs: dict[int, np.ndarray] = {}
        if sharpened:
            self._link(plan, sharpened)
        pores, readers = np.array([link[:2] for link in self._links], int).reshape(-1, 2).T
        self._labels = components(count, pores, readers) if self._links else np.arange(count)
        members, loads = np.bincount(self._labels), np.zeros(size, int)
        homes = np.zeros(len(members), int)
        for label in np.argsort(-members, kind="stable"):
            homes[label] = loads.argmin()
            loads[homes[label]] += members[label]
        self.ranks: list[int] = homes[self._labels].tolist()
        self._clusters: dict[int, Cluster] = {}
        self.readers: set[int] = set()
        """Those on this rank whose passages `propose` gives."""

    def _link(self, plan: Plan, sharpened: Sharpened) -> None:
        groups = {channel.group.name: channel.group for channel in plan.channels}
        followed = {name: _followed(group.model, self._names) for name, group in groups.items()}
        for i, near in sharpened.near.items():
            follows = np.array([self._names[i] in followed[c.group.name] for c in plan.channels])
            if len(chosen := np.flatnonzero(follows[near.reader])):
                self._pairs[i] = chosen
            for pore, reader in np.column_stack(near[:2])[chosen].tolist():
                self._links.append(Link(pore, reader, self._names[i], len(self._links)))

    def gather(self, channels: Mapping[int, Channel]) -> None:
        """Take this rank's channels, by their numbers in the plan."""
        links: dict[int, list[Link]] = {}
        for link in self._links:
            if link.reader in channels:
                links.setdefault(self._labels[link.reader], []).append(link)
                self.readers.add(link.reader)
        self._clusters = {label: Cluster(channels, each) for label, each in links.items()}

    def propose(
        self,
        step: Step,
        sharpened: Sharpened | None,
        voltage_mV: np.ndarray,
        at: Mapping[int, Conditions],
        passages: dict[int, Passage],
        changed: Sequence[int],
        passing: Sequence[float],
    ) -> None:
        """Put the readers' among the `passages`, for each cluster with a `changed` member."""
        labels = dict.fromkeys(self._labels[changed].tolist()) if self._clusters else ()
        if not (sharpened and (clusters := [*filter(None, map(self._clusters.get, labels))])):
            return
        gains_uM, shut_uM = [], {}
        for i, chosen in self._pairs.items():
            without, gains = sharpened.prompt_uM(i, voltage_mV)
            gains_uM += (gains * np.take(passing, sharpened.near[i].pore))[chosen].tolist()
            shut_uM[self._names[i]] = without.tolist()
        for cluster in clusters:
            shut = {}
            for k in cluster.readers:
                inside = {**at[k].inside_uM, **{name: uM[k] for name, uM in shut_uM.items()}}
                shut[k] = replace(at[k], inside_uM=inside)
            passages |= cluster.propose(step, shut, gains_uM, passages)
