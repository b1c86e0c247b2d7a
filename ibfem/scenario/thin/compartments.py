"""The compartments that thin membranes part, what they start with, and the faces between them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ibfem.errors import InputError
from ibfem.geometry.cut.cells import MEMBRANE, CutCells
from ibfem.scenario.thin.layout import STIRRED, Compartment, Faces

if TYPE_CHECKING:
    from ibfem.scenario.plan import Plan

USUAL_CAPACITANCE_UF_PER_CM2 = 1.0
BATH = "bath"


def compartments(plan: "Plan", hosts: list[int | None]) -> Iterator[Compartment]:
    scenario = plan.scenario
    resolved = scenario.domain.bath == "resolved"
    shared = scenario.membrane.capacitance or USUAL_CAPACITANCE_UF_PER_CM2

    def compartment(k: int) -> Compartment:
        outline, host = plan.outlines[k], hosts[k]
        if host is None:
            outer, depth = len(hosts) if resolved else STIRRED, 0
            mM = [float(species.inside) for species in scenario.species.values()]
        else:
            around = compartment(host)
            outer, depth, mM = host, around.depth + 1, list(around.species_mM)
        for name, stated in (outline.inside or {}).items():
            mM[plan.network.index(name, f"{outline.name}.inside")] = float(stated)
        if not any(c and s.valence for c, s in zip(mM, scenario.species.values(), strict=True)):
            raise InputError(f"{outline.name}.inside: it holds no ion, so nothing carries current")
        capacitance = float(outline.capacitance or shared)
        return Compartment(outline.name, outer, depth, tuple(mM), capacitance)

    yield from map(compartment, range(len(hosts)))
    if resolved:
        outside = tuple(float(species.outside) for species in scenario.species.values())
        yield Compartment(BATH, STIRRED, -1, outside, 0.0)


def start_mM(plan: "Plan") -> np.ndarray:
    """[compartment, solute], but for what lines a membrane or fills only a region."""
    return np.array([plan.network.stated_mM(k) for k in range(len(plan.compartments))])


def faces(plan: "Plan", cells: CutCells, beyond: np.ndarray) -> Faces:
    """`beyond` is the node on the far side of each patch."""
    patches = cells.patches
    lining = np.flatnonzero(patches.end == MEMBRANE)
    pair = patches.node[lining].astype(np.int64) * (cells.nodes + 1) + beyond[lining] + 1
    pair, member = np.unique(pair, return_inverse=True)
    own, other = (each.astype(np.int32) for each in np.divmod(pair, cells.nodes + 1))
    other -= 1
    membrane = cells.membrane[own]
    lumen = np.array([each.lumen for each in plan.compartments])[membrane]
    area = np.bincount(member, patches.area[lining])
    return Faces(np.where(lumen, other, own), np.where(lumen, own, other), area, membrane)
