"""The weak-form terms and readings that ship with ibfem."""

from ibfem import hookimpl
from ibfem_plugins.terms.bleaching import Bleaching
from ibfem_plugins.terms.spot import Spot
from ibfem_plugins.terms.uncaging import Uncaging


@hookimpl
def ibfem_terms() -> list[type]:
    return [Uncaging, Bleaching]


@hookimpl
def ibfem_readings() -> list[type]:
    return [Spot]
