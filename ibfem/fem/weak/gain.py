"""One form of one term: its values, and its derivatives for the step's operators."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from ibfem.fem.space.electrolyte import Electrolyte
from ibfem.fem.weak.measure import Swap
from ibfem.fem.weak.symbols import Compiled, Symbols, nodes_in


class Gain:
    """`values` are in mM/ms, and `total` is their integral in mM um^d / ms.

    The derivatives only steer the iteration, so they may be stale, and need not be whole.
    """

    def __init__(
        self, form: Any, row: int, at: Symbols, e: Electrolyte, thickness_um: float
    ) -> None:
        self.row, self.form, self._at, self._electrolyte = row, Compiled(form, at), at, e
        volumes, self._thickness_um = e.assembler.volumes * thickness_um, thickness_um
        self._per_volume = np.divide(1, volumes, np.zeros_like(volumes), where=volumes > 0)
        self.values, self.total = np.zeros(0), 0.0
        self._assembled_at: Any = None
        walled = e.partition.max(e.barriers[row].max())[0]
        self._reached = np.exp(-e.barriers[row]) if walled else None
        """The share of each node that a closed barrier leaves to the solute."""
        self._from_nothing: tuple[Any, np.ndarray] = None, np.zeros(0)

        local = Swap(0, _same, _zero).within(form)
        slopes = {by: self._derivative(local, by, at.one) for by in self.form.rows}
        self._slopes = {by: Compiled(slope, at) for by, slope in slopes.items() if slope}
        self._stiffness = None
        if row in self.form.rows and row in e.mobile:
            flux, trial = Swap(0, _zero, _same).within(form), ufl.TrialFunction(at.space.elements)
            if jacobian := self._derivative(flux, row, trial):
                diffusive = expand_derivatives(Swap(1, _zero, _same).within(jacobian))
                if len(diffusive.arguments()) == 2:
                    self._stiffness = Compiled(diffusive, at)
        self.derivatives = [*self._slopes.values(), *filter(None, [self._stiffness])]

        # Where it is a fixed line at each node, as a decay is, one assembly serves the whole run.
        unknowns = set(at.functions.values())
        bends = any(
            isinstance(node.ufl_operands[0], ufl.Argument)
            or unknowns.intersection(extract_coefficients(node))
            for node in nodes_in(form, (ufl.classes.Grad, ufl.classes.Condition))
        )
        self._lines: dict[int | None, np.ndarray] = {}
        if self._slopes and not (
            bends or self.form.timed or any(slope.rows for slope in self._slopes.values())
        ):
            at.empty(self.form.rows)
            forms = [(None, self.form), *self._slopes.items()]
            self._lines = {by: at.space.vector(each.form) for by, each in forms}

    def _derivative(self, form: Any, by: int, direction: Any) -> Any:
        if not form.empty():
            form = expand_derivatives(ufl.derivative(form, self._at.functions[by], direction))
        return None if form.empty() else form

    def assemble(self, time_ms: float, attempt: int) -> bool:
        """Unless nothing in it has changed. Returns whether it is finite."""
        partition, form, now = self._electrolyte.partition, self.form, None
        if not self._lines:
            now = self._at.load(form.rows, time_ms), form.timed and attempt
            if now == self._assembled_at:
                return True
        with np.errstate(invalid="ignore"):
            amounts = self._amounts(now) if now else self._along_lines()
            total = partition.sum(np.array([amounts @ partition.is_owned]))[0]
        if np.isfinite(total):
            self.values, self.total = amounts * self._per_volume, total / self._thickness_um
            self._assembled_at = now
        return bool(np.isfinite(total))

    def _along_lines(self) -> np.ndarray:
        lines, field = self._lines, self._at.field
        amounts = lines[None] + (lines[-1] * field(-1) if -1 in lines else 0.0)
        if self._reached is not None:
            amounts *= self._reached
        return sum((lines[by] * field(by) for by in self._slopes if by >= 0), amounts)

    def _amounts(self, now: Any) -> np.ndarray:
        """What it gives with no solute present would not fade within a barrier by itself."""
        rows, amounts = self.form.rows, self._at.space.vector(self.form.form)
        if self._reached is None:
            return amounts
        if not (solutes := [row for row in rows if row >= 0]):
            return amounts * self._reached
        key = now[1], [loads for row, loads in zip(rows, now[0], strict=True) if row < 0]
        if self._from_nothing[0] != key:
            self._at.empty(solutes)
            self._from_nothing = key, _finite(self._at.space.vector(self.form.form))
        return amounts - (1 - self._reached) * self._from_nothing[1]

    def slopes(self, time_ms: float) -> Iterator[tuple[int, np.ndarray]]:
        """Of `values` at each node, by that node's own concentrations or its potential in mV."""
        for by, slope in self._slopes.items():
            self._at.load(slope.rows, time_ms)
            values = self._lines[by] if self._lines else self._at.space.vector(slope.form)
            yield by, _finite(values) * self._per_volume

    def diffusivity(self, time_ms: float) -> np.ndarray | None:
        """The diffusion coefficient that would make each node as stiff as its flux does."""
        if self._stiffness is None:
            return None
        self._at.load(self._stiffness.rows, time_ms)
        stiffness = -_finite(self._at.space.diagonal(self._stiffness.form)) / self._thickness_um
        assembler = self._electrolyte.assembler
        tail, head, place = assembler.edges()
        apertures = np.tile(assembler.apertures(self.row)[place], 2)
        unit = np.bincount(np.append(tail, head), apertures, len(stiffness))
        more = np.divide(stiffness, unit, np.zeros_like(unit), where=unit > 0)
        assembler.partition.fill_ghosts(more)
        return more


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def _same(node: Any) -> Any:
    return node


def _zero(node: Any) -> Any:
    return ufl.zero(*node.ufl_shape)
