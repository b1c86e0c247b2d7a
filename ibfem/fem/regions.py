"""How much of each node lies in a region that a user names."""

from typing import Any

import numpy as np

from ibfem.errors import InputError, unknown
from ibfem.fem.membrane.interface import Membrane
from ibfem.scenario.plan import Plan


class Regions:
    """The names are those that start the traces' columns. None is the first membrane's inside."""

    def __init__(self, plan: Plan, membrane: Membrane) -> None:
        self._plan, self._labels = plan, membrane.labels
        self._electrolyte = membrane.stepper.electrolyte

    def volumes(self, region: str | None) -> np.ndarray:
        known = self._thin() if self._plan.thin else self._barrier()
        known |= dict.fromkeys(["all", self._plan.membrane_names[0].lower()], known.pop(""))
        if (name := str("all" if region is None else region).lower()) not in known:
            raise InputError(unknown("region", name, known))
        return self._of_part(known[name]) if self._plan.thin else self._within(*known[name])

    def shares(self, region: str | None) -> np.ndarray:
        whole = self._electrolyte.assembler.volumes
        return np.divide(self.volumes(region), whole, np.zeros_like(whole), where=whole > 0)

    def total(self, field: np.ndarray, region: str | None) -> float:
        """The field's integral, in um³."""
        partition = self._electrolyte.partition
        mine = (field * self.volumes(region))[partition.is_owned]
        return float(partition.sum(np.array([mine.sum()]))[0]) * self._plan.thickness_um

    def _thin(self) -> dict[str, Any]:
        assert self._plan.thin
        return {part.name.lower(): part for part in self._plan.thin.parts}

    def _of_part(self, part: Any) -> np.ndarray:
        graph: Any = self._electrolyte.partition
        return graph.take(np.bincount(part.nodes, part.volumes))

    def _barrier(self) -> dict[str, Any]:
        known = {"bath": (0, "all")}
        for k, body in enumerate(self._plan.bodies):
            prefix = f"{self._plan.membrane_names[k]}_" if k else ""
            known[prefix[:-1].lower()] = k + 1, "all"
            known |= {f"{prefix}{name}".lower(): (k + 1, name) for name in body.regions}
        return known

    def _within(self, label: int, region: str) -> np.ndarray:
        """A compartment reaches to the barrier's crest."""
        block: Any = self._electrolyte.partition
        mask = self._labels == label
        if region != "all":
            points_um = block.points_um(np.flatnonzero(mask))
            mask[mask] = self._plan.bodies[label - 1].region_mask(region, points_um)
        return self._electrolyte.assembler.volumes * mask
