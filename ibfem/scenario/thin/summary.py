"""What `ibfem check` says of a thin membrane."""

import math
import statistics
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from ibfem.errors import IbfemError
from ibfem.scenario.entries import Channels
from ibfem.scenario.thin import laws, necks
from ibfem.scenario.thin.grid import advised_cell_um, is_advised
from ibfem.scenario.thin.layout import ThinLayout
from ibfem.support.constants import PICOAMPERES

if TYPE_CHECKING:
    from ibfem.scenario.plan import Plan

_UNITS = {"conductance": "pS", "permeability": "um^3/ms", "current": "pA"}


def facts(plan: "Plan", thin: ThinLayout) -> dict[str, Any]:
    wholes = [p for p, c in zip(thin.parts, thin.compartments, strict=False) if c.depth == 0]
    advised = plan.cell_um if is_advised(plan.scenario.domain) else advised_cell_um(plan.bodies)
    stated = plan.bodies[0].frame.stated(plan.bodies[0].points_um)
    return {
        "nodes": thin.cells.nodes,
        "advised_cell_size_um": advised,
        "inside_volume_um3": sum(part.volume_um3 for part in wholes),
        "membrane_area_um2": sum(part.area_um2 for part in wholes),
        "corners_um": [stated.min(axis=0).tolist(), stated.max(axis=0).tolist()],
        "regions": {
            part.name: {"volume_um3": part.volume_um3, "area_um2": part.area_um2}
            for part in thin.parts[1:]
        },
        "ends": {
            end.name: {
                "kind": end.kind,
                "area_um2": end.area_um2,
                "centre_um": plan.bodies[end.membrane].frame.stated(end.centre_um).tolist(),
            }
            for end in thin.ends
        },
        "compartments": _compartments(plan, thin),
        "resistivity_ohm_cm": 100 * resistivity_Mohm_um(plan),
        **_necks(plan, thin),
        "resting_potential_mV": thin.start_mV[0],
        "capacitance_uF_per_cm2": thin.capacitance_uF_per_cm2,
    }


def resistivity_Mohm_um(plan: "Plan") -> float:
    """Of the cytoplasm as it starts, by Nernst and Einstein."""
    mobile = sum(s.valence**2 * s.diffusion_um2_per_ms * s.inside_mM for s in plan.network.solutes)
    return 1e3 * plan.thermal_mV / (mobile * PICOAMPERES)


def _necks(plan: "Plan", thin: ThinLayout) -> dict[str, Any]:
    """A shape from a file is measured by its anatomy, whether or not the run names its parts."""
    body, scale = plan.bodies[0], resistivity_Mohm_um(plan) / plan.thickness_um
    anatomy = None
    with suppress(IbfemError):  # a run that needs the anatomy has met its fault already
        anatomy = body.anatomy() if body.anatomy else None
    found = anatomy.facts() if anatomy else None
    spines = necks.of_spines(thin, (anatomy.regions if anatomy else {}) | body.regions)
    if spines and "head" not in map(str.lower, plan.outlines[0].geometry.regions):
        neck = statistics.median(spines.values())
    else:
        neck = necks.of_the_head(thin, body, anatomy)

    def in_Mohm(per_um: float) -> float | None:
        return scale * per_um if per_um < math.inf else None

    return {
        "neck_resistance_Mohm": in_Mohm(neck),
        "spine_resistances_Mohm": {name: in_Mohm(each) for name, each in spines.items()},
        "anatomy": found,
    }


def _compartments(plan: "Plan", thin: ThinLayout) -> dict[str, Any]:
    names = dict(enumerate(each.name for each in thin.compartments))
    return {
        each.name: {
            "within": names.get(each.outer) if each.depth > 0 else None,
            "volume_um3": part.volume_um3,
            "area_um2": part.area_um2,
            "capacitance_uF_per_cm2": each.capacitance_uF_per_cm2,
            "start_mV": start_mV,
        }
        for each, part, start_mV in zip(thin.compartments, thin.parts, thin.start_mV, strict=False)
        if len(names) > 1
    }


def strength(plan: "Plan", group: Channels) -> str:
    assert plan.thin
    pores = (p for c, p in zip(plan.channels, plan.thin.pores, strict=True) if c.group is group)
    if (pore := next(pores, None)) is None:
        return "not placed"
    if group.has_own_law:
        said = "its model's own current"
    else:
        key, amount = laws.strength(group, pore.area_um2)
        said = f"{key} {amount:.6g} {_UNITS[key]}"
    if group.reversal is not None:
        said += ", ohmic"
    return f"{said}, spread over {pore.area_um2:.4g} um^2" if pore.spread else said
