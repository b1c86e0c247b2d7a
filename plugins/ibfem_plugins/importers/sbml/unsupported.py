"""Refusing, by name, what has no meaning in space."""

import warnings
from typing import Any

from ibfem import InputError
from ibfem_plugins.importers.sbml.document import Document


def refuse(document: Document) -> None:
    model = document.model
    for event in model.getListOfEvents():
        raise document.error(
            event,
            f"events are not supported{_named(event)}; remove them, and give the input as a "
            "stimulus, or as a piecewise function of time in a rate law",
        )
    for rule in model.getListOfRules():
        name = rule.getVariable()
        if rule.isAlgebraic():
            raise document.error(
                rule, "algebraic rules are not supported; solve it for an assignment rule"
            )
        if rule.isRate() and not model.getSpecies(name):
            raise document.error(
                rule,
                f"a rate rule for '{name}', which is no species, is not supported; make it one",
            )
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise document.error(
                reaction,
                f"fast reactions are not supported{_named(reaction)}; give it finite rates, "
                "which may be as high as you like",
            )
    if not model.getNumSpecies():
        raise InputError(f"{document.path} has no species, so nothing reacts; export it again")
    for constraint in list(model.getListOfConstraints())[:1]:
        warnings.warn(f"{document.where(constraint)}: constraints are not checked", stacklevel=1)


def _named(part: Any) -> str:
    name = part.getId()
    return f" ('{name}')" if name and not name.startswith("_") else ""
