"""Membranes within membranes, and the resolved bath, against closed forms."""

from math import log, pi

import numpy as np
import pytest
from helpers.solving import KT_MV, assert_conserved, thin
from scipy.optimize import brentq
from scipy.special import exprel, j0, j1, y0, y1

pytestmark = pytest.mark.solver

FARADAY = 96.485
"""In pA ms for each mM um³."""
VOLUMES_UM3, AREAS_UM2 = np.array([0.03, 0.01]) * pi, np.array([0.4, 0.2]) * pi
"""Of the cytosol and the reticulum in `nested`, in 2D."""


def nested(settings, **er):
    er = {"name": "er", "within": "membrane", "diameter": "0.2 um", **er}
    return thin({"domain.dimension": 2, "other_membranes": [er]} | settings)


def leak(species, **keys):
    return {"model": "leak", "name": species.lower(), "species": species, "membrane": "er", **keys}


def inject(pA, **keys):
    return {"protocol": "current_injection", "current": f"{pA} pA", **keys}


@pytest.mark.parametrize("dimension, bath", [(2, "stirred"), (2, "resolved"), (3, "stirred")])
def test_concentric_membranes_are_capacitors_in_series(run, dimension, bath):
    settings = {"domain.dimension": dimension, "domain.bath": bath}
    settings["stimuli"] = [inject(0.1, region="er")]
    result = run(nested(settings, capacitance="0.5 uF/cm^2", voltage="10 mV"))
    areas_um2 = AREAS_UM2 if dimension == 2 else pi * np.array([0.4, 0.2]) ** 2
    outer_mV, inner_mV = 0.1 * 0.25 / (areas_um2 * [0.01, 0.005])
    first, last = result.traces.iloc[0], result.traces.iloc[-1]
    assert (first["v_bulk_mV"], first["er_v_bulk_mV"]) == pytest.approx((-70, -80))
    assert last["v_bulk_mV"] + 70 == pytest.approx(outer_mV, rel=0.003)
    assert last["er_v_bulk_mV"] + 80 == pytest.approx(outer_mV + inner_mV, rel=0.003)
    assert_conserved(result.record)


@pytest.mark.parametrize("law", [{"permeability": "1 um/ms"}, {"conductance": "1 S/cm^2"}])
def test_calcium_leaves_a_store_until_its_charge_makes_the_nernst_potential(run, law):
    law = law | ({"reversal": "nernst"} if "conductance" in law else {})
    settings = {"channels": [leak("Ca", spread=True, **law)], "time.end": "1 ms"}
    last = run(nested(settings, inside={"Ca": "0.5 mM"})).traces.iloc[-1]

    def state(moved):
        cytosol, lumen = np.array([5e-5, 0.5]) + [moved, -moved] / VOLUMES_UM3
        return cytosol, lumen, 2 * FARADAY * moved / (0.01 * AREAS_UM2[1])

    def imbalance(moved):
        cytosol, lumen, mV = state(moved)
        return mV - KT_MV / 2 * log(lumen / cytosol)

    cytosol, lumen, mV = state(brentq(imbalance, 0, 0.01))
    assert last["ca_v_mV"] == pytest.approx(mV, rel=0.01)
    assert last["Ca_inside_uM"] == pytest.approx(1e3 * cytosol, rel=0.01)
    assert 500 - last["er_Ca_inside_uM"] == pytest.approx(500 - 1e3 * lumen, rel=0.01)
    assert last["v_bulk_mV"] == pytest.approx(-70, abs=0.05)
    assert last["Ca_current_pA"] == 0


def test_salt_spreads_between_two_compartments_to_donnans_equilibrium(run):
    channels = [leak(ion, spread=True, permeability="1 um/ms") for ion in ("K", "Cl")]
    settings = {"channels": channels, "time.end": "2 ms", "time.step": "50 us"}
    result = run(nested(settings, inside={"K": "100 mM", "Cl": "100 mM"}))
    last = result.traces.iloc[-1]

    def state(moved):
        return np.array([[140, 100], [10, 100]]) + [moved, -moved] / VOLUMES_UM3

    potassium, chloride = state(brentq(lambda x: np.diff(state(x).prod(axis=0))[0], 0, 3))
    for name, mM in ("K", potassium), ("Cl", chloride):
        found = last[[f"{name}_inside_uM", f"er_{name}_inside_uM"]].to_numpy(float)
        np.testing.assert_allclose(found, 1e3 * mM, rtol=0.002)
    assert last["k_v_mV"] == pytest.approx(KT_MV * log(potassium[1] / potassium[0]), rel=0.003)
    assert_conserved(result.record)


