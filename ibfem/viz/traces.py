"""Plots against time. Each function fills one Matplotlib axes."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ibfem.results import Run
from ibfem.viz import style
from ibfem.viz.further import further
from ibfem.viz.highlights import (
    BINS,
    at_probes,
    bin_starts,
    by_model,
    by_suffix,
    compartments,
    in_part_uM,
    inside_uM,
    main_species,
    most_changed,
    relative_change,
)
from ibfem.viz.openings import raster
from ibfem.viz.style import Picture, label

Plot = Callable[[Axes, Run], None]

_MOST_NAMED = len(style.PLACE_COLOURS)
_MOST_LINES, _MOST_FURTHER = 12, 8
_MAJOR_UM = 1000.0  # species above this are drawn as changes, which would not show otherwise


def _line(axes: Axes, run: Run, values: np.ndarray, **look: Any) -> None:
    time_ms = run.traces["time_ms"].to_numpy()
    if len(values) > 4 * BINS:
        starts = bin_starts(run)
        extremes = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
        time_ms, values = np.repeat(time_ms[starts], 2), np.column_stack(extremes).ravel()
    axes.plot(time_ms, values, marker="o" if len(values) == 1 else "", **look)


def _lines(axes: Axes, run: Run, columns: Mapping[str, np.ndarray], before: list[str]) -> None:
    """Colours go by place in `before` and then the columns, so a name keeps its own throughout."""
    order = list(dict.fromkeys([*before, *columns]))
    for name, values in columns.items():
        number = order.index(name)
        dashes = ("-", "--", ":")[number // len(style.COLOURS) % 3]
        _line(axes, run, values, color=style.colour(number), ls=dashes, lw=1.2, label=label(name))


def _beside_channels(axes: Axes, run: Run, what: str, prefix: str = "at ") -> None:
    """A thin line a channel, and one legend entry a model."""
    alpha = 0.75 if len(run.geometry.channels) <= 20 else 0.3
    inner = run.geometry.cytoplasm.inner_channels if run.geometry.cytoplasm else ()
    for model, found in by_model(run, what, without=inner).items():
        colour = style.symbols(run)[model].colour
        for values in found:
            _line(axes, run, values, color=colour, lw=0.6, alpha=alpha)
        axes.plot([], [], color=colour, lw=1, label=prefix + label(model))


def _each_model(
    axes: Axes, run: Run, what: str, pool: Callable[..., Any], prefix: str, lw: float
) -> None:
    """One line for all the channels of a model."""
    for model, found in by_model(run, what).items():
        colour = style.symbols(run)[model].colour
        _line(axes, run, pool(found, axis=0), color=colour, lw=lw, label=prefix + label(model))


def _telling_regions(run: Run, what: str) -> tuple[dict[str, np.ndarray], list[np.ndarray]]:
    """The cytosol's regions that get a name, and the others that are drawn.

    Of a dendrite's many, spines are told by their heads, and those that move most are named.
    """
    apart = [*compartments(run, inner=True), *compartments(run, inner=False)]
    names = [
        name
        for name in by_suffix(run, "v_bulk_mV")
        if f"{name}_{what}" in run.traces and not any(f"{name}_".startswith(f"{a}_") for a in apart)
    ]
    if len(names) > _MOST_NAMED:
        told = {name.removesuffix("_head") for name in names if name.endswith("_head")}
        names = [n for n in names if n.endswith("_head") or n.partition("_")[0] not in told]
    named = names
    if len(names) > _MOST_NAMED:  # by voltage in every plot, so that each keeps its colour
        swing = {name: np.ptp(run.traces[f"{name}_v_bulk_mV"].to_numpy()) for name in names}
        named = sorted(names, key=lambda name: (name != "dendrite", -swing[name]))[:_MOST_NAMED]
    columns = {name: run.traces[f"{name}_{what}"].to_numpy() for name in names}
    return {n: columns.pop(n) for n in names if n in named}, list(columns.values())


def _at_places(axes: Axes, run: Run, in_region: str, at_probe: str) -> None:
    """A line for each region, and a dashed one for each probe."""
    (regions, others), probes = _telling_regions(run, in_region), at_probes(run, at_probe)
    for number, values in enumerate(others):
        _line(axes, run, values, color="0.7", lw=0.6, label=None if number else "other regions")
    if len(probes) > _MOST_NAMED:
        for values in probes.values():
            _line(axes, run, values, color="0.55", lw=0.6, ls="--")
        axes.plot([], [], color="0.55", lw=1, ls="--", label="probes")
        probes = {}
    for number, (name, values) in enumerate([*regions.items(), *probes.items()]):
        colour = style.PLACE_COLOURS[number % len(style.PLACE_COLOURS)]
        dashes = "--" if number >= len(regions) else "-" if number < _MOST_NAMED else ":"
        above = 2.5 if name == "head" else 2  # the psd is part of it, and often reads the same
        _line(axes, run, values, color=colour, ls=dashes, lw=1.2, label=label(name), zorder=above)


def _has_head(run: Run) -> bool:
    inside = run.geometry.cytoplasm
    return bool(inside and any(re.fullmatch(r"(spine\d+_)?head", name) for name in inside.regions))


def _whole(axes: Axes, run: Run, column: str, name: str) -> None:
    """In a thin spine, the regions' lines say more than their mean."""
    if not _has_head(run):
        _line(axes, run, run.traces[column].to_numpy(), color=style.INK, label=name, lw=1.4)


