"""The share of memory's bandwidth that a sweep reaches, on meshes of hundreds of megabytes.

A sweep's bytes are counted from its kernels, as each array that one reads or writes, once. The last
cache may still hold an array from the kernel before, so the share is an upper bound.
"""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from ibfem.studies.benchmark.inside import Discard, running
from ibfem.studies.benchmark.timing import Case, Row

_SWEEPS = 10
_BARRIER = Case("a sweep of the barrier", {"domain.cells": 768, "time.end": "0.06 ms"})
_THIN = Case(
    "a sweep of cut cells",
    {"domain.cell_size": "6.25 nm", "membrane.neck_diameter": "80 nm", "time.end": "0.05 ms"}
    | {"stimuli.0.start": "0 ms"},
    "neck",
)


def _barrier_bytes(species: int, dimension: int, _: float) -> float:
    cycle = (12 + 12 + 2 * 4 * (6 + dimension) + 30) / (1 - 0.5**dimension)
    residuals = species * (2 * 40 + 28 + 20) + 2 * (8 * (species + 3 + dimension) + 24)
    return residuals + (species + 2) * (cycle + 8 * 30)  # and FGMRES's vectors


def _thin_bytes(species: int, dimension: int, iterations: float) -> float:
    flux, poisson, updates = 88, 96 + 24 * species, 36 + 20
    product, sweeps, finer = 48, 160, 2**dimension
    cycle = 16 + sweeps + (2 * sweeps + product) / (finer - 2)  # coarser levels come twice
    solve = (1 + iterations) * (cycle + 8 * 12) + iterations * product  # and GMRES's vectors
    return species * (2 * flux + 32 + updates) + 2 * (poisson + 24) + (species + 2) * solve


def _sum_GB_per_s() -> float:
    a, b, c = np.ones((3, 2**25))
    times = []
    for _ in range(5):
        began = time.perf_counter()
        np.add(a, b, c)
        times.append(time.perf_counter() - began)
    return 3 * a.nbytes / min(times) / 1e9


def _sweeps(live: Any) -> tuple[float, float]:
    """The seconds that one takes, and its iterations a solve."""
    live.run(Discard(), lambda: None)
    stepper = live.fields.stepper
    krylov = stepper.jacobians.ohmic[False].krylov
    krylov.solves = krylov.iterations = 0
    began = time.perf_counter()
    for _ in range(_SWEEPS):
        stepper.sweep.run()
    return (time.perf_counter() - began) / _SWEEPS, krylov.iterations / krylov.solves


def shares() -> Iterator[Row]:
    peak = _sum_GB_per_s()
    yield {"case": "c = a + b on 800 MB", "GB_per_s": peak}
    for case, bytes_a_node in (_BARRIER, _barrier_bytes), (_THIN, _thin_bytes):
        with running(case) as live:
            e, (seconds, iterations) = live.fields.electrolyte, _sweeps(live)
            each = bytes_a_node(len(e.valences), e.partition.dimension, iterations)
            nodes, rate = e.partition.nodes, each * e.partition.size / seconds / 1e9
        yield {
            "case": case.name,
            "nodes": nodes,
            "bytes_a_node": each,
            "GB_per_s": rate,
            "share_percent": 100 * rate / peak,
        }
