"""Hodgkin-Huxley gates, expanded to the Markov chain that counts the open ones."""

import math
from collections.abc import Mapping
from itertools import product
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ibfem.mechanisms.channel import MAX_STATES, MarkovChannel, Rates
from ibfem.mechanisms.conditions import Conditions


class Gate(NamedTuple):
    """The opening and closing rates of one gate."""

    alpha_per_ms: float
    beta_per_ms: float

    @classmethod
    def relaxing(cls, steady_state: float, tau_ms: float) -> Self:
        """The gate whose open share x obeys dx/dt = (steady_state - x) / tau."""
        sound = (steady_state >= 0) & (steady_state <= 1) & (tau_ms > 0)
        if not (sound.all() if isinstance(sound, np.ndarray) else sound):
            raise ValueError(
                "a gate needs a steady state from 0 to 1 and a time constant above 0, "
                f"not {steady_state:g} and {tau_ms:g} ms"
            )
        return cls(steady_state / tau_ms, (1 - steady_state) / tau_ms)


class GatedChannel(MarkovChannel):
    """Conducts when all of its independent gates are open; with no gates, always."""

    gates: ClassVar[Mapping[str, int]] = {}
    """How many there are of each gate: m³h is ``{"m": 3, "h": 1}``."""
    _edges: ClassVar[list[tuple[tuple[str, str], str, int, int]]] = []
    """Two states, the gate between them, and how many of it can open forward and close back."""

    def kinetics(self, at: Conditions) -> Mapping[str, Gate]:
        """A `Gate` for each name in `gates`."""
        return {}

    def rates_per_ms(self, at: Conditions) -> Rates:
        gates = self.kinetics(at)
        if not isinstance(gates, Mapping) or gates.keys() != self.gates.keys():
            raise ValueError(
                f"kinetics(self, at) must return a Gate for each of {list(self.gates)}, "
                f"not {gates!r}"
            )
        return {
            ends: (shut * gates[gate][0], opened * gates[gate][1])
            for ends, gate, shut, opened in self._edges
        }

    @classmethod
    def _prepare(cls) -> None:
        gates = cls.gates
        if not (
            isinstance(gates, Mapping) and all(type(n) is int and n > 0 for n in gates.values())
        ):
            raise ValueError('gates must count each gate, as in {"m": 3, "h": 1}')
        if {"states", "conducting"} & vars(cls).keys():
            raise ValueError("its gates give its states; to list them, derive from MarkovChannel")
        if (size := math.prod(n + 1 for n in gates.values())) > MAX_STATES:
            raise ValueError(f"its gates make {size} states, and the limit is {MAX_STATES}")
        names = {
            counts: "".join(f"{gate}{n}" for gate, n in zip(gates, counts, strict=True)) or "open"
            for counts in product(*(range(n + 1) for n in gates.values()))
        }
        cls.states = tuple(names.values())
        cls.conducting = {cls.states[-1]: 1.0}
        cls._edges = [
            ((name, names[(*counts[:g], n + 1, *counts[g + 1 :])]), gate, gates[gate] - n, n + 1)
            for counts, name in names.items()
            for g, (gate, n) in enumerate(zip(gates, counts, strict=True))
            if n < gates[gate]
        ]
        super()._prepare()