def voltage(axes: Axes, run: Run) -> None:
    inside = run.geometry.cytoplasm
    if not _has_head(run):  # else they would lie under their regions' lines
        _beside_channels(axes, run, "v_mV")
    _at_places(axes, run, "v_bulk_mV", "v_mV")
    _whole(axes, run, "v_bulk_mV", "mean" if inside else "bulk")
    axes.set_ylabel("Voltage\n(mV)")
    axes.locator_params("y", nbins=5, steps=[1, 2, 5, 10])
    style.fit(axes, "mV")


def concentration(axes: Axes, run: Run) -> None:
    species = str(main_species(run))
    if run.geometry.cytoplasm:
        _each_model(axes, run, f"{species}_uM", np.max, "at ", lw=0.6)
    else:
        _beside_channels(axes, run, f"{species}_uM")
    _at_places(axes, run, f"{species}_inside_uM", f"{species}_uM")
    _whole(axes, run, f"{species}_inside_uM", "mean")
    unit = "mM" if run.traces[f"{species}_inside_uM"].iloc[0] >= _MAJOR_UM else "µM"
    if unit == "mM":
        for line in axes.lines:
            line.set_ydata(np.asarray(line.get_ydata()) / 1000)
        axes.relim()
        axes.autoscale_view()
    axes.set_ylabel(f"{label(species)} inside\n({unit})")
    style.fit(axes, unit, log=True)


def _named_lines(
    axes: Axes, run: Run, columns: Mapping[str, np.ndarray], title: str, unit: str, least: float
) -> None:
    species = [name for name in by_suffix(run, "current_pA") if f"{name}_inside_uM" in run.traces]
    shown = most_changed(columns, _MOST_LINES)
    _lines(axes, run, shown, species if len(species) <= _MOST_LINES else [])
    if len(shown) < len(columns):
        axes.plot([], [], ls="", label=f"of {len(columns)}; the rest\nchange less")
    axes.set_ylabel(f"{title}\n({unit})" if unit else title)
    style.fit(axes, unit if unit in style.UNITS else "", least, log=not least)


def _channel_currents(axes: Axes, run: Run, species: str, suffix: str, unit: str) -> None:
    if run.geometry.cytoplasm:
        _each_model(axes, run, f"{species}_{suffix}", np.sum, "all ", lw=1.0)
    else:
        _beside_channels(axes, run, f"{species}_{suffix}", prefix="")
    axes.set_ylabel(f"{label(species)} at channels\n({unit})")
    style.fit(axes, unit)


def main_plots(run: Run) -> list[Plot]:
    if run.traces.empty:
        return []
    wanted: list[tuple[Plot, object]] = [
        (voltage, "v_bulk_mV" in run.traces),
        (concentration, main_species(run)),
        (raster, run.geometry.channels),
    ]
    return [plot for plot, present in wanted if present]


