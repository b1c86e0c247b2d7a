"""The conditions of many channels, and a model's answers for all of them at once."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ibfem.mechanisms.conditions import Conditions
from ibfem.mechanisms.gating.master import Array


@dataclass(frozen=True)
class Sensed:
    """The arrays have a row for each channel, and a column for each of `names`."""

    voltage_mV: Array
    inside_uM: Array
    outside_uM: Array
    names: Sequence[str]
    temperature_K: float
    ligand_uM: Mapping[str, float]

    def __len__(self) -> int:
        return len(self.voltage_mV)

    def __getitem__(self, k: int) -> Conditions:
        amounts = self.inside_uM[k].tolist(), self.outside_uM[k].tolist()
        return self._conditions(float(self.voltage_mV[k]), *amounts)

    def _conditions(self, voltage_mV: Any, inside: Any, outside: Any) -> Conditions:
        inside, outside = (dict(zip(self.names, side, strict=True)) for side in (inside, outside))
        return Conditions(voltage_mV, self.temperature_K, inside, outside, self.ligand_uM)

    def rows(self, chosen: np.ndarray) -> Self:
        arrays = (a.take(chosen, 0) for a in (self.voltage_mV, self.inside_uM, self.outside_uM))
        voltage_mV, inside_uM, outside_uM = arrays
        return replace(self, voltage_mV=voltage_mV, inside_uM=inside_uM, outside_uM=outside_uM)

    def answers(
        self,
        checked: Callable[[Conditions], Sequence[float]],
        raw: Callable[[Conditions], Iterable[Any]],
        least: float = -np.inf,
        most: float = np.inf,
    ) -> Array:
        """[channel, answer]. `raw` is tried with arrays for conditions, as NumPy's functions take.

        If that fails, leaves the bounds or differs from `checked`, each channel is asked alone.
        """
        last = checked(self[-1])
        if len(self) > 1:
            found = np.empty((len(last), len(self)))
            with suppress(Exception), np.errstate(all="ignore"):
                copies = (a.T.copy() for a in (self.voltage_mV, self.inside_uM, self.outside_uM))
                for row, answer in zip(found, raw(self._conditions(*copies)), strict=True):
                    row[:] = answer
                sound = not found.size or (least <= found.min() and found.max() <= most)
                if sound and (abs(found[:, -1] - last) <= 1e-9 * np.abs(last)).all():
                    return found.T
        return np.array([*(checked(self[k]) for k in range(len(self) - 1)), last], float)
