"""Calmodulin, and the activation of CaMKII by it."""

from collections.abc import Callable, Iterator, Mapping
from itertools import product
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from ibfem import Binding, Buffer, Reaction, ReactionModel, Readout, Substance
from ibfem.units import Micromolar, Milliseconds, PerMillisecond, SquareMicrometresPerMillisecond

_SCRIPT = "ryoheiyasuda/CaMKII_Simulation"

Law = Callable[[Mapping[str, Any], float], Any]


class Lobe(NamedTuple):
    """For its first and second ion, in /uM/s and /s."""

    on: tuple[float, float]
    off: tuple[float, float]


FREE = {"n": Lobe((100, 200), (2000, 500)), "c": Lobe((5, 10), (50, 10))}
ON_KINASE = {"n": Lobe((76, 76), (300, 20)), "c": Lobe((44, 44), (33, 0.8))}
TO_KINASE = {"n0c0": (3.8e-3, 5.5), "n0c2": (0.92, 6.8), "n2c0": (0.12, 1.7), "n2c2": (30, 1.5)}
"""By calmodulin's state, in /uM/s and /s."""
_PAIRS = ("n0c0", "n2c0", "n"), ("n0c2", "n2c2", "n"), ("n0c0", "n0c2", "c"), ("n2c0", "n2c2", "c")


class Calmodulin(Buffer):
    """Two lobes that each bind two ions in turn. State n1c2 has one on N and two on C.

    Its diffusion is our choice, and so is its valence, which leaves it neutral when half full.
    """

    name, source = "calmodulin", f"Pepke et al. 2010, as in {_SCRIPT}"
    concentration: Micromolar = Micromolar(30)
    diffusion: SquareMicrometresPerMillisecond = SquareMicrometresPerMillisecond("10 um^2/s")
    valence: int = -4

    def bindings(self) -> Iterator[Binding]:
        for n, c in product(range(3), repeat=2):
            for lobe, held, fuller in ("n", n, f"n{n + 1}c{c}"), ("c", c, f"n{n}c{c + 1}"):
                if held < 2:
                    on, off = FREE[lobe]
                    yield Binding(f"n{n}c{c}", fuller, on[held] / 1e3, off[held] / 1e3)


class Camkii(ReactionModel):
    """Subunits of CaMKII bind calmodulin, and an active neighbour phosphorylates a bound one.

    K is a subunit at rest, P one that is phosphorylated, and P2 one that stays so for longer.
    """

    name, source = "camkii", f"Chang et al. 2019, as in {_SCRIPT}"
    concentration: Annotated[Micromolar, Field(gt=0)] = Micromolar(70)
    calmodulin: str = "calmodulin"
    """The label of the buffer that it binds."""
    phosphorylation: Annotated[PerMillisecond, Field(ge=0)] = PerMillisecond("30 /s")
    dephosphorylation: Annotated[PerMillisecond, Field(ge=0)] = PerMillisecond(1 / 6e3)
    settle: Annotated[Milliseconds, Field(gt=0)] | None = Milliseconds("200 s")

    def _named(self, *states: str) -> list[str]:
        return [f"{self.label or self.name}_{state}" for state in states]

    def _active(self) -> list[str]:
        return self._named("P", "P2", *(f"{kind}_{cam}" for kind in "KP" for cam in TO_KINASE))

    def substances(self) -> Iterator[Substance]:
        yield Substance(self._named("K")[0], self.concentration, valence=0)
        yield from map(Substance, self._active())
        yield Substance(self._named("total")[0], self.concentration)

    def reactions(self) -> Iterator[Reaction]:
        rest, autonomous, lasting = self._named("K", "P", "P2")
        for state, (on, off) in TO_KINASE.items():
            free, (bound, trapped) = (
                f"{self.calmodulin}_{state}",
                self._named(f"K_{state}", f"P_{state}"),
            )
            yield Reaction({rest: 1, free: 1}, {bound: 1}, on / 1e3, off / 1e3)
            yield Reaction({autonomous: 1, free: 1}, {trapped: 1}, 0.1 * on / 1e3, 1 / 3e3)
            if state in ("n0c2", "n2c0"):  # as the script has it
                yield Reaction({bound: 1}, {trapped: 1}, rate_uM_per_ms=self._by_a_neighbour(bound))
        for kind, (*states, lobe) in product("KP", _PAIRS):
            empty, full = self._named(*(f"{kind}_{state}" for state in states))
            law = _two_at_once(empty, full, ON_KINASE[lobe])
            yield Reaction({empty: 1, "Ca": 2}, {full: 1}, rate_uM_per_ms=law)
        yield Reaction({autonomous: 1}, {rest: 1}, self.dephosphorylation)
        yield Reaction({autonomous: 1}, {lasting: 1}, 1 / 60e3, 1 / 24e3)

    def _by_a_neighbour(self, bound: str) -> Law:
        rest, total = self._named("K", "total")

        def law(c: Mapping[str, Any], time_ms: float) -> Any:
            return self.phosphorylation * c[bound] * (1 - c[rest] / c[total])

        return law

    def readouts(self) -> Iterator[Readout]:
        active = self._active()
        phosphorylated = [name for name in active if name.startswith(self._named("P")[0])]
        yield Readout(self._named("active")[0], _total(active))
        yield Readout(self._named("pT286")[0], _total(phosphorylated))


def _total(names: list[str]) -> Law:
    return lambda c, time_ms: sum(c[name] for name in names)


def _two_at_once(empty: str, full: str, lobe: Lobe) -> Law:
    """The lobe's state with one ion is taken to be steady, and to hold nothing."""
    (on1, on2), (off1, off2) = lobe

    def law(c: Mapping[str, Any], time_ms: float) -> Any:
        ca = c["Ca"]
        return (on1 * on2 * ca * ca * c[empty] - off1 * off2 * c[full]) / (off1 + on2 * ca) / 1e3

    return law
