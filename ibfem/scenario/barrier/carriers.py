"""Whether an injected current must use up the ion that carries it.

Only what is certain is refused, so every bound here errs towards the current. The rest is left to
the step that meets it.
"""

import math
from typing import TYPE_CHECKING

from ibfem.errors import InputError
from ibfem.scenario import estimates
from ibfem.scenario.network import Solute
from ibfem.scenario.stimuli import Stimuli
from ibfem.support.constants import PICOAMPERES

if TYPE_CHECKING:
    from ibfem.scenario.plan import Plan

_MOST_STEPS = 50_000
_MOST_KT = 30.0  # beyond it, the bound on the leak covers any current
_UPHILL = 2 / 3  # of the voltage, which helps an ion up to the crest; it is near a half
_LEAK_MARGIN = 3.0  # for a coarse grid and a curved barrier


def check(plan: "Plan") -> None:
    scenario, network, dt = plan.scenario, plan.network, plan.scenario.time.step
    area_um2 = sum(body.area for body in plan.bodies) * plan.thickness_um
    # Halved, as the estimate is for a flat membrane.
    pF = estimates.capacitance(scenario, network) * plan.bodies[0].area * plan.thickness_um / 200
    ions = network.solutes[: len(network.species)]
    leaks = [estimates.closed_permeability_um_per_ms(scenario, ion) * area_um2 for ion in ions]
    # The voltage stays within these, but for the charge that is injected.
    ends = [estimates.reversal_kT([ion], [1]) for ion in ions if ion.valence]
    start = scenario.time.initial
    ends.append(0.0 if isinstance(start, str) else start / plan.thermal_mV)
    known = [end for end in ends if end is not None]
    low, high = (min(known), max(known)) if None not in ends else (-10.0, 10.0)

    supplied = {i for channel in plan.channels for i in channel.species}
    supplied |= {i for reaction in network.reactions for i in reaction.change_beyond}
    supplied |= network.made
    brought = [0.0] * len(ions)  # into the cell, in mM um^3
    stimuli = Stimuli(scenario, network)
    for index in range(0 if scenario.reservoirs else min(plan.steps, _MOST_STEPS)):
        step = plan.step(index)
        driving = stimuli.at(step)
        swing = driving.current_pA * dt / pF / plan.thermal_mV
        low, high = low + min(swing, 0), high + max(swing, 0)
        if driving.clamp_mV is not None or max(-low, high) > _MOST_KT:
            return
        supplied |= driving.amplitudes.keys()
        if (i := driving.carrier) is None or i in supplied:
            continue
        ion = ions[i]
        brought[i] += driving.current_pA * dt / PICOAMPERES / ion.valence
        from_cell = brought[i] < 0
        drive = max(ion.valence * v * (-1 if from_cell else 1) for v in (low, high))
        beyond_mM = ion.outside_mM if from_cell else ion.inside_mM + _added_mM(plan, brought[i])
        leaked = _LEAK_MARGIN * leaks[i] * beyond_mM * math.exp(_UPHILL * drive) * step.end_ms
        if abs(brought[i]) > (held := _held(plan, ion, from_cell)) + leaked:
            raise InputError(
                f"stimuli: the carrier {ion.name} runs out by {step.end_ms:g} ms. Until then "
                f"the current takes {abs(brought[i]):.3g} amol of it from "
                f"{'the cell' if from_cell else 'the bath'}, which holds at most {held:.3g} amol. "
                "Lower or shorten the current, or choose a carrier that is more plentiful there"
            )


def _added_mM(plan: "Plan", amount: float) -> float:
    """Were it confined to a tenth of the cell."""
    return 10 * amount / (plan.bodies[0].volume * plan.thickness_um)


def _held(plan: "Plan", ion: Solute, in_cell: bool) -> float:
    """Free and bound, as if the barrier took up no room. 1 mM um^3 is 1 amol."""
    body = plan.bodies[0]
    if not in_cell:
        return ion.outside_mM * (math.prod(plan.grid.size_um) - body.volume) * plan.thickness_um
    return plan.thickness_um * sum(
        s.content[ion.name] * s.inside_mM * (body.area if s.lines_membrane else body.volume)
        for s in plan.network.solutes
    )
