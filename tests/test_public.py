"""The public surface: what was released stays, and all of it is documented."""

import re
from pathlib import Path

import pytest

import ibfem

ROOT = Path(__file__).resolve().parents[1]
RELEASED = """
Binding Buffer ChannelModel Channels Conditions Drive EnsembleResult Gate GatedChannel IbfemError
InputError InputFile InstallError MarkovChannel PluginError Pump Run Scenario SolverError Step
Stimulus StorageError Transport check clamp hookimpl ion_name load_ensemble load_run read_waveform
render simulate simulate_ensemble
"""


def test_released_names_remain_and_new_ones_are_documented():
    assert set(RELEASED.split()) <= set(ibfem.__all__)
    documented = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text()))
    for name in ibfem.__all__:
        assert callable(getattr(ibfem, name))
        assert name in documented


@pytest.mark.solver
@pytest.mark.slow
def test_the_recipes_print_what_their_page_says(capsys):
    names, page = {}, (ROOT / "docs" / "recipes.md").read_text("utf-8")
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            exec(block, names)
        else:
            assert capsys.readouterr().out == block


@pytest.mark.solver
def test_the_barrier_s_page_states_the_default_demo(monkeypatch, run):
    text = (ROOT / "docs" / "model.md").read_text("utf-8")
    code = re.search(r"```python\n(.*?)```", text, re.DOTALL)[1]
    brief = {"time.end": "0.06 ms", "output.report": False}
    demo, real = run(ibfem.Scenario(base="spine").with_settings(brief)), ibfem.simulate
    out = demo.folder.with_name("page")
    monkeypatch.setattr(ibfem, "simulate", lambda s, _, seed: real(s.with_settings(brief), out))
    exec(code, {})
    page = ibfem.load_run(out)
    assert page.traces.equals(demo.traces)
    assert page.record["scenario"]["stimuli"] == demo.record["scenario"]["stimuli"]
