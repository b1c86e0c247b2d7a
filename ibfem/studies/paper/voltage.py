"""What an open BK channel does to the voltage beside it and far away."""

import numpy as np
import pandas as pd

from ibfem.results import ChannelMark, Geometry, Run
from ibfem.studies.paper.design import PULSE_MS

PROBES = {"2w": (2, False), "2w_masked": (2, True), "3w": (3, False), "4w": (4, False)}
"""Kernel widths off the membrane, and whether nodes within the barrier are left out."""


def openings(
    traces: pd.DataFrame, places_um: dict[str, np.ndarray], span_ms: tuple[float, float] = PULSE_MS
) -> pd.DataFrame:
    """A row for each opening of one of these channels, from all shut, within a span of time.

    The changes are from the reading just before: their mean over the open time until the set of
    channels that conduct next changes, and their value after the step in which it opens.
    """
    names, time_ms = list(places_um), traces["time_ms"].to_numpy()
    levels = traces[[f"{name}_open" for name in names]].to_numpy()
    # A row holds the levels of the step that ends at its time.
    first, last = np.searchsorted(time_ms, np.add(span_ms, 1e-9))
    conducts = levels > 0
    changes = np.flatnonzero(np.diff(conducts[:last], axis=0).any(axis=1)) + 1
    rows = []
    for start, stop in zip(changes, [*changes[1:], last], strict=False):
        if start < first or conducts[start - 1].any() or conducts[start].sum() != 1:
            continue
        name = names[levels[start].argmax()]
        far = max(names, key=lambda other: np.linalg.norm(places_um[other] - places_um[name]))
        open_ms = levels[start:stop].sum(axis=1) * np.diff(time_ms[start - 1 : stop])
        row = {"open_ms": open_ms.sum()}
        columns = {"beside": f"{name}_v_mV", "far": f"{far}_v_mV", "bulk": "v_bulk_mV"}
        for place, column in columns.items():
            change = traces[column].to_numpy()[start:stop] - traces[column].iloc[start - 1]
            row[f"{place}_mV"] = np.average(change, weights=open_ms)
            row[f"{place}_first_step_mV"] = change[0]
        rows.append(row)
    return pd.DataFrame(rows)


def bk_openings(run: Run) -> pd.DataFrame:
    marks = [mark for mark in run.geometry.channels if "K" in mark.species]
    return openings(run.traces, {mark.name: mark.position_um for mark in marks})


def peskin(r: np.ndarray) -> np.ndarray:
    r = np.minimum(abs(r), 2)
    near = np.minimum(r, 2 - r)  # the function at r and at 2 - r sums to a half
    inner = (3 - 2 * near + np.sqrt(1 + 4 * near - 4 * near**2)) / 8
    return np.where(r <= 1, inner, 0.5 - inner)


def reread_mV(
    potential_mV: np.ndarray, geometry: Geometry, mark: ChannelMark, widths: float, masked: bool
) -> float:
    """The paper's voltage probe on a stored field, with its kernels this far off the membrane."""
    w, (nx, ny) = geometry.kernel_width_um, mark.normal
    x, y = np.meshgrid(*geometry.axes_um, indexing="ij")
    x, y = (x - mark.position_um[0]) / w, (y - mark.position_um[1]) / w
    weight = peskin(y * nx - x * ny) * (abs(geometry.depth_um) > 2 * w if masked else 1)
    inside, outside = (
        np.average(potential_mV, weights=weight * peskin(x * nx + y * ny + side * widths))
        for side in (1, -1)
    )
    return float(inside - outside)


def by_probe(opened: Run, shut: Run, time_ms: float) -> dict[str, float]:
    """The change that opening makes, as each probe at the channel reads it."""
    change = opened.field("potential_mV", time_ms) - shut.field("potential_mV", time_ms)
    geometry = opened.geometry
    return {
        f"probe_{name}_mV": reread_mV(change, geometry, geometry.channels[0], *probe)
        for name, probe in PROBES.items()
    }


def difference(opened: Run, shut: Run) -> pd.DataFrame:
    """The voltages with the channel open less those with it shut, by time."""
    columns = {"bk_v_mV": "beside_mV", "far_v_mV": "far_mV", "v_bulk_mV": "bulk_mV"}
    a, b = (run.traces.set_index("time_ms")[list(columns)] for run in (opened, shut))
    return (a - b).rename(columns=columns)
