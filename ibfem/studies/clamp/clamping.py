"""One kind of channel under a voltage clamp, with no spine around it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ibfem.errors import InputError
from ibfem.mechanisms.channel import ChannelModel, MarkovChannel
from ibfem.mechanisms.conditions import Conditions, Step
from ibfem.mechanisms.gating.integrated import Integrated
from ibfem.mechanisms.gating.master import Array, propagator, stationary, time_constants_ms
from ibfem.mechanisms.gating.sampler import Channel, checked_currents, mean_level
from ibfem.mechanisms.gating.scheme import Scheme
from ibfem.mechanisms.gating.senses import Sense, senses
from ibfem.mechanisms.mean_field import MeanFieldChannel
from ibfem.scenario.entries import channel_model
from ibfem.studies.clamp.protocol import Protocol

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Clamped:
    """What `clamp` returns. A level is a share of the full conductance, block included."""

    model: ChannelModel
    conditions: Conditions
    """Just after t = 0. The stationary values are for these."""
    time_ms: Array
    voltage_mV: Array
    records: Array
    """The level of each channel, indexed [channel, time]."""
    master_equation: Array | None
    """The expected level, or None for a model without states."""
    _senses: list[Sense]
    _before: Conditions
    currents: Mapping[str, Array] = field(default_factory=dict)
    """The expected outward current by ion, in `model.current_unit`, if the model has a law."""

    @property
    def current(self) -> Array | None:
        """The sum of `currents`."""
        return np.sum([*self.currents.values()], axis=0) if self.currents else None

    @property
    def _current_key(self) -> str:
        return "current_pA" if self.model.current_unit == "pA" else "current_pA_per_um2"

    @property
    def open_probability(self) -> float | None:
        """The stationary mean level, or None for a model without states."""
        return None if self.master_equation is None else mean_level(self.model, self.conditions)

    def summary(self) -> dict[str, Any]:
        """What `ibfem clamp --json` prints."""
        at, sampled = self.conditions, self.records.mean(axis=0)
        mean = sampled if self.master_equation is None else self.master_equation
        found: dict[str, Any] = {
            "model": self.model.name,
            "voltage_mV": float(at.voltage_mV),
            "temperature_K": float(at.temperature_K),
            **{
                place: {name: float(uM) for name, uM in getattr(at, place).items()}
                for place in ("inside_uM", "outside_uM", "ligand_uM")
            },
            "open_probability": self.open_probability,
            "peak_open_probability": float(mean.max()),
            "peak_time_ms": float(self.time_ms[mean.argmax()]),
            "final_open_probability": float(mean[-1]),
            "final_sampled_mean": float(sampled[-1]),
            "duration_ms": float(self.time_ms[-1]),
            "channels": len(self.records),
        }
        if (current := self.current) is not None:
            found[f"peak_{self._current_key}"] = float(current[abs(current).argmax()])
            found[f"final_{self._current_key}"] = float(current[-1])
        if isinstance(self.model, MarkovChannel):
            scheme = Scheme(self.model)
            rates = scheme.rates(at)
            found["occupancy"] = dict(zip(scheme.states, stationary(rates).tolist(), strict=True))
            found["time_constants_ms"] = time_constants_ms(rates)
        return found

    def plot(self) -> "Figure":
        """The scheme, activation curves, single-channel records and the ensemble mean."""
        from ibfem.studies.clamp.charts import clamp_figure

        return clamp_figure(self)


def peak_level(model: MarkovChannel, before: Conditions, at: Conditions, within_ms: float) -> float:
    """The highest mean level after a step in conditions, looked for at 8 times in each octave."""
    scheme = Scheme(model)
    occupancy = stationary(scheme.rates(before))
    moves = propagator(scheme.rates(at), within_ms / 2**20)
    highest = occupancy @ scheme.levels
    for count in [16] + [8] * 16:  # 2**20 of the first moves in all
        for _ in range(count):
            occupancy = occupancy @ moves
            highest = max(highest, occupancy @ scheme.levels)
        moves = moves @ moves
    return float(highest) * scheme.unblocked(at)


def clamp(
    model: str | Path | ChannelModel | type[ChannelModel],
    *,
    parameters: Mapping[str, Any] | None = None,
    **protocol: Any,
) -> Clamped:
    """Clamp a channel, as in ``clamp("bk", voltage="0 mV", calcium="10 uM")``.

    The keywords are `voltage`, `hold`, `steps`, `ramp_to`, `waveform`, `interval`, `calcium`,
    `inside`, `outside`, `ligands`, `ligand_duration`, `events`, `temperature`, `duration`,
    `time_step`, `channels` and `seed`. `parameters` are the model's own.
    """
    chosen, plan = channel_model(model, parameters or {}), Protocol(**protocol)
    steps = plan.timeline()
    steps.append(Step(plan.end_ms, plan.end_ms, len(steps)))  # only to read the final levels
    voltage_mV = np.array([plan.voltage_mV(step.start_ms) for step in steps])
    span_mV = float(voltage_mV.min()), float(voltage_mV.max())
    gating, read = senses(chosen, span_mV), senses(chosen, span_mV, law=True)
    for place, name in plan.stated():
        if (place, name) not in read:
            reads = ", ".join(f"{p}['{n}']" for p, n in read) or "no concentration"
            text = f"{chosen.name} does not read {place}['{name}']; it reads {reads}"
            warnings.warn(text, stacklevel=2)
    if plan.events and not (isinstance(chosen, MeanFieldChannel) and chosen.trigger()):
        raise InputError(f"{chosen.name} takes no events; remove them, or apply a ligand instead")
    flows: list[Mapping[str, float]] = []
    expected: Array | None
    if isinstance(chosen, MeanFieldChannel):
        expected = _integrated(chosen, plan, steps, flows)
        records = expected[None]
    elif isinstance(chosen, MarkovChannel) and type(chosen).advance is ChannelModel.advance:
        records, expected = _together(Scheme(chosen), plan, steps)
    else:
        records, expected = _one_by_one(chosen, plan, steps)
    if chosen.current_unit and not flows:
        for step, level in zip(
            steps, records.mean(axis=0) if expected is None else expected, strict=True
        ):
            fully = checked_currents(chosen, plan.at(step.start_ms))
            flows.append({ion: level * each for ion, each in fully.items()})
    currents = {
        ion: np.array([flow.get(ion, 0.0) for flow in flows]) for ion in chosen.permeant if flows
    }
    time_ms = np.array([step.start_ms for step in steps])
    at, before = plan.at(0.0), plan.before()
    return Clamped(chosen, at, time_ms, voltage_mV, records, expected, gating, before, currents)


def _integrated(
    model: MeanFieldChannel, plan: Protocol, steps: list[Step], flows: list[Mapping[str, float]]
) -> Array:
    """Its levels. Its currents go into `flows`."""
    channel, levels = Integrated(model, plan.before()), np.empty(len(steps))
    for step in steps:
        level = levels[step.index] = channel.level(step, at := plan.at(step.start_ms))
        if model.current_unit:
            flows.append({ion: level * each for ion, each in channel.open_current(at).items()})
        if step.duration_ms:
            events = {model.trigger() or "": plan.events_ms(step)}
            channel.advance(step, plan.at(step.middle_ms), events)
    return levels


def _together(scheme: Scheme, plan: Protocol, steps: list[Step]) -> tuple[Array, Array | None]:
    """Channels with no state of their own share each step's exponential."""
    random = np.random.default_rng(plan.seed)
    occupancy = stationary(scheme.rates(plan.before()))
    states = random.choice(len(occupancy), plan.channels, p=occupancy)
    records, expected = np.empty((plan.channels, len(steps))), np.empty(len(steps))
    for step in steps:
        levels = scheme.levels * scheme.unblocked(plan.at(step.start_ms))
        records[:, step.index], expected[step.index] = levels[states], occupancy @ levels
        moves = propagator(scheme.rates(plan.at(step.middle_ms)), step.duration_ms)
        occupancy = occupancy @ moves
        passed = moves.cumsum(axis=1)[states, :-1] <= random.random((plan.channels, 1))
        states = passed.sum(axis=1)
    return records, expected


def _one_by_one(
    model: ChannelModel, plan: Protocol, steps: list[Step]
) -> tuple[Array, Array | None]:
    channels = [Channel(model, str(n), plan.seed, plan.before()) for n in range(plan.channels)]
    if markov := isinstance(model, MarkovChannel):
        channels.append(Channel(model, "mean", plan.seed, plan.before(), mean_field=True))
    levels = np.empty((len(channels), len(steps)))
    for step in steps:
        start, middle = plan.at(step.start_ms), plan.at(step.middle_ms)
        if markov or not step.duration_ms:
            levels[:, step.index] = [channel.level(step, start) for channel in channels]
        if step.duration_ms:
            means = [channel.advance(step, middle) for channel in channels]
            if not markov:  # without states there is no level at an instant
                levels[:, step.index] = means
    return levels[: plan.channels], levels[-1] if markov else None