def _elsewhere(run: Run) -> list[tuple[dict[str, np.ndarray], str, str, float]]:
    """Plots of the inner compartments and of a resolved bath."""
    species, inner = main_species(run), compartments(run, inner=True)
    stores = {name: each[species] for name in inner if species in (each := in_part_uM(run, name))}
    across = {
        name: run.traces[f"{name}_v_bulk_mV"].to_numpy() - run.traces["v_bulk_mV"].to_numpy()
        for name in inner
    }
    groups = [
        (stores, f"{label(str(species))} in stores", "µM", 0.0),
        (across, "Against cytosol", "mV", 0.0),
    ]
    for bath in compartments(run, inner=False):
        changes = {name: c - c[0] for name, c in in_part_uM(run, bath).items() if np.ptp(c)}
        groups.append((changes, "Change in bath", "µM", 0.1))
    return groups


def _other_plots(run: Run) -> list[Plot]:
    inside, main = inside_uM(run), main_species(run)
    changing = {n: c for n, c in inside.items() if n != main and relative_change(c) > 1e-6}
    minor = {n: c for n, c in changing.items() if c[0] < _MAJOR_UM}
    major = {n: (c - c[0]) / 1000 for n, c in changing.items() if n not in minor}
    currents = {n: i for n, i in by_suffix(run, "current_pA").items() if i.any()}
    if "injected_pA" in run.traces and run.traces["injected_pA"].any():
        currents["injected (inward)"] = run.traces["injected_pA"].to_numpy()
    lining = {n: c for n, c in by_suffix(run, "per_um2").items() if not n.endswith("_pA")}
    ends = run.geometry.cytoplasm.ends if run.geometry.cytoplasm else {}
    through_ends = {name: currents.pop(name) for name in ends if name in currents}
    least_mM = 1e-6 * max((inside[name][0] for name in major), default=0)  # 0.1 % of the largest
    groups = [
        (minor, "Inside", "µM", 0),
        (lining, "On the membrane", "per µm²", 0),
        (major, "Change inside", "mM", least_mM),
        (currents, "Outward current", "pA", 0),
        (through_ends, "Out through ends", "pA", 0),
    ]
    groups[:0] = _elsewhere(run)
    groups += [(columns, *name, 0) for name, columns in further(run).items()][:_MOST_FURTHER]
    plots: list[Plot] = [
        partial(_named_lines, columns=columns, title=title, unit=unit, least=least)
        for columns, title, unit, least in groups
        if columns
    ]
    suffix, unit = ("pA", "pA") if run.geometry.cytoplasm else ("pA_per_um2", "pA/µm²")
    permeant = dict.fromkeys(
        species
        for mark in run.geometry.channels
        for species in mark.species
        if f"{mark.name}_{species}_{suffix}" in run.traces
    )
    return plots + [
        partial(_channel_currents, species=species, suffix=suffix, unit=unit)
        for species in permeant
    ]


def fill(column: list[Axes], plots: list[Plot], run: Run) -> None:
    """Draw plots above one another on one time axis."""
    for axes, plot in zip(column, plots, strict=True):
        plot(axes, run)
        if entries := len(axes.get_legend_handles_labels()[0]):
            axes.legend(
                loc="center left", bbox_to_anchor=(1, 0.5), ncols=-(-entries // 7), handlelength=1.4
            )
    column[-1].set_xlabel("Time (ms)")


def draw_traces(run: Run) -> list[Picture]:
    if not (plots := main_plots(run)):
        return []
    plots += _other_plots(run)
    raster_in = np.clip(0.13 * len(run.geometry.channels), 0.7, 3)
    heights_in = [raster_in if plot is raster else 1.4 for plot in plots]
    with style.styled():
        figure = Figure(figsize=(9, sum(heights_in) + 0.6), dpi=style.DPI)
        column = figure.subplots(len(plots), sharex=True, squeeze=False, height_ratios=heights_in)
        fill(list(column[:, 0]), plots, run)
        figure.align_ylabels()
        caption = "Readings over time. Thin lines are " + (
            "the highest concentration at any channel of a model."
            if run.geometry.cytoplasm
            else "read at single channels, coloured by model."
        )
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        return [style.save(np.asarray(canvas.buffer_rgba()), run, "traces", caption)]
