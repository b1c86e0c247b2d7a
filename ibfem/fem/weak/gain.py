"""One form of one term: its values, and its derivatives for the step's operators."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ibfem.fem.space.electrolyte import Electrolyte
from ibfem.fem.weak.symbols import Compiled, Symbols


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
        self._walled = -np.expm1(-e.barriers[row]) if walled else None
        """The share of each node that a closed barrier keeps the solute from."""
        self._from_nothing: tuple[Any, np.ndarray] = None, np.zeros(0)

        v = ufl.TestFunction(at.space.elements)
        local = ufl.replace(form, {ufl.grad(v): ufl.zero(at.mesh.geometry.dim)})
        slopes = {by: self._derivative(local, by, at.one) for by in self.form.rows}
        self._slopes = {by: Compiled(slope, at) for by, slope in slopes.items() if slope}
        self._stiffness = None
        if row in self.form.rows and row in e.mobile:
            flux = ufl.replace(form, {v: ufl.zero(), ufl.grad(v): ufl.grad(v)})
            trial = ufl.TrialFunction(at.space.elements)
            if jacobian := self._derivative(flux, row, trial):
                diffusive = ufl.replace(
                    jacobian, {trial: ufl.zero(), ufl.grad(trial): ufl.grad(trial)}
                )
                self._stiffness = None if diffusive.empty() else Compiled(diffusive, at)
        self.derivatives = [*self._slopes.values(), *filter(None, [self._stiffness])]

    def _derivative(self, form: Any, by: int, direction: Any) -> Any:
        if not form.empty():
            form = expand_derivatives(ufl.derivative(form, self._at.functions[by], direction))
        return None if form.empty() else form

    def assemble(self, time_ms: float, attempt: int) -> bool:
        """Unless nothing in it has changed. Returns whether it is finite."""
        partition, form = self._electrolyte.partition, self.form
        now = self._at.load(form.rows, time_ms), form.timed and attempt
        if now != self._assembled_at:
            amounts = self._at.space.vector(form.form)
            with np.errstate(invalid="ignore"):
                if self._walled is not None:
                    amounts -= self._walled * self._without_solutes(now, amounts)
                total = partition.sum(np.array([amounts[partition.is_owned].sum()]))[0]
            if not np.isfinite(total):
                return False
            self.values, self.total = amounts * self._per_volume, total / self._thickness_um
            self._assembled_at = now
        return True

    def _without_solutes(self, now: Any, amounts: np.ndarray) -> np.ndarray:
        """The part of it that would not fade within a barrier by itself."""
        rows = self.form.rows
        if not (solutes := [row for row in rows if row >= 0]):
            return amounts
        key = now[1], [loads for row, loads in zip(rows, now[0], strict=True) if row < 0]
        if self._from_nothing[0] != key:
            with self._at.emptied(solutes):
                self._from_nothing = key, _finite(self._at.space.vector(self.form.form))
        return self._from_nothing[1]

    def slopes(self, time_ms: float) -> Iterator[tuple[int, np.ndarray]]:
        """Of `values` at each node, by that node's own concentrations or its potential in mV."""
        for by, slope in self._slopes.items():
            self._at.load(slope.rows, time_ms)
            yield by, _finite(self._at.space.vector(slope.form)) * self._per_volume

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
