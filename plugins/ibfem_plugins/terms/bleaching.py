from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ibfem.units import PerMillisecond
from ibfem_plugins.terms.focus import Flash, gaussian


class Bleaching(Flash):
    """A Gaussian flash destroys fluorophores, as in FRAP.

    `rate` is that at the focus. The counter-ion stands for a bleached molecule's charge.
    """

    name = "bleaching"
    species: Annotated[tuple[str, ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
    rate: Annotated[PerMillisecond, Field(ge=0)]

    def gains(self, at: Any, v: Any) -> dict[str, Any]:
        per_ms, dx = self.rate * gaussian(at, self.point, self.width), at.dx(self.region)
        return {name: -per_ms * at.concentration_mM[name] * v * dx for name in self.species}
