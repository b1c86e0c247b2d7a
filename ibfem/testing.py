"""One call that checks a channel model. It needs no field solver."""

import json
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.csgraph import breadth_first_order
from scipy.stats import binom

from ibfem.errors import PluginError
from ibfem.mechanisms import Channel, ChannelModel, Conditions, MarkovChannel, Step, live
from ibfem.mechanisms.gating import lint
from ibfem.mechanisms.gating.master import propagator, stationary, time_constants_ms
from ibfem.mechanisms.gating.scheme import Scheme
from ibfem.mechanisms.gating.senses import Sense, senses, with_amount
from ibfem.scenario.entries import channel_model

__all__ = ["ModelWarning", "check_channel"]

_SAMPLES = 500
_FALSE_ALARM = 1e-9


class ModelWarning(UserWarning):
    """A model works, but breaks detailed balance or looks like a slip in units."""


def check_channel(
    model: str | Path | ChannelModel | type[ChannelModel], /, **parameters: Any
) -> None:
    """Raise `PluginError` if the model is unsound, and warn with `ModelWarning` if it is odd.

    `model` is a class, an instance, a name or a file; keywords are its parameters.
    """
    chosen = channel_model(model, parameters)
    read = senses(chosen, tuple(lint.VOLTAGES_MV[::4]))
    low, high = lint.spanning(read, -80.0, 1), lint.spanning(read, 0.0, -3)
    if isinstance(chosen, MarkovChannel):
        scheme = Scheme(chosen.model_copy(deep=True))
        _check_rates(scheme, read)
        if type(chosen).advance is ChannelModel.advance:  # else its rates depend on its past
            _check_sampler(scheme, low, high)
        for doubt in _doubts(scheme, high, read):
            warnings.warn(f"{chosen.name}: {doubt}", ModelWarning, stacklevel=2)
        _check_resume(chosen, low, high, mean_field=True)
    else:
        channel = live(chosen, "check", 0, low)
        for n, at in enumerate(_physiological(read)):
            _levels(channel, [at], n)
    _check_resume(chosen, low, high, mean_field=False)


def _physiological(read: list[Sense]) -> Iterator[Conditions]:
    """Every whole millivolt, since that is where formulas tend to reach 0 / 0."""
    for voltage_mV in range(-120, 81):
        yield lint.spanning(read, float(voltage_mV), -3)
    for voltage, rank, kelvin in product(lint.VOLTAGES_MV[::2], range(6), (293.15, 310.0)):
        yield replace(lint.spanning(read, voltage, rank), temperature_K=kelvin)
    for sense, voltage, ends in product(read, (-80.0, 0.0), ((0, -1), (-1, 0))):
        others = lint.spanning(read, voltage, ends[0])
        yield with_amount(others, sense, lint.amounts_uM(sense)[ends[1]])


def _check_rates(scheme: Scheme, read: list[Sense]) -> None:
    name, states = scheme.model.name, scheme.states
    possible = np.zeros((len(states), len(states)), bool)
    for at in _physiological(read):
        rates = scheme.rates(at)
        scheme.unblocked(at)
        possible |= rates > 0
        if not np.array_equal(rates, scheme.rates(at)):
            raise PluginError(
                f"{name}: two calls at {at} gave different rates; keep any state in advance()"
            )
    for graph, verb in (possible, "be reached from"), (possible.T, "lead back to"):
        reached = breadth_first_order(graph, 0, return_predecessors=False)
        if lost := [state for n, state in enumerate(states) if n not in reached]:
            raise PluginError(
                f"{name}: {', '.join(lost)} can never {verb} {states[0]}; "
                "add the missing transition, or remove the state"
            )


def _check_sampler(scheme: Scheme, before: Conditions, after: Conditions) -> None:
    """After a jump in conditions, each state's count must be binomial about the master equation."""
    rates, start = scheme.rates(after), stationary(scheme.rates(before))
    taus = time_constants_ms(rates) or [1.0]
    edges = [0.0, *sorted({taus[-1] / 2, float(np.median(taus)), 2 * taus[0]})]
    channels = [Channel(scheme.model, f"check{n}", 0, before) for n in range(_SAMPLES)]
    mean_field = Channel(scheme.model, "check", 0, before, mean_field=True)
    for step in map(Step, edges, edges[1:], range(3)):
        sampled = np.mean([channel.advance(step, after) for channel in channels])
        counts = Counter(channel.state for channel in channels)
        expected = np.minimum(start @ propagator(rates, step.end_ms), 1.0)
        for state, share in zip(scheme.states, expected, strict=True):
            count = counts[state]
            tail = min(binom.cdf(count, _SAMPLES, share), binom.sf(count - 1, _SAMPLES, share))
            if tail < _FALSE_ALARM:
                raise PluginError(
                    f"{scheme.model.name}: {count} of {_SAMPLES} channels are in {state} after "
                    f"{step.end_ms:.3g} ms, where the master equation has {share * _SAMPLES:.1f}; "
                    "make the rates a function of the conditions alone"
                )
        level = mean_field.advance(step, after)
        if 2 * np.exp(-2 * _SAMPLES * (sampled - level) ** 2) < _FALSE_ALARM:  # Hoeffding's bound
            raise PluginError(
                f"{scheme.model.name}: {_SAMPLES} channels have a mean level of {sampled:.3g} up "
                f"to {step.end_ms:.3g} ms, where the master equation has {level:.3g}; make the "
                "rates and the block functions of the conditions alone"
            )


def _doubts(scheme: Scheme, typical: Conditions, read: list[Sense]) -> Iterator[str]:
    for voltage_mV in 0.0, -80.0, 40.0:
        rates = scheme.rates(replace(typical, voltage_mV=voltage_mV))
        if loop := lint.unbalanced_loop(scheme.states, rates):
            yield f"detailed balance is broken at {voltage_mV:g} mV: {loop}"
            break
    yield from lint.unit_slips(scheme, typical, read)


def _levels(channel: Channel, conditions: list[Conditions], first: int) -> list[tuple[float, str]]:
    seen = []
    for index, at in enumerate(conditions, first):
        step = Step(0.1 * index, 0.1 * (index + 1), index)
        seen.append((channel.advance(step, at), channel.state))
    return seen


def _check_resume(model: ChannelModel, low: Conditions, high: Conditions, mean_field: bool) -> None:
    course = ([high] * 30 + [low] * 20) * 4
    for cut in 17, 40, 111:
        unbroken, resumed = (live(model, "check", cut, low, mean_field) for _ in range(2))
        _levels(unbroken, course[:cut], 0)
        resumed.restore(json.loads(json.dumps(unbroken.save())))
        if _levels(unbroken, course[cut:], cut) != _levels(resumed, course[cut:], cut):
            raise PluginError(
                f"{model.name}: a restored channel does not go on as the saved one does. "
                "save_state() and restore_state() must cover all that changes, and random "
                "numbers must come from the generator that advance() is given"
            )
