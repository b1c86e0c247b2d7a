"""Meeting the plugins' faults now, not an hour into the run."""

from typing import TYPE_CHECKING

from ibfem.errors import InputError
from ibfem.mechanisms import MeanFieldChannel, live
from ibfem.mechanisms.gating.lint import likely_slips
from ibfem.scenario import rest
from ibfem.scenario.stimuli import Stimuli

if TYPE_CHECKING:
    from ibfem.scenario.plan import Plan


def channels(plan: "Plan") -> list[str]:
    """Make one live channel of each group, as a run does. Returns the likely slips in units."""
    scenario = plan.scenario
    bulk = rest.bulk(plan.network, scenario.domain.temperature, 0.0)
    warnings = []
    for name, group in {channel.group.name: channel.group for channel in plan.channels}.items():
        live(group.model, name, scenario.seed, bulk, mean_field=group.mean_field)
        if isinstance(model := group.model, MeanFieldChannel):
            if scenario.membrane.model != "thin":
                _refuse_on_barrier(name, model)
            if not (group.spread or model.trigger() or "mean_field" in group.model_fields_set):
                warnings.append(
                    f"channels.{name}: model {model.name} is no Markov chain, so it follows its "
                    "mean and is not sampled; mean_field = true says that you know"
                )
        warnings += [f"channels.{name}: {slip}" for slip in likely_slips(group.model)]
    return warnings


def _refuse_on_barrier(name: str, model: MeanFieldChannel) -> None:
    if why := model.needs_own_law():
        raise InputError(f"channels.{name}: the barrier has a current law of its own, and {why}")
    if model.trigger():
        raise InputError(
            f"channels.{name}: the events of model {model.name} add up without limit, and a "
            'barrier opens only so far; set membrane.model = "thin"'
        )


def stimuli(plan: "Plan") -> bool:
    """Drive up to 4,000 steps from all over the run. Returns whether any injects a current."""
    driven = Stimuli(plan.scenario, plan.network, plan.thin)
    indices = range(0, plan.steps, max(1, plan.steps // 2000))
    electrodes = [e for index in indices for e in driven.at(plan.step(index)).electrodes]
    return any(electrode.current_pA for electrode in electrodes)
