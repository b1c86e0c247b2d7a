"""Whether an injected current must use up the ion that carries it. Only what is certain counts."""

from typing import TYPE_CHECKING

from ibfem.errors import InputError
from ibfem.scenario.stimuli import Stimuli
from ibfem.scenario.thin.layout import ThinLayout
from ibfem.support.constants import PICOAMPERES

if TYPE_CHECKING:
    from ibfem.scenario.plan import Plan

_MOST_STEPS = 50_000


def check(plan: "Plan", thin: ThinLayout) -> None:
    if thin.reservoirs or any(end.kind != "sealed" for end in thin.ends):
        return
    if (thin.start_mM != thin.start_mM[0]).any():
        return
    solutes, wholes = plan.network.solutes, thin.parts[: len(plan.bodies)]
    um3, um2 = sum(part.volume_um3 for part in wholes), sum(part.area_um2 for part in wholes)
    held = [
        sum(s.content[name] * s.inside_mM * (um2 if s.lines_membrane else um3) for s in solutes)
        for name in plan.network.species
    ]
    supplied = {i for pore in thin.pores for i in pore.species}
    supplied |= {i for reaction in plan.network.reactions for i in reaction.change_beyond}
    supplied |= plan.network.made
    taken, stimuli = [0.0] * len(held), Stimuli(plan.scenario, plan.network, thin)
    for step in map(plan.step, range(min(plan.steps, _MOST_STEPS))):
        electrodes = stimuli.at(step).electrodes
        supplied |= {each.carrier for each in electrodes if each.clamp_mV is not None}
        for each in electrodes:
            valence = solutes[each.carrier].valence
            taken[each.carrier] -= each.current_pA * step.duration_ms / PICOAMPERES / valence
        for i in {each.carrier for each in electrodes} - supplied:
            if taken[i] > held[i]:
                raise InputError(
                    f"stimuli: the carrier {solutes[i].name} runs out by {step.end_ms:g} ms. Until "
                    f"then the current takes {taken[i]:.3g} amol of it from the cell, which holds "
                    f"{held[i]:.3g} amol. Lower or shorten the current, or choose a carrier that "
                    "is more plentiful there"
                )
