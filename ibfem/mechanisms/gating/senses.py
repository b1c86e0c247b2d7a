"""Resting concentrations, and which concentrations a model reads."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from ibfem.mechanisms.channel import ChannelModel, MarkovChannel
from ibfem.mechanisms.conditions import Conditions, Step
from ibfem.mechanisms.gating.integrated import live
from ibfem.mechanisms.gating.scheme import Scheme
from ibfem.support.ions import ion_name

# Lee, arXiv:1909.12449, Table 1.
REST = Conditions(
    voltage_mV=-65.0,
    inside_uM={"Ca": 0.2, "Cl": 13e3, "Na": 15e3, "K": 100e3},
    outside_uM={"Ca": 2e3, "Cl": 150e3, "Na": 150e3, "K": 5e3},
)

Sense = tuple[str, str]
"""A field of `Conditions` and a name in it, as in ("inside_uM", "Ca")."""


def with_amount(at: Conditions, sense: Sense, amount_uM: float) -> Conditions:
    place, name = sense
    change: Any = {place: {**getattr(at, place), name: float(amount_uM)}}
    return replace(at, **change)


class _Watched(Mapping[str, float]):
    def __init__(self, place: str, seen: dict[Sense, None]) -> None:
        self._place, self._seen, self._amounts = place, seen, getattr(REST, place)

    def __getitem__(self, name: str) -> float:
        name = name if self._place == "ligand_uM" else ion_name(name)
        self._seen[self._place, name] = None
        return self._amounts.get(name, 1.0)

    def __iter__(self) -> Iterator[str]:
        return iter(self._amounts)

    def __len__(self) -> int:
        return len(self._amounts)

    def items(self) -> Any:  # printing the conditions is no reading
        return self._amounts.items()


def senses(model: ChannelModel, voltages_mV: tuple[float, ...], law: bool = False) -> list[Sense]:
    """What the model looks up at any of these voltages: to gate, and if asked, for its `law`."""
    seen: dict[Sense, None] = {}
    places = [_Watched(place, seen) for place in ("inside_uM", "outside_uM", "ligand_uM")]
    for voltage_mV in voltages_mV:
        at = Conditions(voltage_mV, REST.temperature_K, *places)
        channel = live(model, "", 0, at)
        channel.advance(Step(0.0, 0.03), at)
        if isinstance(model, MarkovChannel):
            Scheme(model).unblocked(at)
        if law and model.current_unit:
            channel.open_current(at)
    return list(seen)
