"""The channels' levels over a long step, which is solved before they are known.

Each is foreseen along a straight line. While the real ones stay so near that the ions which they
pass differ by less than the tolerance, in voltage and in concentration, the long step stands. What
they did pass more or less is made up for in later long steps, so that noise keeps its mean.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ibfem.fem.membrane.interface import Membrane
from ibfem.fem.readings.readings import Readings
from ibfem.scenario.plan import Plan

_SHUT = 1e-3  # on a barrier, a level counts as at least this
_NEARBY_UM3 = 0.1  # the most that a channel's ions are taken to spread over


class Foresight:
    """`take` gives the membrane other levels."""

    def __init__(self, plan: Plan, membrane: Membrane, take: Callable[[list[float]], object]):
        time, count = plan.scenario.time, len(plan.channels)
        self._take, self._dt = take, float(time.step)
        self._tolerance = time.step_error / plan.thermal_mV
        self._longest = max((time.longest_step or 0.0) / time.step, 1.0)
        self._valences, self._trace = (
            membrane.stepper.electrolyte.valences,
            membrane.stepper.sweep.trace,
        )
        self._effects: np.ndarray | None = None
        """[measure, channel]: what a step at full level adds to a voltage or a concentration."""
        self._gains, self._kept = np.zeros((0, count)), np.ones(0)
        if plan.thin and count and time.longest_step:
            self._measure(plan, membrane)
        self.memory = np.zeros(7 * count + len(self._kept))

    def _measure(self, plan: Plan, membrane: Membrane) -> None:
        """Each part as a capacitance and a leak, from its response to a short and a long step."""
        assert plan.thin
        stepper, parts = membrane.stepper, plan.thin.parts
        homes = np.array([plan.sides(channel.membrane)[0] for channel in plan.channels])
        own = np.array([channel.membrane for channel in plan.channels])
        felt = np.array([(homes == part.membrane) | (own == part.membrane) for part in parts])
        used = [e for e, row in zip(membrane.electrodes, felt, strict=True) if row.any()]
        inverses = []
        for steps in self._longest, 1:
            stepper.linearise(steps * self._dt)
            solver, version = stepper.jacobians.ohmic[False], (stepper.jacobians.refreshes, False)
            inverses.append(
                [1 / e.voltage(e.response(solver, version).astype(float)) for e in used]
            )
        long, short = np.abs(inverses)
        leaks = (long - short).clip(0) / (self._longest - 1)
        self._gains = felt[felt.any(axis=1)] * self._dt / short[:, None]
        self._kept = np.append((1 - leaks / short).clip(0), np.ones(len(self._valences)))
        volumes = np.array([part.volume_um3 for part in parts])[homes]
        self._volumes = np.minimum(volumes, _NEARBY_UM3)[:, None] / plan.thickness_um

    def observe(self, readings: Readings) -> None:
        if readings.sharpened and len(self._kept):
            outflow, smooth_uM = readings.sharpened.outflow, readings.sharpened.smooth_uM
            amounts = self._volumes * (1e-3 * smooth_uM[: len(outflow)] + self._trace)
            voltages = self._gains * (outflow @ self._valences)
            self._effects = np.vstack([voltages, (self._dt * outflow / amounts).T])

    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """Views of the memory. By channel: the last three levels, the foreseen one, its slope, the
        offset that makes up for what is owed, and that. By measure: the error so far."""
        rows, errors = np.split(self.memory, [len(self.memory) - len(self._kept)])
        return rows.reshape(7, -1), errors

    def follow(self, levels: list[float], within_long_step: bool) -> float | None:
        """Note a step's levels. If they end the long step, returns for how many steps a miss as
        large as this one could be borne."""
        rows, errors = self._parts()
        rows[:3] = levels, rows[0].copy(), rows[1].copy()
        if not within_long_step:
            return None
        miss = rows[0] - (rows[3] + rows[4]).clip(0, 1)
        rows[3] += rows[4]
        if self._effects is None:
            size = total = abs(miss / np.maximum(rows[0], _SHUT)).max(initial=0)
        else:
            added = self._effects @ miss
            errors[:] = self._kept * errors + added
            size, total = abs(added).max(), abs(errors).max()
        return None if total <= self._tolerance else float(self._tolerance / max(size, 1e-300))

    @contextmanager
    def ahead(self, steps: int) -> Iterator[None]:
        """Within it, the membrane has the levels foreseen for the last of so many steps."""
        (now, last, before, foreseen, slope, offset, owed), errors = self._parts()
        recent, earlier = now - last, last - before
        steady = (recent * earlier > 0) & (abs(recent - earlier) < abs(earlier))
        foreseen[:], slope[:], errors[:] = now, recent * steady, 0
        end = (now + (steps - 1) * slope).clip(0, 1)
        offset[:] = (end + owed / self._longest).clip(0, 1) - end
        if steps < 2 or (end + offset == now).all():
            yield
            return
        self._take((end + offset).tolist())
        try:
            yield
        finally:
            self._take(now.tolist())

    def pass_step(self) -> None:
        """One more of the long step's steps has gone by."""
        now, _, _, foreseen, _, offset, owed = self._parts()[0]
        owed += now - foreseen.clip(0, 1) - offset
