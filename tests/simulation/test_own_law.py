"""Channels with a current law of their own, and mean-field synapses, in a thin membrane."""

from math import exp

import numpy as np
import pytest
from helpers.solving import assert_conserved, clamp, spine, thin

import ibfem

pytestmark = pytest.mark.solver


class Cubic(ibfem.GatedChannel):
    name, permeant, current_unit = "cubic", {"K": 1.0}, "pA/um^2"

    def open_current(self, at):
        return {"K": ((at.voltage_mV + 60) / 50) ** 3}


class Synapse(ibfem.MeanFieldChannel):
    name, permeant, current_unit = "synapse", {"Na": 1.0, "K": 1.0}, "pA"

    def at_rest(self, at):
        return [0.0]

    def evolve(self, state, duration_ms, at):
        return [state[0] * exp(-duration_ms / 0.1)]

    def openness(self, state, at):
        return state[0]

    def trigger(self):
        return "glutamate"

    def receive(self, state, at):
        return [state[0] + 1]

    def open_current(self, at):
        return {"Na": 0.01 * (at.voltage_mV - 60), "K": 0.005 * (at.voltage_mV + 90)}


def test_own_laws_pass_what_they_say_and_events_keep_their_times(run):
    events = {"protocol": "events", "times": ["0.013 ms", "0.06 ms"]}
    channels = [{"model": Cubic, "spread": True}, {"model": Synapse, "angle": "0 deg"}]
    settings = {"channels": channels, "stimuli": [clamp(20), events], "time.end": "0.15 ms"}
    done = run(thin(settings))
    traces, area = done.traces, done.record["measured"]["membrane_area_um2"]
    cubic = area * ((traces["cubic_v_mV"] + 60) / 50) ** 3
    np.testing.assert_allclose(traces["cubic_K_pA"][1:], cubic[1:], rtol=1e-4)
    time = traces["time_ms"].to_numpy()
    dose = sum(0.1 * -np.expm1(-np.maximum(time - t, 0) / 0.1) for t in (0.013, 0.06))
    level = np.diff(dose) / np.diff(time)
    assert level.max() > 1
    np.testing.assert_allclose(traces["synapse_open"][1:], level, rtol=1e-5)
    mV = traces["synapse_v_mV"][1:]
    np.testing.assert_allclose(traces["synapse_Na_pA"][1:], 0.01 * (mV - 60) * level, rtol=1e-4)
    np.testing.assert_allclose(traces["synapse_K_pA"][1:], 0.005 * (mV + 90) * level, rtol=1e-4)
    passed = traces["cubic_K_pA"] + traces["synapse_K_pA"]
    np.testing.assert_allclose(traces["K_current_pA"][1:], passed[1:], rtol=1e-6)
    assert_conserved(done.record)


def test_an_own_law_sets_the_rest():
    leak = {"model": "leak", "species": "Na", "angle": "0 deg", "current": "-1 pA"}
    channels = [{"model": Cubic, "spread": True}, leak]
    facts = ibfem.check(thin({"channels": channels, "time.initial": "rest"}))
    expected = -60 + 50 * facts["membrane_area_um2"] ** (-1 / 3)
    assert facts["resting_potential_mV"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": Cubic}, "per area; add spread = true"),
        ({"model": Synapse, "mean_field": False}, "cannot be sampled"),
        ({"model": Synapse, "species": ["Na", "Ca"]}, "name one species"),
    ],
)
def test_what_an_own_law_cannot_do_is_refused(keys, message):
    with pytest.raises(ibfem.InputError, match=message):
        ibfem.check(thin({"channels": [{"angle": "0 deg", **keys}]}))


def test_a_synapse_without_events_is_pointed_out():
    settings = {"channels": [{"model": Synapse, "angle": "0 deg"}]}
    (said,) = ibfem.check(thin(settings))["warnings"]
    assert "waits for events of glutamate" in said
    assert not ibfem.check(thin(settings | {"stimuli": [{"protocol": "glutamate"}]}))["warnings"]


def test_the_barrier_refuses_events():
    with pytest.raises(ibfem.InputError, match="add up without limit"):
        ibfem.check(spine(channels=[{"model": Synapse, "angle": "0 deg"}]))
