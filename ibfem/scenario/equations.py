"""A [[reactions]] table: a model by name or file, or an equation."""

from collections.abc import Mapping
from typing import Any

from pydantic import PlainValidator

from ibfem.mechanisms.reactions import ReactionModel
from ibfem.scenario.entries import entry


def _table(value: Any) -> Any:
    named: Any = entry("reactions", ReactionModel, "model").func
    return named(dict(value) if isinstance(value, Mapping) else value)


REACTIONS = PlainValidator(_table)
