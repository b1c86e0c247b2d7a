"""Buffered calcium in a spine, by NEURON's rxd in 3D. Run it as a module: rxd has one model a
process. It prints its results as JSON."""

import json
import time
from itertools import pairwise
from typing import Any

import numpy as np

from ibfem.support.constants import PICOAMPERES
from ibfem.support.extras import import_neuron

STEPS_UM = (0.25, 0.0, 0.2), (0.04, 0.2, 0.8), (0.2, 0.8, 1.1)
"""The radius, bottom and top of the dendrite's piece, the neck and the head."""
CELL_UM, STEP_MS, TIMES_MS = 0.025, 0.025, (1, 2, 5, 10)
INFLUX_PA, PORE_UM = 0.1, 0.06
"""Until the first of the times, through a disc of this radius on top of the head."""
CALCIUM_MM, CALCIUM_UM2_PER_MS = 5e-5, 0.22
BUFFER_MM, BUFFER_UM2_PER_MS, ON_PER_MM_MS, OFF_PER_MS = 0.1, 0.02, 100.0, 0.1


def run() -> dict[str, Any]:
    h, rxd = import_neuron().h, import_neuron("neuron.rxd")
    rxd.nthread(1)
    rxd.set_solve_type(dimension=3)
    spine = h.Section(name="spine")  # three joined sections would swallow the neck
    for radius, bottom, top in STEPS_UM:
        spine.pt3dadd(bottom + 1e-4, 0, 0, 2 * radius)
        spine.pt3dadd(top - 1e-4, 0, 0, 2 * radius)
    inside = rxd.Region([spine], dx=CELL_UM)
    bound_mM = BUFFER_MM * CALCIUM_MM / (CALCIUM_MM + OFF_PER_MS / ON_PER_MM_MS)
    calcium = rxd.Species(inside, d=CALCIUM_UM2_PER_MS, initial=CALCIUM_MM)
    free = rxd.Species(inside, d=BUFFER_UM2_PER_MS, initial=BUFFER_MM - bound_mM)
    bound = rxd.Species(inside, d=BUFFER_UM2_PER_MS, initial=bound_mM)
    binding = rxd.Reaction(calcium + free, bound, ON_PER_MM_MS, OFF_PER_MS)  # noqa: F841

    nodes = calcium.nodes
    x, y, z, volumes = np.array([(n.x3d, n.y3d, n.z3d, n.volume) for n in nodes]).T
    head = x > STEPS_UM[-1][1] - CELL_UM / 2
    pore = np.flatnonzero((x > STEPS_UM[-1][2] - 1.5 * CELL_UM) & (np.hypot(y, z) < PORE_UM))
    # An amol is a mM in a um³.
    fluxes = h.Vector(1e-15 * INFLUX_PA / (2 * PICOAMPERES) * volumes[pore] / volumes[pore].sum())
    for k, node in enumerate(pore.tolist()):
        nodes[node].include_flux(fluxes._ref_x[k], units="mmol/ms")

    h.dt = STEP_MS
    h.finitialize(-70)
    seconds, head_uM, least_uM = 0.0, [], np.inf
    for start, stop in pairwise([0, *TIMES_MS]):
        began = time.perf_counter()
        for _ in range(round((stop - start) / STEP_MS)):
            h.fadvance()
        seconds += time.perf_counter() - began
        fluxes.fill(0)
        uM = 1e3 * np.array(nodes.concentration)
        head_uM.append(np.average(uM[head], weights=volumes[head]))
        least_uM = min(least_uM, uM.min())
    return {"nodes": len(x), "seconds": seconds, "head_uM": head_uM, "least_uM": least_uM}


if __name__ == "__main__":
    print(json.dumps(run()))
