"""The calcium pump of the reticulum."""

from collections.abc import Iterator

from ibfem import Pump, Reaction, Substance
from ibfem.units import PerSquareMicrometre


class Serca(Pump):
    """SERCA: binds two calcium ions in the cytosol (x), turns, and gives them to the lumen (y).

    Every step is reversible, so it stalls when the lumen has 16,000 times the cytosol's calcium.
    """

    name, source = "serca", "RangamaniLabUCSD/StochasticSpineSimulations"
    inner = True
    density: PerSquareMicrometre = PerSquareMicrometre(1000)

    def substances(self) -> Iterator[Substance]:
        for state in "x0", "x1", "x2", "y2", "y1", "y0":
            start = self.density if state == "x0" else 0.0
            yield Substance(state, start_per_um2=start, valence=2 * int(state[1]))

    def reactions(self) -> Iterator[Reaction]:
        yield Reaction({"x0": 1, "Ca": 1}, {"x1": 1}, 0.2, 0.0837)
        yield Reaction({"x1": 1, "Ca": 1}, {"x2": 1}, 0.1, 0.1674)
        yield Reaction({"x2": 1}, {"y2": 1}, 0.6e-3, 0.097e-3)
        # The source's lumen is at 60 uM, where these two go back at 6 and 12 per second.
        yield Reaction({"y2": 1}, {"y1": 1, "Ca[outside]": 1}, 0.06004, 1e-4)
        yield Reaction({"y1": 1}, {"y0": 1, "Ca[outside]": 1}, 0.03002, 2e-4)
        yield Reaction({"y0": 1}, {"x0": 1}, 0.4e-3, 1.2e-6)
