"""A large group's channels go as arrays, and do exactly what they would do one by one."""

from math import exp

import numpy as np
import pytest
from helpers.solving import clamp, thin

import ibfem
from ibfem.mechanisms.gating.cluster import Cluster
from ibfem.simulation import gating

pytestmark = pytest.mark.solver


class Awkward(ibfem.MarkovChannel):
    """It takes no arrays, senses its own pore, has a block and a law, and is at times too fast."""

    name, permeant, current_unit = "awkward", {"Ca": 1.0}, "pA"
    states, conducting = ["C", "O", "F"], {"O": 1.0, "F": 0.5}

    def rates_per_ms(self, at):
        opening = 20 * exp(at.voltage_mV / 40)
        return {("C", "O"): (opening, 5 + at.inside_uM["Ca"]), ("O", "F"): (0.2, 9000.0)}

    def unblocked(self, at):
        return 1 / (1 + at.inside_uM["Ca"] / 50)

    def open_current(self, at):
        return {"Ca": 0.002 * (at.voltage_mV - 60)}


@pytest.mark.filterwarnings("ignore:.*per second")
@pytest.mark.parametrize("pore", ["cav_cox", Awkward])
def test_the_same_seed_gives_the_same_events_and_resumes(run, monkeypatch, pore):
    channels = [
        {"model": pore, "name": "pore", "count": 16},
        {"model": "bk_cox", "beside": "pore"},
        {"model": "nmda", "count": 16},
    ]
    stimuli = [clamp(10), {"protocol": "glutamate", "concentration": "10 mM"}]
    scenario = thin({"channels": channels, "stimuli": stimuli, "time.initial": "0 mV"})
    if pore == "cav_cox":  # none is too fast, so a cluster that goes one by one has not settled
        monkeypatch.setattr(Cluster, "propose", None)
    together = run(scenario.with_settings({"time.end": "0.1 ms"}))
    together = ibfem.simulate(scenario, together.folder, resume=True)
    monkeypatch.undo()
    monkeypatch.setattr(gating, "FEWEST_TOGETHER", 10**6)
    alone = run(scenario)
    assert len(alone.events) > 50
    assert together.events.iloc[:, :-1].equals(alone.events.iloc[:, :-1])
    np.testing.assert_allclose(together.traces, alone.traces, rtol=1e-6, atol=1e-8)
