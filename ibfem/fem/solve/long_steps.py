"""Long steps over quiet stretches."""

from collections.abc import Sequence

import numpy as np

from ibfem.fem.solve import retry
from ibfem.fem.solve.step import Stepper
from ibfem.fem.sources.electrodes import Electrode


class LongSteps:
    """Solves several steps ahead while nothing changes, and interpolates the steps between.

    Gating still sees every step. When a channel moves, the rest of the long step is dropped. An
    interpolated state is positive and conserves mass and charge, as its two ends do.
    """

    SAVED = "length", "left"

    def __init__(self, stepper: Stepper, dt: float, longest: int, tolerance: float) -> None:
        self._stepper, self._dt, self._longest, self._tolerance = stepper, dt, longest, tolerance
        self.ahead = np.zeros_like(stepper.electrolyte.state)
        """The state at the end of the long step."""
        self.length = 1  # of the next long step, in steps
        self.left = 0  # of this one

    def interrupt(self) -> None:
        if self.left:
            self._stepper.predictor.forget()
        self.length, self.left = 1, 0

    def advance(self, electrodes: Sequence[Electrode]) -> int:
        e, failures = self._stepper.electrolyte, 0
        while self.left == 0:
            before, slope = e.state.copy(), self._stepper.predictor.slope()
            length = self.length = 1 if slope is None else self.length
            failures += retry.advance(self._stepper, length * self._dt, electrodes)
            error = np.inf if slope is None else self._error(before, slope * length * self._dt)
            if slope is not None and length > 1 and error > self._tolerance:
                self._stepper.predictor.retract(before, slope)
                self._stepper.jacobians.drift_kT = np.inf
                self.length //= 2
                continue
            if error < self._tolerance / 6 and 2 * length <= self._longest:
                self.length *= 2
            if length == 1:
                return failures
            self.left = length
            self.ahead[:], e.state[:] = e.state, before
        e.state += (self.ahead - e.state) / self.left
        self.left -= 1
        return failures

    def _error(self, before: np.ndarray, expected: np.ndarray) -> float:
        """Backward Euler's local error is half its distance from the forward step."""
        e = self._stepper.electrolyte
        error = abs(e.state - before - expected) / 2
        error[:-1] /= e.c + self._stepper.sweep.trace[:, None]
        return e.partition.max(error.max())[0]
