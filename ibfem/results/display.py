"""A run in a notebook."""

import numpy as np
from scipy.spatial import KDTree

from ibfem.results.run import Run
from ibfem.support.notebook import cards, charts
from ibfem.support.notebook.view import view

_MOST_FRAMES = 25  # that are searched for the one to show


def html(run: Run) -> str:
    record, traces = run.record, run.traces
    scenario = record.get("scenario", {})
    facts = [str(run.folder), str(record.get("status"))]
    if len(traces):
        facts.append(f"{traces['time_ms'].iloc[-1]:g} ms")
    return cards.card(
        scenario.get("title") or "Run",
        facts,
        [record.get("error"), *record.get("warnings", [])],
        charts.traces(traces),
        _shape(run),
        cards.folded("Columns of traces", cards.paragraph(", ".join(traces))),
        cards.folded("Record", cards.table(cards.dotted(record))),
    )


def _shape(run: Run) -> str:
    geometry, inside = run.geometry, run.geometry.cytoplasm
    marks = [mark for mark in geometry.channels if not (inside and mark.name in inside.sheets)]
    channels = [(mark.model, mark.position_um) for mark in marks]
    if not (inside and geometry.dimension == 3 and "potential_mV" in run.field_names):
        return view(geometry.membranes, channels)
    times_ms = run.frame_times_ms[:: -(-len(run.frame_times_ms) // _MOST_FRAMES)]
    cytosol = np.array([*inside.compartments.values()])[inside.compartment] == 0
    # The membrane's charge shifts the voltage of slivers, in a pattern that follows the grid.
    cytosol &= inside.volume_um3 > 0.3 * inside.volume_um3[cytosol].max()
    time_ms = max(times_ms, key=lambda at_ms: np.ptp(run.field("potential_mV", at_ms)[cytosol]))
    field, nodes = run.field("potential_mV", time_ms)[cytosol], KDTree(inside.centroid_um[cytosol])
    return view(
        geometry.membranes,
        channels,
        lambda points_um: field[nodes.query(points_um)[1]],
        f"The voltage at {time_ms:g} ms, when it differs most from place to place.",
    )
