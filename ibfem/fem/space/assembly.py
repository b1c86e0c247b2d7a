"""What the step asks of an assembler, on any mesh.

Every matrix in the scheme is a diagonal plus a weighted graph Laplacian. So an operator is one flat
array: a mass for each node, then a weight for each edge. Results at ghost nodes are undefined.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ibfem.fem.kernels import pointer
from ibfem.fem.space.partition import Partition


class Solute:
    """All that one solute's flux depends on."""

    def __init__(
        self, number: int, valence: float, barrier: np.ndarray, potential: np.ndarray, c: np.ndarray
    ) -> None:
        self.number, self.valence = number, valence
        self.barrier, self.potential, self.c = barrier, potential, c
        self.pointers = pointer(barrier), pointer(potential), pointer(c)

    @property
    def energy(self) -> np.ndarray:
        return self.barrier + self.valence * self.potential


class Edges(NamedTuple):
    tail: np.ndarray
    head: np.ndarray
    place: np.ndarray
    """Among an operator's weights."""

    def where(self, chosen: np.ndarray) -> "Edges":
        return Edges(*(array[chosen] for array in self))


class Assembler(ABC):
    partition: Partition
    dimension: int
    volumes: np.ndarray
    dielectric: np.ndarray
    """The weights of the Poisson operator."""
    has_barriers = True

    @abstractmethod
    def edges(self) -> Edges:
        """All that touch an owned node."""

    def passable(self, solute: int) -> int:
        """The solute never passes an edge whose place is this or later."""
        return len(self.dielectric)

    @abstractmethod
    def apertures(self, solute: int) -> np.ndarray:
        """Cross-section over length of every edge, as that solute finds it."""

    @abstractmethod
    def edge_products(self, field: np.ndarray) -> np.ndarray:
        """The product of a field's values at the two ends of every edge."""

    @abstractmethod
    def poisson_residual(
        self,
        valences: np.ndarray,
        c: np.ndarray,
        fixed_charge: np.ndarray,
        potential: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """out = the charge at each node that the potential does not account for."""

    @abstractmethod
    def subtract_outflow(
        self, factor: float, solute: Solute, out: np.ndarray, target: np.ndarray | None = None
    ) -> None:
        """out -= factor * the net flux out of each node, at unit diffusion coefficient.

        With a `target`, out starts as the amount by which each node falls short of it.
        """

    @abstractmethod
    def slotboom_weights(
        self, factor: float, solute: Solute, boltzmann: np.ndarray, out: np.ndarray
    ) -> None:
        """boltzmann = exp(-U); out = factor * the transport matrix for c / boltzmann."""

    @abstractmethod
    def add_ohmic_weights(
        self, factor: float, solute: Solute, boltzmann: np.ndarray, out: np.ndarray
    ) -> None:
        """out += factor * the derivative of the outflow with respect to U."""

    def one_way_fluxes(
        self,
        factor: float,
        solute: Solute,
        edges: Edges,
        out: np.ndarray,
        apertures: np.ndarray | None = None,
    ) -> None:
        """out = factor * the flux along each of `edges`; in a second row, the flux back; and if
        there is a third, the net flux per unit fall in energy."""
        if apertures is None:
            apertures = self.apertures(solute.number)[edges.place]
        along = map(pointer, (edges.tail, edges.head, apertures))
        arrays = *solute.pointers, pointer(out)
        self.partition.lib.one_way_fluxes(
            len(edges.tail), *along, factor, solute.valence, *arrays, len(out) > 2
        )
