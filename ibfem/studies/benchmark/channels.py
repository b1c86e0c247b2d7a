"""What 1,000 stochastic channels cost beside one, on the spine of the demo `real_spine`.

Each set is compared with one of its channels under the same stimuli, which keep the set gating
throughout. All have their models' own conductances, and their traces and events are written.
"""

import json
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ibfem.scenario.plan import Plan
from ibfem.scenario.scenario import Scenario
from ibfem.simulation.history import History
from ibfem.simulation.loop import TimeLoop
from ibfem.studies.benchmark.timing import Case, Row, compare

_SPINE = {"domain.cell_size": "25 nm", "time.end": "10 ms"}
_TRAIN = {"frequency": "200 Hz", "count": 2}
_FIRING = [
    {"protocol": "glutamate", "start": "0 ms", **_TRAIN},
    {"protocol": "bap_train", "end": "all", "rest": "-70 mV", "start": "2 ms", **_TRAIN},
]
_CLAMPED = [{"protocol": "voltage_clamp", "end": "all", "voltage": "0 mV"}]
_CAV = {"name": "cav", "model": "cav_cox", "reversal": "model"}


def _case(name: str, stimuli: list[Any], *channels: dict[str, Any]) -> Case:
    return Case(name, _SPINE | {"stimuli": stimuli, "channels": list(channels)}, "real_spine")


COMPARISONS = [
    (
        _case("one sodium channel", _FIRING, {"model": "hh_na", "region": "head", "count": 1}),
        _case(
            "1,000 AMPA, sodium and potassium",
            _FIRING,
            {"model": "ampa", "region": "psd", "count": 200},
            {"model": "hh_na", "count": 600, "arrangement": "random"},
            {"model": "hh_k", "count": 200, "arrangement": "random"},
        ),
    ),
    (
        _case("one CaV", _CLAMPED, _CAV | {"region": "head", "count": 1}),
        _case(
            "500 CaV-BK pairs",
            _CLAMPED,
            _CAV | {"count": 500, "arrangement": "random"},
            {"name": "bk", "model": "bk_cox", "beside": "cav", "distance": "13 nm"},
        ),
    ),
]


def _in_file(case: Case, path: Path) -> Case:
    """The same case with its lists of tables in a scenario file, as `compare` cannot set those."""
    lines, settings = [f'base = "{case.scenario}"'], dict(case.settings)
    for key in "stimuli", "channels":
        for table in settings.pop(key):
            lines += [f"[[{key}]]", *(f"{name} = {json.dumps(v)}" for name, v in table.items())]
    path.write_text("\n".join(lines))
    return replace(case, scenario=str(path), settings=settings)


def activity(case: Case) -> Row:
    """From one more run, which has the same seed and so the same events."""
    plan, history = Plan(Scenario.load(case.scenario).with_settings(case.settings)), History(None)
    with ExitStack() as cleanup:
        TimeLoop(plan, MPI.COMM_SELF, cleanup).run(history, lambda: None)
    models: dict[str, Any] = {channel.name: channel.group.model for channel in plan.channels}
    events = history.event_table()
    openings = sum(
        state in models[name].conducting and before not in models[name].conducting
        for _, name, before, state, _ in events.itertuples(index=False)
    )
    return {
        "transitions_per_step": len(events) / plan.steps,
        "openings_per_step": openings / plan.steps,
    }


def thousand() -> Iterator[Row]:
    for stated in COMPARISONS:
        with tempfile.TemporaryDirectory() as folder:
            cases = [_in_file(case, Path(folder, f"{n}.toml")) for n, case in enumerate(stated)]
            for case, row in zip(cases, compare(*cases), strict=True):
                yield row | activity(case)
