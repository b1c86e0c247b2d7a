"""A thin membrane's bath with nodes of its own, against closed forms and the stirred one."""

from math import pi

import numpy as np
import pytest
from helpers.solving import KT_MV, assert_conserved, thin

import ibfem

pytestmark = pytest.mark.solver

FARADAY = 96.485
"""In pA ms for each mM um³."""


def resolved(settings):
    return thin({"domain.dimension": 2, "domain.bath": "resolved"} | settings)


def leak(species, **keys):
    return {"model": "leak", "name": species.lower(), "species": species, **keys}


CHANNELS = [
    leak("Na", angle="0 deg", conductance="20 pS"),
    leak("K", spread=True, conductance="30 pS", reversal="nernst"),
    leak("Ca", angle="90 deg", current="-0.05 pA"),
]


@pytest.fixture(scope="module")
def stirred(tmp_path_factory):
    scenario = thin({"domain.dimension": 2, "channels": CHANNELS})
    return ibfem.simulate(scenario, tmp_path_factory.mktemp("stirred") / "run").traces


@pytest.mark.parametrize("sides", ["periodic", "held"])
def test_a_wide_bath_agrees_with_the_stirred_one(run, stirred, sides):
    wide = {"domain.size": "4 um", "domain.grading": 1.4, "domain.sides": sides}
    result = run(resolved({"channels": CHANNELS} | wide))
    assert np.ptp(stirred["v_bulk_mV"]) > 30
    np.testing.assert_allclose(result.traces["v_bulk_mV"], stirred["v_bulk_mV"], atol=0.1)
    for column in "Ca_inside_uM", "Na_current_pA", "K_current_pA", "Ca_current_pA":
        np.testing.assert_allclose(result.traces[column], stirred[column], rtol=0.005)
    assert_conserved(result.record)


def test_a_periodic_box_keeps_every_species_and_its_charge(run):
    """Summed from the traces, so by other code than the solver's own account."""
    er = {"name": "er", "within": "membrane", "diameter": "0.2 um", "inside": {"Ca": "1 mM"}}
    release = leak("Ca", name="release", membrane="er", angle="0 deg", conductance="1 pS")
    settings = {"channels": [*CHANNELS, release], "other_membranes": [er], "domain.size": "0.6 um"}
    settings["stimuli"] = [{"protocol": "current_injection", "current": "1 pA"}]
    result = run(resolved(settings))
    volumes_um3 = np.array([0.03 * pi, 0.01 * pi, 0.36 - 0.04 * pi])
    change = result.traces.iloc[-1] - result.traces.iloc[0]
    charges = np.zeros(3)
    for ion, valence in {"Ca": 2, "Na": 1, "K": 1}.items():
        moved = change[[f"{part}{ion}_inside_uM" for part in ("", "er_", "bath_")]] * volumes_um3
        assert abs(moved.sum()) < 1e-3 * abs(moved).max()
        charges += valence * FARADAY * moved.to_numpy() / 1e3
    across_mV = [change["v_bulk_mV"], change["er_v_bulk_mV"] - change["v_bulk_mV"]]
    stored = 0.01 * pi * np.array([0.4, 0.2]) * across_mV
    np.testing.assert_allclose([-charges[2], charges[1]], stored, rtol=0.005)
    assert abs(change["bath_v_bulk_mV"]) < 0.01
    assert_conserved(result.record)


def test_a_periodic_box_has_no_sides(run):
    """With the cell moved, its potassium reaches the probe through the side of the box."""

    def gain_uM(centre_um, probe_um):
        settings = {"domain.size": "1.6 um", "membrane.centre": [f"{centre_um} um", "0 um"]}
        settings["channels"] = [leak("K", spread=True, current="1 pA")]
        settings["probes"] = [{"name": "p", "point": [f"{probe_um} um", "0 um"]}]
        return run(resolved(settings | {"time.end": "0.1 ms"})).traces["p_K_uM"].iloc[-1] - 4000

    assert gain_uM(0.4, -0.6) == pytest.approx(gain_uM(0, 0.6), rel=0.01)


def in_a_grounded_box(x_um, dimension, side_um=1.2):
    """The potential of a unit source at its centre, along an axis, as a Fourier series."""
    odd = np.arange(1, 100, 2)
    k = pi / side_um * (odd if dimension == 2 else np.hypot.outer(odd, odd))
    along = np.sinh(k * (side_um / 2 - x_um)) / (2 * k * np.cosh(k * side_um / 2))
    return (2 / side_um) ** (dimension - 1) * along.sum()


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_potential_round_a_small_source_is_that_of_a_point(run, dimension):
    """Ions that diffuse alike make no junction potential."""
    near, far = 0.15, 0.3
    settings = {f"species.{ion}.diffusion": "1 um^2/ms" for ion in ("Na", "Ca")}
    settings |= {"domain.dimension": dimension, "domain.size": "1.2 um", "domain.sides": "held"}
    settings |= {"membrane.diameter": "0.1 um", "time.end": "0.05 ms"}
    settings["channels"] = [leak("K", spread=True, current="1 pA")]
    settings["stimuli"] = [{"protocol": "current_injection", "current": "1 pA"}]
    settings["probes"] = [
        {"name": f"p{k}", "point": [f"{r} um", "0 um", "0 um"][:dimension]}
        for k, r in enumerate([near, -near, far, -far])
    ]
    last = run(resolved(settings)).traces.iloc[-1]
    pA_per_mV_um = FARADAY / KT_MV * (4 * 2 + 145 + 4 + 110)
    spreading = in_a_grounded_box(near, dimension) - in_a_grounded_box(far, dimension)
    drop_mV = last.filter(regex=r"^p\d_v_mV") @ np.array([0.5, 0.5, -0.5, -0.5])
    assert drop_mV == pytest.approx(spreading / pA_per_mV_um, rel=0.005 if dimension == 2 else 0.02)


def test_a_cleft_narrower_than_a_cell_is_depleted_as_diffusion_along_it_has_it(run, tmp_path):
    """A wall of the cleft takes calcium evenly, so the steady profile is a parabola."""
    path, gap_um = tmp_path / "slab.csv", 0.02
    path.write_text("-0.5,0\n0.5,0\n0.5,0.2\n-0.5,0.2\n")
    slab = {"shape": "file", "path": str(path), "units": "um"}
    wall = {"corners": [["-0.499 um", "0.19 um"], ["0.499 um", "0.21 um"]]}
    settings = {f"membrane.{key}": value for key, value in slab.items()}
    settings |= {
        "membrane.regions.wall": wall,
        "other_membranes": [{"name": "bouton", "centre": ["0 um", f"{0.2 + gap_um} um"], **slab}],
        "channels": [leak("Ca", spread=True, region="wall", current="-1 pA")],
        "stimuli": [{"protocol": "voltage_clamp", "voltage": "-70 mV"}],
        "probes": [{"name": f"at{x}", "point": [f"{x} nm", "0.21 um"]} for x in (0, 300)],
        "time": {"step": "0.5 ms", "end": "5 ms"},
        "domain.sides": "held",
    }
    last = run(resolved(settings)).traces.iloc[-1]
    expected_uM = 1e3 / (2 * FARADAY) * 0.3**2 / (2 * 0.22 * gap_um)
    assert last["at300_Ca_uM"] - last["at0_Ca_uM"] == pytest.approx(expected_uM, rel=0.03)