def test_a_lumen_rests_at_its_own_potential_and_a_reservoir_holds_its_own_calcium(run):
    channels = [leak("K", spread=True, conductance="1 nS"), leak("Ca", current="-0.1 pA", count=1)]
    settings = {"channels": channels, "reservoirs": [{"region": "all", "membrane": "er"}]}
    traces = run(nested(settings, inside={"K": "70 mM", "Ca": "1 mM"}, voltage="rest")).traces
    assert traces["k_v_mV"][0] == pytest.approx(KT_MV * log(70 / 140) + 0.1, abs=0.05)
    assert np.ptp(traces["k_v_mV"]) < 0.05
    assert traces["er_Ca_inside_uM"].iloc[-1] == pytest.approx(1000, rel=1e-4)
    assert traces["Ca_supplied_amol"].iloc[-1] == pytest.approx(0.025 / (2 * FARADAY), rel=0.01)


def leak_rate_error(run, cell_nm, step_us):
    """Of the slowest mode by which a neutral solute leaves a cylinder for the one around it."""
    diffusion, permeability, a, b = 0.1, 0.2, 0.1, 0.2

    def mismatch(k):
        value = j0(k * a) * y1(k * b) - y0(k * a) * j1(k * b)
        slope = j1(k * a) * y1(k * b) - y1(k * a) * j1(k * b)
        return diffusion * k * j1(k * a) * slope - permeability * (
            j0(k * a) * slope - value * j1(k * a)
        )

    settings = {
        "species.dye": {"valence": 0, "diffusion": f"{diffusion} um^2/ms", "inside": "1 mM"},
        "channels": [leak("dye", spread=True, permeability=f"{permeability} um/ms")],
        "domain.cell_size": f"{cell_nm} nm",
        "time": {"step": f"{step_us} us", "end": "0.2 ms"},
        "solver.tolerance": 1e-5,
    }
    traces = run(nested(settings, inside={"dye": "2 mM"})).traces
    excess = (traces["er_dye_inside_uM"] - traces["dye_inside_uM"]).to_numpy()
    stepped = (excess[-2] / excess[-1] - 1) / (step_us / 1e3)  # backward Euler's own rate
    exact = diffusion * brentq(mismatch, 2, 12) ** 2
    return stepped / exact - 1, log(excess[-2] / excess[-1]) / (step_us / 1e3) / exact - 1


def test_exchange_between_cylinders_converges_in_the_cell_and_in_the_step(run):
    (coarse, long), (fine, short) = leak_rate_error(run, 50, 20), leak_rate_error(run, 12.5, 10)
    assert abs(fine) < abs(coarse) / 3 and abs(fine) < 0.01
    assert (long - coarse) / (short - fine) == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("place", [{"spread": True}, {"angle": "0 deg"}])
def test_release_is_inward_and_what_the_store_loses_the_cytosol_gains(run, place):
    ohmic = {"conductance": "0.1 pS", "reversal": "100 mV"}
    channels = [
        leak("Ca", name="fixed", current="-0.02 pA", **place),
        leak("Ca", name="ohmic", **ohmic, **place),
        leak("Ca", name="ghk", permeability="1e-4 um^3/ms", **place),
    ]
    result = run(nested({"channels": channels}, inside={"Ca": "2 mM"}, voltage="-20 mV"))
    traces, last = result.traces, result.traces.iloc[-1]
    assert last["fixed_Ca_pA"] == pytest.approx(-0.02)
    assert last["ohmic_Ca_pA"] == pytest.approx(1e-4 * (last["ohmic_v_mV"] - 100), rel=1e-3)
    flux_mM = -1e-3 * last["ghk_Ca_outside_uM"] / exprel(2 * last["ghk_v_mV"] / KT_MV)
    assert last["ghk_Ca_pA"] == pytest.approx(2 * FARADAY * 1e-4 * flux_mM, rel=0.01)

    charge = -0.025 * traces.filter(regex="_Ca_pA$")[1:].sum().sum()
    changes = (last - traces.iloc[0])[["Ca_inside_uM", "er_Ca_inside_uM"]] * VOLUMES_UM3
    np.testing.assert_allclose(changes, np.array([1e3, -1e3]) * charge / (2 * FARADAY), rtol=0.002)
    assert last["fixed_v_mV"] + 20 == pytest.approx(charge / (0.01 * AREAS_UM2[1]), rel=0.01)
    assert_conserved(result.record)


