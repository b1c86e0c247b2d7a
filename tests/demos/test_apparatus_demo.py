"""The demo of release from a spine apparatus, shortened, on coarse cells."""

import pytest

from ibfem import Scenario

pytestmark = pytest.mark.solver


@pytest.mark.slow
def test_a_little_calcium_from_outside_releases_much_more(run):
    """One pore that is always open stands for the spike's."""
    demo = Scenario(base="spine_apparatus")
    pore = {"name": "cav", "model": "leak", "species": "Ca", "region": "psd", "current": "-0.3 pA"}
    short = {"channels": [pore, *demo.channels[1:]], "stimuli": [], "time.end": "1 ms"}
    short |= {"domain.cell_size": "50 nm", "time.step": "50 us"}
    traces = run(demo.with_settings(short | {"output.report": False})).traces
    released_pA = -traces.filter(regex=r"^ryr\d_Ca_pA").sum(axis=1)
    assert released_pA.max() > 2 * 0.3
    total_uM = traces["apparatus_Ca_inside_uM"] + traces["apparatus_store_bound_inside_uM"]
    lost_fC = 2 * 96.485 * 0.00968 * (total_uM.iloc[0] - total_uM.iloc[-1]) / 1e3
    assert lost_fC == pytest.approx(0.05 * released_pA.sum(), rel=0.01)
    assert traces["counter_v_mV"].abs().max() < 3
