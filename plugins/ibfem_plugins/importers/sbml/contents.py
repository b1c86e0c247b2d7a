"""A model's compartments and species, in our units and places."""

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from ibfem import InputError, Substance
from ibfem_plugins.importers.sbml.document import Document
from ibfem_plugins.importers.sbml.symbols import Running, Start, blamed
from ibfem_plugins.importers.sbml.units import AVOGADRO, Units

if TYPE_CHECKING:
    from ibfem_plugins.importers.sbml.table import Table

_UM_PER_MOL_PER_UM3 = 1e21
_USUAL = {"substance": "mole", "time": "second", "volume": "litre", "area": "square metre"}


class Place(NamedTuple):
    """One of the file's compartments."""

    name: str
    is_membrane: bool
    size: float
    ours: str | None


class Species(NamedTuple):
    name: str
    """Ours."""
    place: Place
    scale: float
    """The file's unit of concentration, in uM or in molecules per um^2."""
    held: bool


class Contents:
    def __init__(self, document: Document, table: "Table") -> None:
        self._document, self._model, self._table = document, document.model, table
        self._start, self._units = Start(document, table.parameters), Units(document)
        self._places: dict[str, Place] = {}
        self._species = {s.getId(): self._placed(s) for s in self._model.getListOfSpecies()}

    def _place(self, name: str) -> Place:
        if name not in self._places:
            if (part := self._model.getCompartment(name)) is None:
                raise InputError(f"there is no compartment '{name}'; define it")
            dimensions = part.getSpatialDimensionsAsDouble()
            if dimensions not in (2, 3) and not math.isnan(dimensions):
                raise InputError(
                    f"compartments of {dimensions:g} dimensions are not supported; make "
                    f"'{name}' a volume or a membrane"
                )
            if not 0 < (size := self._fixed(name, "compartments that change size")) < math.inf:
                raise InputError(f"compartment '{name}' has a size of {size:g}; give it one")
            self._places[name] = Place(
                name, dimensions == 2, size, self._table.compartments.get(name)
            )
        return self._places[name]

    def _fixed(self, symbol: Any, what: str) -> float:
        """The value of a name, or of a part's formula, that must not change."""
        running = Running(self._start, _moving, lambda s: None if self._is_ruled(s) else _moving)
        found = running(symbol) if isinstance(symbol, str) else running.formula(symbol)
        if callable(found):
            raise InputError(f"{what} are not supported; make it constant")
        return found

    def _is_ruled(self, species: Any) -> bool:
        name = species.getId()
        return name not in self._table.species and bool(self._start.rule(name))

    def _placed(self, species: Any) -> Species:
        name, table = species.getId(), self._table
        with blamed(self._document, species):
            place = self._place(species.getCompartment())
        if table.concentration_unit and not place.is_membrane:
            scale = float(table.concentration_unit)
        else:
            part = self._model.getCompartment(place.name)
            extent = "area" if place.is_membrane else "volume"
            scale = self._units.scale("substance", species.getSubstanceUnits(), species)
            scale /= self._units.scale(extent, part.getUnits(), part)
            scale *= AVOGADRO if place.is_membrane else _UM_PER_MOL_PER_UM3
        scale = float(f"{scale:.14g}")  # 1 uM is not 0.9999999999999999
        held = species.getBoundaryCondition() or species.getConstant()
        return Species(
            table.species.get(name, name), place, scale, held and name not in table.species
        )

    def _substances(self) -> Iterator[Substance]:
        table = self._table
        for part in self._model.getListOfSpecies():
            if self._is_ruled(part) or part.getId() in table.species:
                continue
            key, (name, place, scale, _) = part.getId(), self._species[part.getId()]
            with blamed(self._document, part):
                if not 0 <= (start := self._start.concentration(part) * scale) < math.inf:
                    raise InputError(f"it starts at {start / scale:g}; make that zero or more")
            spread = table.diffusion
            own = spread.get(key, 0.0) if isinstance(spread, Mapping) else spread or 0.0
            if place.is_membrane and isinstance(spread, Mapping) and own:
                raise InputError(
                    f"diffusion.{key}: what lines a membrane cannot diffuse; remove it"
                )
            keys: dict[str, Any] = (
                {"start_per_um2": start, "membrane": place.ours}
                if place.is_membrane
                else {"start_uM": start, "compartment": place.ours, "diffusion_um2_per_ms": own}
            )
            yield Substance(name, valence=table.valence.get(key), **keys)

    def _wall(self, beyond: Place, cytosol: Place) -> Place:
        """The membrane that a file leaves out. Its size is in the file's volume per um."""
        size = self._table.area_per_volume[beyond.name] * cytosol.size
        return Place("", True, size, cytosol.ours if beyond.ours == "bath" else beyond.ours)

    def _per_amount(self, species: Species, home: Place | None) -> float:
        """What one unit of the file's amount is where the reaction runs, in uM or per um^2."""
        if home is None or species.place == home:
            return species.scale / species.place.size
        per_um2 = species.scale / _UM_PER_MOL_PER_UM3 * AVOGADRO / home.size
        if home.name:
            volume, area = (self._model.getCompartment(p.name) for p in (species.place, home))
            per_um2 *= self._units.scale("volume", volume.getUnits(), volume)
            per_um2 /= self._units.scale("area", area.getUnits(), area)
        return per_um2

    def _refuse_crowding(self) -> None:
        taken: dict[tuple[bool, str | None], str] = {}
        for name, is_membrane, _, ours in self._places.values():
            if (other := taken.setdefault((is_membrane, ours), name)) != name:
                raise InputError(
                    f"{self._document.path} has the compartments '{other}' and '{name}', which "
                    'would share one place; give each a membrane\'s name, or "bath", as in '
                    f'compartments = {{ {name} = "er" }}'
                )

    def _doubt_units(self) -> None:
        if not (lacking := sorted(self._units.undeclared)):
            return
        text = f"{self._document.path} declares no unit of {' or '.join(lacking)}"
        fix = 'declare it there, or set concentration_unit = "1 uM" and time_unit = "1 s" as fits'
        if self._table.species and lacking != ["time"]:
            raise InputError(f"{text}, so its species cannot be matched with ours; {fix}")
        taken = " and the ".join(_USUAL[quantity] for quantity in lacking)
        warnings.warn(f"{text}, so the {taken} is taken; {fix}", stacklevel=1)


def _moving(scope: Any) -> Any:
    """Stands for whatever changes during a run."""