@pytest.mark.parametrize("lumen_uM", [60, 8143, 20000])
def test_serca_turns_as_its_rates_have_it_and_stalls_at_their_ratio(run, lumen_uM):
    """The source's rates per second, round x0, x1, x2, y2, y1 and y0, in 0.5 uM of calcium."""
    forward = np.array([200 * 0.5, 100 * 0.5, 0.6, 60.04, 30.02, 0.4])
    backward = np.array([83.7, 167.4, 0.097, 0.1 * lumen_uM, 0.2 * lumen_uM, 1.2e-3])
    flows = np.diag(forward) - np.roll(np.diag(backward), 1, axis=1)
    shares = np.linalg.solve(np.vstack([np.diff(flows, axis=0), np.ones(6)]), np.eye(6)[5])
    ions = 2 * 1000 * AREAS_UM2[1] * (flows[0] @ shares) * 1e-4
    settings = {"pumps": [{"model": "serca"}], "species.Ca.inside": "0.5 uM"}
    settings |= {"time": {"step": "50 us", "end": "0.1 ms"}, "solver.tolerance": 1e-8}
    traces = run(nested(settings, inside={"Ca": f"{lumen_uM} uM"})).traces
    charged_mV = traces["er_v_bulk_mV"].iloc[-1] + 70
    assert 0.01 * AREAS_UM2[1] * charged_mV / 3.2044e-4 == pytest.approx(ions, rel=0.01, abs=1e-6)
    assert (abs(ions) < 1e-7) == (lumen_uM == 8143) and (traces["Ca_current_pA"] == 0).all()


def test_a_channel_in_the_reticulum_senses_the_cytosol_as_it_does_in_the_plasma_membrane(run):
    """Two pores face each other across the gap between two nearly flat membranes."""
    pores = [
        leak("Ca", name=name, membrane=name, angle="0 deg", current="-0.01 pA")
        for name in ("membrane", "er")
    ]
    probes = [{"name": "lumen", "point": ["0.99 um", "0 um"]}]
    settings = {"channels": pores, "probes": probes, "membrane.diameter": "2.4 um"}
    scenario = nested(settings | {"time.end": "0.1 ms"}, diameter="2 um", inside={"Ca": "1 mM"})
    last = run(scenario).traces.iloc[-1]
    assert last["er_Ca_uM"] == pytest.approx(last["membrane_Ca_uM"], rel=0.1)
    assert last["er_Ca_uM"] > 0.2 and 999 < last["lumen_Ca_uM"] < 1000


@pytest.mark.slow
def test_an_inner_end_keeps_its_voltage_while_the_dendrites_is_driven(run):
    tube = {"shape": "cylinder", "length": "0.2 um", "ends": "held"}
    settings = {f"membrane.{key}": value for key, value in tube.items()}
    settings |= {"domain.dimension": 3, "membrane.diameter": "0.3 um", "time.end": "0.1 ms"}
    settings["stimuli"] = [{"protocol": "voltage_clamp", "end": "all", "voltage": "0 mV"}]
    last = run(nested(settings, voltage="10 mV", **tube)).traces.iloc[-1]
    assert last["er_v_bulk_mV"] == pytest.approx(-10, abs=1e-3)
    assert last["v_bulk_mV"] == pytest.approx(0, abs=0.05)  # its membrane's charge is smeared


def test_buffers_keep_to_their_compartment_and_region(run):
    rates = {"model": "buffer", "on_rate": "0.01 /uM/ms", "off_rate": "5 /ms"}  # Kd 0.5 mM
    store = rates | {"label": "store", "compartment": "er", "concentration": "2 mM"}
    patch = rates | {"label": "patch", "region": "right", "concentration": "1 mM"}
    right = {"right": {"corners": [["0 um", "-1 um"], ["1 um", "1 um"]]}}
    settings = {"buffers": [store, patch], "membrane.regions": right}
    last = run(nested(settings, inside={"Ca": "0.5 mM"})).traces.iloc[-1]

    def total_uM(place, label):
        return last.filter(regex=f"^{place}{label}_.*_inside_uM").sum()

    assert last["er_store_bound_inside_uM"] == pytest.approx(1000, rel=1e-3)
    assert total_uM("", "store") == pytest.approx(0, abs=1e-6)
    assert total_uM("", "patch") == pytest.approx(500, rel=0.01)
    assert total_uM("er_", "patch") == pytest.approx(0, abs=1e-6)
