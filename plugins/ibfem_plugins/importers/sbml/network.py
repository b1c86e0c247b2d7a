"""A model's reactions in our units and places.

The file describes one well-mixed vessel for each compartment. Here every point is such a vessel:
it keeps the file's concentrations and its rates per volume, or on a membrane, per area.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ibfem import InputError, Reaction, Readout
from ibfem_plugins.importers.sbml import mass_action
from ibfem_plugins.importers.sbml.contents import Contents, Place, Species
from ibfem_plugins.importers.sbml.document import Document
from ibfem_plugins.importers.sbml.formulas import Formula, value
from ibfem_plugins.importers.sbml.symbols import Running, blamed

if TYPE_CHECKING:
    from ibfem_plugins.importers.sbml.table import Table


class Network(Contents):
    def __init__(self, document: Document, table: "Table") -> None:
        super().__init__(document, table)
        self._ms = float(table.time_unit or self._units.scale("time"))
        self.reactions = [r for p in self._model.getListOfReactions() for r in self._reaction(p)]
        self.reactions += self._rate_rules()
        self.substances, self.readouts = list(self._substances()), list(self._readouts())
        self._refuse_crowding()
        self._doubt_units()

    def _readouts(self) -> Iterator[Readout]:
        for part in filter(self._is_ruled, self._model.getListOfSpecies()):
            name, place, scale, _ = self._species[part.getId()]
            running, read = self._running(None)
            formula = running.concentration(part)
            if read - {place}:
                warnings.warn(
                    f"{self._document.where(part)}: '{name}' adds up several compartments, so "
                    "the traces have no column for it",
                    stacklevel=1,
                )
            elif not place.is_membrane:
                yield Readout(name, _law(formula, scale), compartment=place.ours)

    def _running(self, membrane: Place | None) -> tuple[Running, set[Place]]:
        """With the places whose species its formulas turn out to read."""
        read: set[Place] = set()

        def field(part: Any) -> Formula | None:
            if self._is_ruled(part):
                return None
            species = self._species[part.getId()]
            read.add(species.place)
            name = _seen_from(membrane, species)
            return lambda scope: scope["c"][name] / species.scale

        return Running(self._start, lambda scope: scope["ms"] / self._ms, field), read

    def _reaction(self, part: Any) -> list[Reaction]:
        with blamed(self._document, part):
            change: defaultdict[str, float] = defaultdict(float)
            for sign, side in (-1, part.getListOfReactants()), (1, part.getListOfProducts()):
                for each in side:
                    if (name := each.getSpecies()) not in self._species:
                        raise InputError(f"there is no species '{name}'; define it")
                    if not (
                        self._species[name].held or self._is_ruled(self._model.getSpecies(name))
                    ):
                        change[name] += sign * self._count(each)
            stated = {self._place(part.getCompartment())} if part.isSetCompartment() else set()
            return self._made(part.getId(), change, lambda running: running.law(part), stated)

    def _count(self, reference: Any) -> float:
        what, model = "stoichiometries that change", self._model
        if reference.isSetStoichiometryMath():
            count = self._fixed(reference.getStoichiometryMath(), what)
        elif reference.isSetId():
            count = self._fixed(reference.getId(), what)
        else:
            count = reference.getStoichiometry() / reference.getDenominator()
        factor = model.getSpecies(reference.getSpecies()).getConversionFactor()
        factor = factor or model.getConversionFactor()
        count = 1.0 if math.isnan(count) else count
        return count * (self._fixed(factor, what) if factor else 1.0)

    def _rate_rules(self) -> Iterator[Reaction]:
        for rule in self._model.getListOfRules():
            name = rule.getVariable()
            if rule.isRate() and rule.isSetMath() and name not in self._table.species:
                amounts = self._model.getSpecies(name).getHasOnlySubstanceUnits()
                change = {name: 1.0 if amounts else self._species[name].place.size}
                with blamed(self._document, rule):
                    yield from self._made(
                        f"rate of {name}", change, lambda r, p=rule: r.formula(p), set()
                    )

    def _made(
        self, name: str, change: Mapping[str, float], law: Any, stated: set[Place]
    ) -> list[Reaction]:
        """`change` times what `law` makes is each species' gain, in the file's amount per time."""
        running, places = self._running(None)
        formula = law(running)
        places |= {self._species[key].place for key, count in change.items() if count}
        home = self._home(places | {place for place in stated if place.is_membrane})
        if membrane := home if home and home.is_membrane else None:
            formula = law(self._running(membrane)[0])
        worth = {key: self._per_amount(self._species[key], home) for key in change if change[key]}
        unit = min(worth.values(), default=1.0)  # one turn, so that a stoichiometry of 2 stays 2
        counts: defaultdict[str, float] = defaultdict(float)
        for key, each in worth.items():
            counts[_seen_from(membrane, self._species[key])] += change[key] * round(each / unit, 12)
        factor, ours = unit / self._ms, home and home.ours
        keys: dict[str, Any] = {"name": name, "compartment": ours}
        if membrane:
            keys = {"name": name, "membrane": ours or self._table.membrane or "membrane"}
        if steps := mass_action.steps(lambda c: factor * value(formula, {"c": c}), dict(counts)):
            return [Reaction(*step, **keys) for step in steps]
        keys["rate_per_um2_ms" if membrane else "rate_uM_per_ms"] = _law(formula, factor)
        taken, made = ({key: s * n for key, n in counts.items() if s * n > 0} for s in (-1, 1))
        return [Reaction(taken, made, **keys)]

    def _home(self, places: set[Place]) -> Place | None:
        membranes = {place for place in places if place.is_membrane}
        if len(membranes or places) <= 1:
            return next(iter(membranes or places), None)
        walled = {place for place in places if place.name in self._table.area_per_volume}
        if not membranes and len(walled) == 1 == len(places - walled):
            return self._wall(*walled, *(places - walled))
        names = " and ".join(sorted(f"'{place.name}'" for place in membranes or places))
        raise InputError(
            f"reactions that join separate compartments ({names}) without a membrane are not "
            "supported; map the one that is not the cytosol with compartments, and give its "
            "membrane's area_per_volume"
        )


def _seen_from(membrane: Place | None, species: Species) -> str:
    beyond = membrane and species.place.ours and not species.place.is_membrane
    return f"{species.name}[{species.place.ours}]" if beyond else species.name


def _law(formula: Formula, factor: float) -> Any:
    def law(c: Mapping[str, Any], time_ms: float) -> Any:
        with np.errstate(all="ignore"):  # in the pieces that are not chosen
            return factor * value(formula, {"c": c, "ms": np.float64(time_ms)})

    return law
