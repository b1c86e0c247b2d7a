from typing import Any

from ibfem import Reading
from ibfem.units import Micrometres
from ibfem_plugins.terms.focus import Width, gaussian


class Spot(Reading):
    """The amount of a species that a Gaussian focus sees, as a microscope does."""

    name = "spot"
    label: str = "spot"
    species: str
    point: tuple[Micrometres, ...]
    width: Width

    def columns(self, at: Any) -> dict[str, Any]:
        seen = gaussian(at, self.point, self.width) * at.concentration_mM[self.species]
        return {f"{self.label}_{self.species}_amol": seen * at.dx}
