"""The fields as DOLFINx functions: integrals of them, and setting them."""

import numpy as np
import pytest
from helpers.solving import spine, thin

import ibfem

pytestmark = pytest.mark.solver
ufl = pytest.importorskip("ufl")

NESTED = {
    "domain.bath": "resolved",
    "membrane.regions": {
        "left": {"corners": [["-1 um", "-1 um", "-1 um"], ["0.01 um", "1 um", "1 um"]]}
    },
    "other_membranes": [{"name": "er", "within": "membrane", "diameter": "0.17 um"}],
    "time.initial": "-70 mV",
}


@pytest.fixture(scope="module")
def opened():
    with ibfem.Simulation(thin(NESTED)) as sim:
        yield sim, sim.save()


@pytest.fixture
def sim(opened):
    opened[0].restore(opened[1])
    return opened[0]


def test_integrals_are_over_the_true_volumes_where_boxes_hold_two_nodes(sim):
    from dolfinx import fem

    assert "symbols" not in vars(sim._session.loop.fields)
    sodium, ball = sim.function("Na_mM"), np.pi / 6
    assert isinstance(sodium, fem.Function) and sodium.function_space.mesh is sim.mesh
    assert sim.mesh.ufl_cell() == ufl.hexahedron
    cytosol = ball * (0.4**3 - 0.17**3)
    assert fem.assemble_scalar(fem.form(sodium * sim.dx)) == pytest.approx(10 * cytosol, rel=0.01)
    assert sim.integrate(1.0, "er") == pytest.approx(ball * 0.17**3, rel=0.02)
    cut = np.pi * 0.01 * (0.2**2 - 0.085**2)
    assert sim.integrate(1.0, "left") == pytest.approx(cytosol / 2 + cut, rel=0.01)
    assert sim.integrate(sodium, "bath") / sim.integrate(1.0, "bath") == pytest.approx(145)


def test_a_set_concentration_leaves_the_potential_and_the_audit_whole(sim):
    volume, bath = sim.integrate(1.0), sim.integrate("K_mM", "bath")
    sim.set_field("Na_mM", lambda x: 20 + 50 * x[0])
    sim.set_field("Ca_mM", "5 uM", region="left")
    potassium = sim.function("K_mM")
    potassium.x.array[:] *= 1.1
    sim.set_field("K_mM", potassium, counter_ion="Cl")
    assert sim.readings["Na_inside_uM"] == pytest.approx(2e4, rel=1e-3)
    sim.advance("0.1 ms")
    assert sim.readings["v_bulk_mV"] == pytest.approx(-70, abs=0.3)
    means = [sim.integrate(f"{name}_mM") / volume for name in ("Na", "K", "Cl")]
    assert means == pytest.approx([20, 154, 24], rel=2e-3)
    assert sim.integrate("K_mM", "bath") == pytest.approx(1.1 * bath, rel=1e-6)
    assert max(sim._session.loop.fields.audit.mass_error) < 1e-4


def test_a_set_potential_stays_on_a_sealed_membrane(sim):
    sim.set_field("potential_mV", "-40 mV")
    sim.advance("0.1 ms")
    assert sim.readings["v_bulk_mV"] == pytest.approx(-40, abs=0.3)


def test_bad_values_are_refused_and_change_nothing(sim):
    before = sim.readings
    for name, value, keys, text in [
        ("Na_mM", "-1 mM", {}, "not negative"),
        ("Na_mM", lambda x: np.where(x[0] > 0.1, np.nan, 1), {}, "be finite"),
        ("Na_mM", lambda x: x, {}, "must return n values"),
        ("Na_mM", np.ones(5), {}, "not ndarray"),
        ("Na_mM", "5 mV", {}, "mM"),
        ("Na_mM", 2e4, {}, "check its unit"),
        ("Na", 1, {}, "the nearest is 'Na_mM'"),
        ("Na_mM", 1, {"region": "lft"}, "the nearest is 'left'"),
        ("K_mM", 1, {"counter_ion": "Cl"}, "leave some Cl"),
        ("K_mM", 1, {"counter_ion": "K"}, "another ion"),
        ("potential_mV", "1 V", {}, "within 500 mV"),
    ]:
        with pytest.raises(ibfem.InputError, match=text):
            sim.set_field(name, value, **keys)
    assert not sim._session.changes
    sim.step()
    assert sim.readings == pytest.approx(before | {"time_ms": sim.time_ms}, rel=1e-4, abs=1e-4)


def test_a_barrier_keeps_set_ions_out_of_its_membrane(tmp_path):
    scenario = spine(time={"initial": "-60 mV"}, output={"fields_every": "0.3 ms"})
    with ibfem.Simulation(scenario, tmp_path) as sim:
        start = sim.save()
        sim.step()
        untouched_mV = sim.readings["v_bulk_mV"]
        sim.restore(start)
        sim.set_field("K_mM", "100 mM")  # as it is, so its double layer must stay
        sim.step()
        assert sim.readings["v_bulk_mV"] == pytest.approx(untouched_mV, abs=0.02)
        sim.restore(start)
        sim.set_field("Na_mM", "30 mM")
        calcium = sim.function("Ca_mM")
        calcium.x.array[:] = 0.01
        sim.set_field("Ca_mM", calcium)
        with pytest.raises(ibfem.InputError, match="add a voltage_clamp"):
            sim.set_field("potential_mV", 0)
        sim.step()
        assert sim.readings["v_bulk_mV"] == pytest.approx(untouched_mV, abs=0.5)  # not volts
        sim.advance("0.27 ms")
        assert sim.readings["Na_inside_uM"] == pytest.approx(3e4, rel=0.01)
        assert sim.readings["Ca_inside_uM"] == pytest.approx(10, rel=0.01)
    run = ibfem.load_run(tmp_path)
    assert run.field("Na_mM", 0)[32, 32] == pytest.approx(30)
    assert [each["change"] for each in run.record["changed_by_hand"]] == ["set Na_mM", "set Ca_mM"]
    assert max(run.record["mass_error"].values()) < 1e-4
