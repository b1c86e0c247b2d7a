"""A reticulum and a resolved bath with every kind of channel: on two ranks, by UFL, and resumed."""

import numpy as np
import pytest
from helpers.solving import assert_conserved, cli, scenario_of

import ibfem

pytestmark = pytest.mark.solver

SCENARIO = """
base = "mammalian"
domain = { dimension = 2, cell_size = "40 nm", bath = "resolved", size = "0.64 um" }
membrane = { shape = "circle", diameter = "0.4 um" }
time.end = "0.2 ms"
output = { report = false, fields_every = "never" }
stimuli = [{ protocol = "current_injection", current = "1 pA" }]
channels = [
  { model = "leak", name = "ca", species = "Ca", angle = "0 deg", current = "-0.5 pA" },
  { model = "leak", name = "na", species = "Na", angle = "90 deg", conductance = "10 pS" },
  { model = "ryr", membrane = "er", count = 2 },
  { model = "leak", species = "K", membrane = "er", spread = true, conductance = "1 nS", reversal = "nernst" },
]

[[other_membranes]]
name = "er"
within = "membrane"
diameter = "0.3 um"
inside = { Ca = "0.5 mM" }
"""  # noqa: E501


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nested")
    (folder / "s.toml").write_text(SCENARIO)
    return ibfem.simulate(folder / "s.toml", folder / "run")


def assert_alike(one, other):
    for unit, limit in ("_mV", {"atol": 0.05}), ("_uM", {"rtol": 5e-3}), ("_pA", {"atol": 0.01}):
        ours, theirs = (each.traces.filter(regex=f"{unit}$") for each in (one, other))
        np.testing.assert_allclose(theirs, ours, **{"rtol": 2e-3, **limit})
    assert_conserved(other.record)


def test_calcium_from_outside_releases_the_stores(serial):
    assert serial.record["solver"]["failed_attempts"] == 0
    assert serial.traces["er_Ca_inside_uM"].iloc[-1] < 490


def test_dolfinx_assembles_the_same_run(serial, run):
    assert_alike(serial, run(scenario_of(serial, {"solver.assembly": "ufl"})))


def test_it_extends_to_the_same_bytes(serial, run):
    short = run(scenario_of(serial, {"time.end": "0.125 ms"}))
    resumed = ibfem.simulate(scenario_of(serial, {}), short.folder, resume=True)
    for name in "traces.csv", "events.csv":
        assert (resumed.folder / name).read_bytes() == (serial.folder / name).read_bytes()


@pytest.mark.mpi
@pytest.mark.slow
def test_two_ranks_change_nothing(serial, tmp_path):
    cli("run", serial.folder.parent / "s.toml", "--out", tmp_path, ranks=2)
    assert_alike(serial, ibfem.load_run(tmp_path))
