"""A live simulation in a notebook. It makes no call that other ranks would have to join."""

from ibfem.scenario import display
from ibfem.simulation.stepping import Simulation
from ibfem.support.notebook import cards, charts


def html(simulation: Simulation) -> str:
    session, scenario = simulation._session, simulation.scenario
    readings = ((name, f"{value:.6g}") for name, value in simulation.readings.items())
    changes = [(f"{each['time_ms']:g} ms", each["change"]) for each in session.changes]
    return cards.card(
        scenario.title or "Simulation",
        [*display.facts(scenario), f"{'closed ' * session.closed}at {simulation.time_ms:g} ms"],
        [],
        charts.traces(simulation.traces) or display.shape(session.plan),
        cards.folded("Readings", cards.table(readings)),
        cards.folded("Changes by hand", cards.table(changes)) if changes else "",
    )
