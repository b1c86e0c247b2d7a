"""The one Markov chain that a channel's independent gates make together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement, product

import numpy as np

MAX_STATES = 256
"""A MarkovChannel's own limit, needed here before a chain of any size is built."""

Rates = dict[tuple[str, str], tuple[float, float]]
State = tuple[tuple[str, ...], ...]
"""For each gate, the states of its instances, sorted: which instance is where does not matter."""


@dataclass
class Scheme:
    """One subunit. The channel's level is the product of those of all its subunits."""

    name: str
    instances: int
    levels: dict[str, float]
    """The share of full conductance in each state."""
    edges: list[tuple[str, str, int]] = field(default_factory=list)
    """From, to, and the place of the forward and backward rates among the pairs."""


def state_count(schemes: Sequence[Scheme]) -> int:
    return math.prod(math.comb(len(s.levels) + s.instances - 1, s.instances) for s in schemes)


class Chain:
    """Its mean level is the product of each gate's q ** instances, as NeuroML defines it."""

    def __init__(self, schemes: Sequence[Scheme]) -> None:
        choices = (combinations_with_replacement(s.levels, s.instances) for s in schemes)
        names: dict[State, str] = {
            tuple(tuple(sorted(part)) for part in state): _name(schemes, state)
            for state in product(*choices)
        }
        self.names = names
        self.levels = {
            name: math.prod(
                s.levels[one] for s, part in zip(schemes, state, strict=True) for one in part
            )
            for state, name in names.items()
        }
        links: dict[tuple[str, str], int] = {}
        terms: list[tuple[int, int, int]] = []  # link, pair, instances that can make the move
        counts_back: list[int] = []
        for (state, name), (place, scheme) in product(names.items(), enumerate(schemes)):
            part = state[place]
            for start, end, pair in scheme.edges:
                if start not in part:
                    continue
                moved = [*part, end]
                moved.remove(start)
                other = names[(*state[:place], tuple(sorted(moved)), *state[place + 1 :])]
                terms.append((links.setdefault((name, other), len(links)), pair, part.count(start)))
                counts_back.append(moved.count(end))
        self._links = list(links)
        self._link, self._pair, counts = np.array(terms, np.intp).reshape(-1, 3).T
        self._counts = np.array([counts, counts_back], float)
        self._sums = np.equal.outer(np.arange(len(links)), self._link).astype(float)

    def rates(self, pairs: Sequence[tuple[float, float]]) -> Rates:
        """The chain's rates, from the forward and backward rates of single instances."""
        if (given := np.array(pairs)).ndim == 3:  # of many channels
            forward, backward = (
                self._sums @ (given[self._pair, k].T * self._counts[k]).T for k in (0, 1)
            )
        else:
            each = given.reshape(-1, 2)[self._pair].T * self._counts
            forward, backward = (np.bincount(self._link, row).tolist() for row in each)
        return dict(zip(self._links, zip(forward, backward, strict=True), strict=True))


def _name(schemes: Sequence[Scheme], state: State) -> str:
    """m2h1 for counts of open gates, a lone scheme's own ids, and n=c1+o2 for the rest."""
    if len(state) == 1 and len(state[0]) == 1:
        return state[0][0]
    parts = [
        f"{s.name}{part.count('open')}"
        if list(s.levels) == ["closed", "open"]
        else f" {s.name}={'+'.join(part)} "
        for s, part in zip(schemes, state, strict=True)
    ]
    return " ".join("".join(parts).split()) or "open"
