"""What each name in a model stands for: at the start, and during a run. All in the file's units."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ibfem import InputError
from ibfem_plugins.importers.sbml.document import Document
from ibfem_plugins.importers.sbml.formulas import TIME, Formula, Translator, applied, remembered


class _Placed(InputError):
    """It already says where it is."""


@contextmanager
def blamed(document: Document, part: Any) -> Iterator[None]:
    try:
        yield
    except _Placed:
        raise
    except InputError as error:
        name = f" '{part.getId()}'" if part.getId() else ""
        raise _Placed(f"{document.where(part)}: {part.getElementName()}{name}: {error}") from None


class Start:
    """The values at time zero. `stated` replaces those of parameters."""

    def __init__(self, document: Document, stated: Mapping[str, float]) -> None:
        self.document, self.model, self.stated = document, document.model, stated
        self.translate = Translator(document.libsbml, document.model)
        self._known: dict[str, Formula] = {}
        self._open: list[str] = []

    def __call__(self, name: str) -> Any:
        if name not in self._known:
            if name in self._open:
                raise InputError(f"'{name}' is defined by itself; break the circle")
            self._open.append(name)
            self._known[name] = remembered(self._find(name))
            self._open.pop()
        return self._known[name]

    def formula(self, part: Any) -> Formula:
        with blamed(self.document, part):
            return self.translate(part.getMath(), self)

    def law(self, reaction: Any) -> Formula:
        """In substance per time."""
        with blamed(self.document, reaction):
            if (law := reaction.getKineticLaw()) is None:
                raise InputError("it has no kinetic law; give it one")
            own = {
                each.getId(): self.stated.get(f"{reaction.getId()}.{each.getId()}", each.getValue())
                for each in local_parameters(reaction)
            }
            return self.translate(law.getMath(), lambda n: own[n] if n in own else self(n))

    def rule(self, name: str) -> Any:
        """The assignment rule of a name, if it has one."""
        rule = self.model.getAssignmentRuleByVariable(name)
        return rule if rule and rule.isSetMath() else None

    def concentration(self, species: Any) -> Any:
        size = self(species.getCompartment()) if species.getHasOnlySubstanceUnits() else 1.0
        return applied(operator.truediv, self(species.getId()), size)

    def _find(self, name: str) -> Formula:
        if name == TIME:
            return 0.0
        if name in self.stated:
            return self.stated[name]
        first = self.model.getInitialAssignmentBySymbol(name)
        if assigned := self.rule(name) or (first if first and first.isSetMath() else None):
            return self.formula(assigned)
        if reaction := self.model.getReaction(name):
            return self.law(reaction)
        if math.isnan(number := self._written(name)):
            raise InputError(f"'{name}' has no value; give it one")
        return number

    def _written(self, name: str) -> float:
        model = self.model
        if species := model.getSpecies(name):
            size, amounts = self(species.getCompartment()), species.getHasOnlySubstanceUnits()
            if species.isSetInitialAmount():
                return float(species.getInitialAmount() / (1.0 if amounts or not size else size))
            if species.isSetInitialConcentration():
                return float(species.getInitialConcentration() * (size if amounts else 1.0))
            return 0.0
        if compartment := model.getCompartment(name):
            return float(compartment.getSize()) if compartment.isSetSize() else 1.0
        if parameter := model.getParameter(name):
            return float(parameter.getValue()) if parameter.isSetValue() else math.nan
        if reference := model.getSpeciesReference(name):
            return float(reference.getStoichiometry())
        raise InputError(f"'{name}' is not defined; define it")


class Running(Start):
    """`field` gives the concentration of a species that the solver holds, and None for others."""

    def __init__(self, start: Start, time: Formula, field: Callable[[Any], Formula | None]) -> None:
        super().__init__(start.document, start.stated)
        self._start, self._time, self._field = start, time, field
        self.translate = start.translate

    def _find(self, name: str) -> Formula:
        if name == TIME:
            return self._time
        species = self.model.getSpecies(name)
        if species and (field := self._field(species)) is not None:
            size = self._start(species.getCompartment())
            return (
                applied(operator.mul, field, size) if species.getHasOnlySubstanceUnits() else field
            )
        if name not in self.stated and (self.rule(name) or self.model.getReaction(name)):
            return super()._find(name)
        return self._start(name)


def local_parameters(reaction: Any) -> list[Any]:
    law = reaction.getKineticLaw()
    return [law.getParameter(k) for k in range(law.getNumParameters())] if law else []
