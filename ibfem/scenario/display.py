"""A scenario in a notebook."""

from ibfem.errors import IbfemError
from ibfem.scenario.plan import Plan
from ibfem.scenario.scenario import Scenario, resolved
from ibfem.support.notebook import cards
from ibfem.support.notebook.view import view


def html(scenario: Scenario) -> str:
    try:
        plan = Plan(scenario, places_only=True)
        notes, shown = plan.warnings, shape(plan)
    except IbfemError as error:
        notes, shown = [f"It cannot run: {error}"], ""
    time = scenario.time
    return cards.card(
        scenario.title or "Scenario",
        [*facts(scenario), f"{time.end:g} ms in steps of {1e3 * time.step:g} µs"],
        notes,
        cards.paragraph(scenario.description),
        shown,
        cards.folded("Settings", cards.table(cards.dotted(resolved(scenario)))),
    )


def facts(scenario: Scenario) -> list[str]:
    model = "thin membrane" if scenario.membrane.model == "thin" else "barrier"
    return [f"{model} in {scenario.domain.dimension}D", ", ".join(scenario.species)]


def shape(plan: Plan) -> str:
    return view(
        [(body.points_um, body.cells) for body in plan.bodies],
        [(c.group.name, c.site.position_um) for c in plan.channels if not c.group.spread],
    )
