"""A model's rate law, which takes names and uM, as the solver calls it."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from ibfem.mechanisms.reactions import RateLaw
from ibfem.scenario.chemistry.solutes import Law, Solute, Values
from ibfem.support.blame import blame, fault


class _Recorder(dict[str, np.ndarray]):
    def __missing__(self, name: str) -> np.ndarray:
        return self.setdefault(name, np.ones(2))


class PluginLaw:
    """Calls it once, to find the names that it `reads`."""

    def __init__(self, plugin: Any, name: str, law: RateLaw) -> None:
        self._plugin, self._doing, self._law = plugin, f"working out {name}", law
        with blame(plugin, self._doing), np.errstate(all="ignore"):
            np.broadcast_to(np.asarray(law(recorder := _Recorder(), 0.0), float), 2)
        self.reads = list(recorder)

    def reads_the_time(self) -> bool:
        try:
            with np.errstate(all="ignore"):
                return np.asarray(self._law(_Recorder(), cast(float, object()))).dtype == object
        except (TypeError, AttributeError, ValueError):
            return True

    def bound(
        self, where: Mapping[str, tuple[int, int]], solutes: Sequence[Solute], factor: float
    ) -> Law:
        """`where` has each name's side and solute."""
        inputs = [(text, *where[text], solutes[where[text][1]].scale) for text in self.reads]

        def law(near: Values, far: Values, time_ms: float) -> Any:
            c = {text: scale * (far if side else near)[i] for text, side, i, scale in inputs}
            try:
                with np.errstate(all="ignore"):
                    return factor * self._law(c, time_ms)
            except Exception as error:
                raise fault(self._plugin, self._doing, error) from error

        return law
