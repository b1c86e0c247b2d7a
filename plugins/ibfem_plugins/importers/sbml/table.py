"""The keys of a [[reactions]] table that names an SBML or Antimony file."""

from collections.abc import Iterable
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, PlainValidator, TypeAdapter, model_validator

from ibfem import InputError, Reaction, ReactionModel, Readout, Substance
from ibfem.units import Micromolar, Milliseconds, Quantity, SquareMicrometresPerMillisecond
from ibfem_plugins.importers.sbml.document import Document
from ibfem_plugins.importers.sbml.network import Network
from ibfem_plugins.importers.sbml.symbols import local_parameters


class PerMicrometre(Quantity):
    unit, alternatives = "/um", ("um^2/um^3",)


def _diffusion(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _diffusion(each) for name, each in value.items()}
    if value is not None:
        value = TypeAdapter(SquareMicrometresPerMillisecond).validate_python(value)
        if value < 0:
            raise InputError(f"cannot be negative, but is {value!r}")
    return value


class Table(ReactionModel):
    document: ClassVar[Document]

    species: dict[str, str] = {}
    """Our name for each of the file's species that the scenario has too."""
    compartments: dict[str, str] = {}
    """Our compartment or membrane for each of the file's."""
    area_per_volume: dict[str, Annotated[PerMicrometre, Field(gt=0)]] = {}
    """For a compartment whose membrane the file leaves out: its area over the cytosol's volume."""
    parameters: dict[str, float] = {}
    """In the file's units. One of a reaction's own is "reaction.parameter"."""
    diffusion: Annotated[Any, PlainValidator(_diffusion)] = None
    """One for all that is dissolved, or one for each species. By default nothing diffuses."""
    valence: dict[str, Annotated[int, Field(strict=True)]] = {}
    concentration_unit: Annotated[Micromolar, Field(gt=0)] | None = None
    time_unit: Annotated[Milliseconds, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _names_are_the_files(self) -> Self:
        model = self.document.model
        species = [each.getId() for each in model.getListOfSpecies()]
        own = [name for name in species if name not in self.species]
        parameters = [each.getId() for each in model.getListOfParameters()]
        for reaction in model.getListOfReactions():
            parameters += [f"{reaction.getId()}.{p.getId()}" for p in local_parameters(reaction)]
        for key, kind, names in [
            ("species", "species", species),
            ("compartments", "compartment", [c.getId() for c in model.getListOfCompartments()]),
            ("area_per_volume", "mapped compartment", list(self.compartments)),
            ("parameters", "parameter", parameters),
            ("diffusion", "species of the file's own", own),
            ("valence", "species of the file's own", own),
        ]:
            stated = getattr(self, key)
            for name in sorted(stated.keys() - names) if isinstance(stated, dict) else ():
                raise InputError(f"{key}: {InputError.unknown(kind, name, names)}")
        self._network  # noqa: B018  # so that the file's faults show when the scenario is read
        return self

    @cached_property
    def _network(self) -> Network:
        return Network(self.document, self)

    def substances(self) -> Iterable[Substance]:
        return self._network.substances

    def reactions(self) -> Iterable[Reaction]:
        return self._network.reactions

    def readouts(self) -> Iterable[Readout]:
        return self._network.readouts
