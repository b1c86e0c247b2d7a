"""The parts of the benchmark that look inside a run: DEVSIM's steps, the profile, the traffic."""

import cProfile
import pstats
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from ibfem.scenario.plan import Plan
from ibfem.scenario.scenario import Scenario
from ibfem.simulation.loop import TimeLoop
from ibfem.studies.benchmark.devsim_model import DevsimModel
from ibfem.studies.benchmark.timing import Row
from ibfem.support.constants import permittivity_mM_um2

_JOBS = {
    "block_assembly.py": "fluxes and matrices",
    "multigrid.py": "FGMRES, with its multigrid and coarse solve",
    "ksp.py": "FGMRES, with its multigrid and coarse solve",
    "sweep.py": "updates and prediction",
    "predictor.py": "updates and prediction",
}


class Discard:
    def row(self, values: Sequence[float]) -> None:
        pass

    def events(self, time_ms: float, events: Sequence[Any]) -> None:
        pass


@contextmanager
def _scripted(cells: int) -> Iterator[Any]:
    with ExitStack() as cleanup:
        scenario = Scenario(base="scripted", domain={"cells": cells})
        yield TimeLoop(Plan(scenario), MPI.COMM_SELF, cleanup)


def devsim(samples: int) -> Iterator[Row]:
    """DEVSIM takes some of our steps, each from our state, and they stand for the rest.

    Steps in which a barrier jumps cost more, so they are sampled and weighted apart.
    """
    with _scripted(256) as live:
        e, plan = live.fields.electrolyte, live.plan
        inputs: list[Any] = []
        live.run(Discard(), lambda: inputs.append(live.fields.inputs))
    jumps = [k for k in range(1, plan.steps) if inputs[k] != inputs[k - 1]]
    weights: dict[int, float] = {}
    for steps in jumps, sorted(set(range(plan.steps)) - set(jumps)):
        count = min(len(steps), max(1, round(samples * len(steps) / plan.steps)))
        for part in np.array_split(steps, count):
            weights[int(part[len(part) // 2])] = len(part) / plan.steps

    with _scripted(256) as live:
        e, grid, domain = live.fields.electrolyte, plan.grid, plan.scenario.domain
        owned, before = e.partition.owned, e.state.copy()
        permittivity = permittivity_mM_um2(domain.relative_permittivity, domain.temperature)
        model = DevsimModel(
            grid.axes_um, grid.size_um, e.valences, e.diffusion, owned(e.fixed_charge), permittivity
        )
        totals, apart = np.zeros(2), [0.0]

        def after_step() -> None:
            if weight := weights.get(live.steps_done - 1):
                fields = owned(before[:-1]), owned(before[-1]), owned(e.barriers)
                began = time.perf_counter()
                _, potential, iterations = model.step(*fields, plan.scenario.time.step)
                totals[:] += weight * np.array([time.perf_counter() - began, iterations])
                apart.append(np.ptp(potential - owned(e.potential)) * plan.thermal_mV)
            before[:] = e.state

        live.run(Discard(), after_step)
    yield {
        "case": f"{model.solver}; {len(weights)} steps",
        "nodes": grid.nodes,
        "ms_per_step": 1e3 * totals[0],
        "iterations_per_step": totals[1],
        "differs_by_mV": float(max(apart)),
    }


def profile() -> Iterator[Row]:
    with _scripted(256) as live, cProfile.Profile() as profiler:
        live.run(Discard(), lambda: None)
    seconds: Counter[str] = Counter()
    stats: Any = pstats.Stats(profiler)
    for (file, _, name), (_, _, own, whole, _) in stats.stats.items():
        module = file.rpartition("/")[2]
        if job := _JOBS.get(module):
            seconds[job] += own
        elif (module, name) == ("balance.py", "close"):
            seconds["closing the mass balance"] += whole
        elif (module, name) in {("fields.py", "read"), ("audit.py", "record")}:
            seconds["readings"] += whole
    seconds["Python and the rest"] = stats.total_tt - seconds.total()
    for job, spent in seconds.most_common():
        yield {"case": job, "share_percent": 100 * spent / stats.total_tt}


def bandwidth() -> Iterator[Row]:
    """The bytes that a sweep must move, counted from its kernels, against a plain vector sum."""
    a, b, c = np.ones((3, 2**25))
    times = []
    for _ in range(5):
        began = time.perf_counter()
        np.add(a, b, c)
        times.append(time.perf_counter() - began)
    peak = 3 * a.nbytes / min(times) / 1e9
    yield {"case": "c = a + b on 800 MB", "GB_per_s": peak}

    with _scripted(768) as live:
        stepper, e = live.fields.stepper, live.fields.electrolyte
        species, d, dt = len(e.valences), e.partition.dimension, live.plan.scenario.time.step
        cycle = (12 + 12 + 2 * 4 * (6 + d) + 30) / (1 - 0.5**d)  # load, start, smooth, transfer
        per_node = species * (2 * 40 + 28 + 20) + 2 * (8 * (species + 3 + d) + 24)
        per_node += (species + 2) * (cycle + 8 * 30)  # and FGMRES's vectors, read or written
        stepper.step(dt)
        began = time.perf_counter()
        for _ in range(10):
            stepper.sweep.run()
        rate = 10 * per_node * e.partition.size / (time.perf_counter() - began) / 1e9
    yield {"case": "a sweep at 768", "GB_per_s": rate, "share_percent": 100 * rate / peak}
