"""A run's channels as they gate. Each lives on exactly one rank, with the rest of its cluster."""

from dataclasses import replace
from typing import Any

import numpy as np

from ibfem.errors import InputError
from ibfem.fem.readings.readings import Readings
from ibfem.mechanisms import (
    Channel,
    Conditions,
    MarkovChannel,
    MeanFieldChannel,
    Step,
    live,
    mean_level,
)
from ibfem.mechanisms.gating.sampler import Events, Passage, Visit
from ibfem.scenario.own_law import OwnLaw
from ibfem.scenario.plan import PlacedChannel, Plan
from ibfem.simulation.clusters import Clusters

Event = tuple[float, str, str, str, float]
"""The time in ms, a channel's name, its last state, its new state, and its level there."""

SURPRISE_MV = 5.0
"""A channel's step is revised if its voltage is this far from the forecast."""


def _differ(level: float, other: float) -> bool:
    return abs(level - other) > 0.05 * max(level, other) + 1e-4


class LiveChannels:
    def __init__(self, plan: Plan, comm: Any) -> None:
        self._plan, self._comm = plan, comm
        self._names = [solute.name for solute in plan.network.solutes]
        self._channels: dict[int, Channel] = {}
        """This rank's, by their numbers in the plan."""
        self._at: dict[int, Conditions] = {}
        self._passages: dict[int, Passage] = {}
        self._visits: list[list[Visit]] = []
        self._states: list[str] = []
        self._last_levels = [0.0] * len(plan.channels)
        self._levels, self._expected_mV = self._last_levels, np.zeros(0)
        self.columns = [f"{channel.name}_open" for channel in plan.channels]
        self.passing = [1.0] * len(plan.channels)
        """The share of each one's level that a blocker leaves. It gates all the same."""
        pores = enumerate(plan.thin.pores if plan.thin else ())
        self._laws = {k: pore.law for k, pore in pores if isinstance(pore.law, OwnLaw)}
        self._tangents: dict[int, list[float]] = {}
        self.tangents: list[float] = []
        """Of the channels with laws of their own, as last proposed. See `OwnLaw`."""

    @property
    def levels(self) -> list[float]:
        """As last proposed. Set them back to withdraw a proposal."""
        return self._levels

    @levels.setter
    def levels(self, levels: list[float]) -> None:
        self._levels = levels

    def _conditions(
        self, voltage_mV: float, inside: Any, outside: Any, ligand_uM: Any
    ) -> Conditions:
        return Conditions(
            voltage_mV=voltage_mV,
            temperature_K=self._plan.scenario.domain.temperature,
            inside_uM=dict(zip(self._names, inside, strict=True)),
            outside_uM=dict(zip(self._names, outside, strict=True)),
            ligand_uM=ligand_uM,
        )

    def _in_bulk(self, voltage_mV: float) -> Conditions:
        solutes = self._plan.network.solutes
        inside, outside = (
            [1e3 * s.inside_mM for s in solutes],
            [1e3 * s.outside_mM for s in solutes],
        )
        return self._conditions(voltage_mV, inside, outside, {})

    def _new(self, placed: PlacedChannel, at: Conditions) -> Channel:
        model, seed = placed.group.model, self._plan.scenario.seed
        return live(model, placed.name, seed, at, mean_field=placed.group.mean_field)

    def mean_level(self, placed: PlacedChannel, voltage_mV: float) -> float:
        return mean_level(placed.group.model, self._in_bulk(voltage_mV))

    def graded(self, placed: PlacedChannel) -> bool:
        return self._new(placed, self._in_bulk(0.0)).graded

    def _sense(
        self, voltage_mV: np.ndarray, readings: Readings, ligand_uM: dict[str, float]
    ) -> None:
        arrays = voltage_mV, readings.inside_uM, readings.outside_uM
        voltage, inside, outside = (array.tolist() for array in arrays)
        self._sharpened = readings.sharpened
        self._at = {
            k: self._conditions(voltage[k], inside[k], outside[k], ligand_uM) for k in self._mine
        }

    def _from_all(self, mine: list[Any]) -> list[Any]:
        if self._comm.size == 1:
            return mine
        theirs = [iter(each) for each in self._comm.allgather(mine)]
        return [next(theirs[rank]) for rank in self._clusters.ranks]

    def start(self, readings: Readings) -> None:
        """Draw each channel from its stationary distribution, with no ligand applied."""
        self._clusters = Clusters(self._plan, readings.sharpened, self._comm.size)
        self._mine = [k for k, rank in enumerate(self._clusters.ranks) if rank == self._comm.rank]
        self._sense(readings.voltage_mV, readings, {})
        placed, at = self._plan.channels, self._at
        self._channels = {k: self._new(placed[k], at[k]) for k in self._mine}
        self._clusters.gather(self._channels)
        self._states = self._from_all([channel.state for channel in self._channels.values()])
        self._levels = self._from_all(
            [
                channel.level(Step(0.0, 0.0), at[k])
                if isinstance(placed[k].group.model, MarkovChannel | MeanFieldChannel)
                else 0
                for k, channel in self._channels.items()
            ]
        )

    def propose(
        self,
        step: Step,
        voltage_mV: np.ndarray,
        readings: Readings,
        ligand_uM: dict[str, float],
        events: Events | None = None,
    ) -> list[float]:
        """Each channel's mean level over the step, at its voltage and the concentrations read."""
        self._sense(voltage_mV, readings, ligand_uM)
        self._events = events
        self._sample(step, voltage_mV, self._mine)
        self._expected_mV, self._last_levels = voltage_mV, self._levels
        self._levels, self.tangents = self._share()
        return self._levels

    def _sample(self, step: Step, voltage_mV: np.ndarray, chosen: list[int]) -> None:
        """These channels, and all that feel them."""
        for k in chosen:
            if k not in self._clusters.readers:
                self._passages[k] = self._channels[k].propose(step, self._at[k], self._events)
        self._clusters.propose(
            step, self._sharpened, voltage_mV, self._at, self._passages, chosen, self.passing
        )
        for k in self._laws.keys() & chosen if self._laws else ():
            channel, at = self._channels[k], self._at[k]
            self._tangents[k] = self._laws[k].tangent(channel, at, self._passages[k])

    def revise(self, step: Step, voltage_mV: np.ndarray) -> list[float] | None:
        """Propose again where the solved voltage is a surprise, with the same random numbers.

        Returns the new levels if they differ enough for the fields to take the step again.
        """
        surprised = abs(voltage_mV - self._expected_mV) > SURPRISE_MV
        if not surprised.any():
            return None
        moves = abs(np.subtract(self._levels, self._last_levels))
        minor, chosen = moves < moves.max() / 2, []
        for k, channel in self._channels.items():
            # The channels whose levels have just moved most may have caused the surprise.
            blameless = minor[k] or not _differ(self._levels[k], self._last_levels[k])
            if surprised[k] and blameless and channel.may_revise(self._passages[k]):
                self._at[k] = replace(self._at[k], voltage_mV=float(voltage_mV[k]))
                chosen.append(k)
        self._sample(step, voltage_mV, chosen)
        levels, tangents = self._share()
        bent = not np.allclose(tangents, self.tangents, rtol=0.05, atol=1e-4)
        if not (bent or any(map(_differ, levels, self._levels))):
            return None
        self._levels, self.tangents = levels, tangents
        return levels

    def _share(self) -> tuple[list[float], list[float]]:
        """The levels and the tangents of all ranks' channels."""
        everyone = self._from_all([self._passages[k][:2] for k in self._mine])
        self._visits = [visits for _, visits in everyone]
        levels = [level * share for (level, _), share in zip(everyone, self.passing, strict=True)]
        if not self._plan.thin and max(levels, default=0) > 1 + 1e-9:
            raise InputError(
                f"channel {self._plan.channels[np.argmax(levels)].name} reached a level of "
                f'{max(levels):.3g}, and a barrier opens only to 1; set membrane.model = "thin"'
            )
        if not self._laws:
            return levels, []
        tangents = self._from_all([self._tangents.get(k) for k in self._mine])
        return levels, [number for k in self._laws for number in tangents[k]]

    def accept(self, step: Step) -> list[Event]:
        """Move to the step's end as proposed; returns the changes of state in order of time."""
        for k, channel in self._channels.items():
            channel.accept(step, self._at[k], self._passages[k])
        events = []
        for k, (placed, visits) in enumerate(zip(self._plan.channels, self._visits, strict=True)):
            for time_ms, state, level in visits:
                if state != self._states[k]:
                    level *= self.passing[k]
                    events.append((time_ms, placed.name, self._states[k], state, level))
                    self._states[k] = state
        return sorted(events, key=lambda event: event[0])

    def save(self) -> dict[str, Any]:
        saved = self._from_all([channel.save() for channel in self._channels.values()])
        return {"channels": saved, "logged_states": self._states, "levels": self._levels}

    def restore(self, saved: dict[str, Any]) -> None:
        self._states = saved["logged_states"]
        self._levels = saved.get("levels", self._levels)
        for k, channel in self._channels.items():
            channel.restore(saved["channels"][k])
