"""The laws of forms.py on listed edges. There are no barriers here."""

import numpy as np

from ibfem.fem.kernels import ffi, pointer
from ibfem.fem.space.assembly import Assembler, Edges, Solute
from ibfem.fem.space.graph import Graph


class GraphAssembler(Assembler):
    """Every solute passes along the first `open_edges`, by `apertures`; the others are membrane.

    `permittivity` is each edge's, times its aperture.
    """

    has_barriers = False

    def __init__(
        self,
        graph: Graph,
        volumes: np.ndarray,
        apertures: np.ndarray,
        permittivity: np.ndarray,
        open_edges: int,
    ) -> None:
        self.partition = self.graph = graph
        self.dimension, self.volumes, self._lib = graph.dimension, volumes, graph.lib
        self.geometry, self.open_edges = apertures, open_edges
        """Each edge's aperture, which is zero for membrane."""
        self._permittivity, self.dielectric = permittivity, np.zeros_like(permittivity)
        self._lib.dielectric_weights(
            len(apertures), pointer(permittivity), pointer(self.dielectric)
        )
        self._permeant: dict[int, tuple[int, np.ndarray]] = {}
        slots = graph.onward, graph.in_slots(apertures), graph.in_slots(permittivity)
        arrays = graph.tail, graph.head, *slots, volumes, np.zeros(graph.size)
        self._alive = [pointer(array) for array in arrays]
        counts = graph.size, len(apertures), np.count_nonzero(graph.filled)
        self.c = ffi.new("Graph *", [*counts, *self._alive])

    def permeate(self, solute: int, apertures: np.ndarray) -> None:
        """Let a solute through the first edges of membrane, by its permeability over D."""
        count = self.open_edges + len(apertures)
        if solute not in self._permeant:
            self._permeant[solute] = count, self.geometry.copy()
        self._permeant[solute][1][self.open_edges : count] = apertures

    def _passing(self, solute: int) -> tuple[int, np.ndarray]:
        return self._permeant.get(solute, (self.open_edges, self.geometry))

    def edges(self) -> Edges:
        tail, head = self.graph.tail.astype(int), self.graph.head.astype(int)
        return Edges(tail, head, np.arange(len(tail)))

    def passable(self, solute: int) -> int:
        return self._passing(solute)[0]

    def apertures(self, solute: int) -> np.ndarray:
        return self._passing(solute)[1]

    def edge_products(self, field: np.ndarray) -> np.ndarray:
        return field[self.graph.tail] * field[self.graph.head]

    def poisson_residual(
        self,
        valences: np.ndarray,
        c: np.ndarray,
        fixed_charge: np.ndarray,
        potential: np.ndarray,
        out: np.ndarray,
    ) -> None:
        arrays = valences, c, fixed_charge, self._permittivity, potential, out
        self._lib.graph_poisson_residual(self.c, len(valences), *map(pointer, arrays))

    def subtract_outflow(
        self, factor: float, solute: Solute, out: np.ndarray, target: np.ndarray | None = None
    ) -> None:
        count, apertures = self._passing(solute.number)
        arrays = map(pointer, (solute.potential, solute.c, target, apertures, out))
        self._lib.graph_outflow(self.c, count, factor, solute.valence, *arrays)

    def slotboom_weights(
        self, factor: float, solute: Solute, boltzmann: np.ndarray, out: np.ndarray
    ) -> None:
        count, apertures = self._passing(solute.number)
        arrays = map(pointer, (solute.potential, solute.c, apertures, boltzmann, out))
        self._lib.graph_slotboom_weights(self.c, count, factor, solute.valence, *arrays)

    def add_ohmic_weights(
        self, factor: float, solute: Solute, boltzmann: np.ndarray, out: np.ndarray
    ) -> None:
        count, apertures = self._passing(solute.number)
        arrays = map(pointer, (solute.potential, solute.c, apertures, boltzmann, out))
        self._lib.graph_ohmic_weights(self.c, count, factor, solute.valence, *arrays)
