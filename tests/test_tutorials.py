"""The notebooks in docs/tutorials run in a Jupyter kernel, and show what their text says."""

from importlib.util import find_spec
from pathlib import Path

import pytest
from helpers.solving import environment

TUTORIALS = Path(__file__).parents[1] / "docs/tutorials"
CLAIMS = {
    "1_first_spine": """
assert 176 < facts["neck_resistance_Mohm"] < 200
assert round(traces.head_v_bulk_mV.max() + 70) == 4
assert 25 < traces.near_Ca_uM.max() / traces.head_Ca_inside_uM.max() < 40""",
    "2_channel_and_term": """
assert round(clamped.open_probability, 4) == 0.0045
assert before_uM > 1 and 0.35 < left < 0.39""",
    "3_on_a_neuron": """
assert traces.head_v_bulk_mV.max() > 20
assert round(peak_uM["with a spike"] / peak_uM["glutamate alone"], 1) == 1.5
assert traces.head_Ca_inside_uM.diff().idxmax() > traces.head_v_bulk_mV.idxmax()""",
}


@pytest.mark.solver
@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(TUTORIALS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_tutorial_runs(path, tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    if "neuron" in path.stem and not find_spec("neuron"):
        pytest.skip("no NEURON")
    book = nbformat.read(path, 4)
    book.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    nbclient.NotebookClient(book).execute(cwd=str(tmp_path), env=environment())
    outputs = [output for cell in book.cells for output in cell.get("outputs", [])]
    # Jupyter shows a display that fails as an error, and goes on.
    assert not [each for each in outputs if each.output_type == "error"]
    assert any({"text/html", "image/png"} & each.get("data", {}).keys() for each in outputs)
