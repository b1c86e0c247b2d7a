from typing import Annotated, Any

from pydantic import Field

from ibfem.units import Micromolar
from ibfem_plugins.terms.focus import Flash, gaussian


class Uncaging(Flash):
    """A Gaussian flash frees an ion from a cage that does not run out.

    `released` is the total at the focus. The counter-ion stands for the spent cage's charge.
    """

    name = "uncaging"
    species: str = "Ca"
    released: Annotated[Micromolar, Field(ge=0)]

    def gains(self, at: Any, v: Any) -> dict[str, Any]:
        mM_per_ms = self.released / 1e3 / self.duration * gaussian(at, self.point, self.width)
        return {self.species: mM_per_ms * v * at.dx(self.region)}
