"""Plugins' terms, as one source in the implicit step. DOLFINx assembles them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ibfem.errors import InputError, PluginError, SolverError
from ibfem.fem.sources.source import Rates, Slope, Source
from ibfem.fem.space.electrolyte import Electrolyte
from ibfem.fem.space.region import Region
from ibfem.fem.weak.symbols import Compiled, Symbols
from ibfem.mechanisms.terms import Term
from ibfem.scenario.plan import Plan
from ibfem.scenario.stimuli import term_strengths
from ibfem.support.blame import blame


class _Gain:
    """One form of one term. `values` are in mM/ms, and `total` is their integral."""

    def __init__(self, term: int, row: int, form: Any, at: Symbols, v: Any) -> None:
        self.term, self.row, self.form = term, row, Compiled(form, at)
        self.changes = {row: 1.0}
        """What each solute gains, for a unit of the form."""
        self.charge = 0.0
        self.values, self.total = np.zeros(0), 0.0
        self.assembled_at: Any = None
        self.walled: np.ndarray | None = None
        """The share of each node that a barrier keeps its solute from."""
        self.from_nothing: tuple[Any, np.ndarray] = None, np.zeros(0)
        # The step's operators take the derivative node by node. They only steer the iteration.
        local = ufl.replace(form, {ufl.grad(v): ufl.zero(at.mesh.geometry.dim)})
        slopes = {
            by: expand_derivatives(ufl.derivative(local, at.functions[by], at.one))
            for by in (self.form.rows if not local.empty() else ())
        }
        self.slopes = {by: Compiled(each, at) for by, each in slopes.items() if not each.empty()}


class Terms(Source):
    """Charge that they make is a current into the cell. It comes out of `bath`, if that has nodes.

    "made" is in its rates: what the terms brought, for each solute.
    """

    def __init__(self, plan: Plan, at: Symbols, e: Electrolyte, bath: Region | None) -> None:
        self.electrolyte, self._plan, self._at, self._bath = e, plan, at, bath
        self._terms: Sequence[Term] = plan.scenario.terms
        volumes = e.assembler.volumes * plan.thickness_um
        self._per_volume = np.divide(1, volumes, np.zeros_like(volumes), where=volumes > 0)
        self._gains: list[_Gain] = []
        self.made: set[int] = set()
        """The solutes that their forms or counter-ions name."""
        for k, term in enumerate(self._terms):
            with blame(term, "stating its gains"):
                self._gains += self._compile(k, term)
        plenty = [s.outside_mM * bool(s.valence) for s in plan.network.solutes]
        returns = bath and any(gain.charge for gain in self._gains)
        self._carrier = int(np.argmax(plenty)) if returns else None
        self.solutes = self.made | (set() if self._carrier is None else {self._carrier})
        self._strengths, self._steps = [0.0] * len(self._terms), 0
        self._active: list[_Gain] = []
        self._losses: list[tuple[int, np.ndarray, np.ndarray]] = []
        self._potential = np.zeros(0)
        self.fault: str | None = None
        """Why the last attempt at a step failed, if a term was not finite."""

    def _compile(self, k: int, term: Term) -> Iterator[_Gain]:
        at, e, z = self._at, self.electrolyte, self.electrolyte.valences
        v = ufl.TestFunction(at.space.elements)
        forms = term.gains(at, v)
        if not (isinstance(forms, Mapping) and forms):
            raise InputError('gains() must return a form for each species, as in {"Ca": form}')
        for name, stated in forms.items():
            self.made.add(row := at.row(name))
            try:
                form = at.checked(stated, v)
            except InputError as error:
                raise InputError(f"the gain of {name} {error}") from None
            changes = {row: 1.0}
            if term.counter_ion and z[row]:
                counter = self._counter(term.counter_ion, row)
                changes[counter] = -z[row] / z[counter]
                self.made.add(counter)
            if form is not None:
                gain = _Gain(k, row, form, at, v)
                gain.changes, gain.charge = changes, 0.0 if term.counter_ion else z[row]
                if e.partition.max(e.barriers[row].max())[0]:
                    gain.walled = -np.expm1(-e.barriers[row])
                yield gain

    def _counter(self, name: str, row: int) -> int:
        counter = self._plan.network.index(name, "counter_ion")
        if counter == row or not self.electrolyte.valences[counter]:
            raise InputError(f"counter_ion must be another species, and charged; not {name}")
        return counter

    def rehearse(self) -> None:
        """Raise now if a form is not finite. One that holds the time must be acting."""
        strengths = term_strengths(self._terms, self._plan.step(0))
        self.end_ms = self._plan.scenario.time.step
        try:
            for gain in self._gains:
                if strengths[gain.term] or not gain.form.timed:
                    self._assemble(gain)
        except SolverError:
            raise PluginError(self.fault) from None

    def take(self, strengths: Sequence[float]) -> float:
        """Returns how far that outdates the step's operators and its prediction, in kT."""
        before, self._strengths = self._strengths, list(strengths or [0.0] * len(self._terms))
        were, self._active = self._active, [g for g in self._gains if self._strengths[g.term]]
        stiff = (g.term for g in self._active if g.slopes)
        changed = were != self._active or any(before[k] != self._strengths[k] for k in stiff)
        return np.inf if changed else 0.0

    @property
    def names(self) -> list[str]:
        """Of those that are acting."""
        return list(dict.fromkeys(self._terms[gain.term].name for gain in self._active))

    @property
    def timed(self) -> bool:
        return any(gain.form.timed for gain in self._active)

    def begin(self, old: np.ndarray, dt: float) -> bool:
        self.fault, self._steps = None, self._steps + 1
        return any(slope.timed for gain in self._active for slope in gain.slopes.values())

    def _assemble(self, gain: _Gain) -> _Gain:
        """Unless nothing in it has changed."""
        e, form = self.electrolyte, gain.form
        now = self._at.load(form.rows, self.end_ms), form.timed and self._steps
        if now != gain.assembled_at:
            amounts = self._at.space.vector(form.form)
            if gain.walled is not None:
                amounts -= gain.walled * self._from_nothing(gain, now, amounts)
            total = e.partition.sum(np.array([amounts[e.partition.is_owned].sum()]))[0]
            if not np.isfinite(total):
                self.fault = (
                    f"plugin {self._terms[gain.term].name}: the gain of {self._at.names[gain.row]} "
                    f"is not finite at {self.end_ms:g} ms. Look for a division by zero, or a root "
                    "or logarithm of what is not positive; nodes lie up to a cell beyond a membrane"
                )
                raise SolverError(self.fault)
            gain.values, gain.total = amounts * self._per_volume, total / self._plan.thickness_um
            gain.assembled_at = now
        return gain

    def _from_nothing(self, gain: _Gain, now: Any, amounts: np.ndarray) -> np.ndarray:
        """What it gains with no solute present. Only that part does not fade within a barrier."""
        rows = gain.form.rows
        if not (solutes := [row for row in rows if row >= 0]):
            return amounts
        key = now[1], [loads for row, loads in zip(rows, now[0], strict=True) if row < 0]
        if gain.from_nothing[0] != key:
            with self._at.emptied(solutes):
                made = self._at.space.vector(gain.form.form)
            gain.from_nothing = key, np.where(np.isfinite(made), made, 0.0)
        return gain.from_nothing[1]

    def _current(self) -> float:
        charged = (self._assemble(gain) for gain in self._active if gain.charge)
        return sum(self._strengths[gain.term] * gain.charge * gain.total for gain in charged)

    def add_gain(self, i: int, out: np.ndarray, factor: float) -> None:
        for gain in self._active:
            if change := gain.changes.get(i):
                out += factor * change * self._strengths[gain.term] * self._assemble(gain).values
        if self._bath and i == self._carrier:
            amount = factor * self._current() / self.electrolyte.valences[i]
            self._bath.adjust(out, shift=-amount / self._bath.volume)

    def add_charge(self, out: np.ndarray, dt: float) -> None:
        for gain in self._active:
            if gain.charge:
                out += dt * gain.charge * self._strengths[gain.term] * self._assemble(gain).values
        if self._bath and self._carrier is not None:
            self._bath.adjust(out, shift=-dt * self._current() / self._bath.volume)

    def slopes(self) -> Iterator[Slope]:
        e, self._losses = self.electrolyte, []
        for gain in self._active:
            for by, slope in gain.slopes.items():
                self._at.load(slope.rows, self.end_ms)
                values = self._at.space.vector(slope.form) * self._strengths[gain.term]
                values = np.where(np.isfinite(values), values, 0.0) * self._per_volume
                if by >= 0:
                    for i, change in gain.changes.items():
                        yield Slope(i, by, change * values, closed=False)
                elif gain.charge:
                    # A conductance that is negative would leave the ohmic operator indefinite.
                    nodes = np.flatnonzero(gain.charge * values < 0)
                    loss = -values * e.assembler.volumes * self._plan.thermal_mV
                    self._losses.append((gain.row, nodes, loss[nodes]))

    def losses_by_potential(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        if self._losses:
            self._potential = self.electrolyte.potential.copy()
        return self._losses

    def rates(self) -> Rates:
        """As the forms were last assembled, with what the balance's shift in potential added."""
        e, made = self.electrolyte, np.zeros(len(self.electrolyte.valences))
        for i, nodes, loss in self._losses if e.grounded else ():  # else the balance shifts none
            shift = e.potential[nodes] - self._potential[nodes]
            made[i] -= loss @ (shift * e.partition.is_owned[nodes])
        e.partition.sum(made)
        for gain in self._active:
            for i, change in gain.changes.items():
                made[i] += change * self._strengths[gain.term] * gain.total
        supplied = made.copy()
        if self._carrier is not None:
            charge = sum(self._strengths[g.term] * g.charge * g.total for g in self._active)
            supplied[self._carrier] -= charge / e.valences[self._carrier]
        return {"made": made, "supplied": supplied}
