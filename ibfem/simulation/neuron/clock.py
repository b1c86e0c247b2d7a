"""The calls that NEURON makes around each of its steps, for all attached simulations.

NEURON ends the process if a section or a point process is freed within such a call. So nothing is
let go there, and the garbage collector is kept from whatever existed before.
"""

import _thread
import gc
import weakref
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from signal import SIGINT
from typing import TYPE_CHECKING, Any

from ibfem.errors import InputError
from ibfem.support import interrupts
from ibfem.support.extras import import_neuron

if TYPE_CHECKING:
    from ibfem.simulation.neuron.attachment import Attachment

_SOON_MS = 1e-7
"""NEURON delivers an event that is this much ahead as its next step starts."""


class Clock:
    def __init__(self) -> None:
        self.h = h = import_neuron().h
        self._cvode = h.CVode()
        self._handlers = h.FInitializeHandler(3, self._sweep), h.FInitializeHandler(2, self._start)
        self._watching: Any = None
        self._known: list[weakref.ref[Attachment]] = []
        self._held: list[Attachment] = []
        """Until the next finitialize, even if detached, since an event may be on its way to one."""
        self._within = ExitStack()
        self._now_ms, self._signal, self._phase = 0.0, 0, "lost"

    def add(self, attachment: "Attachment") -> None:
        self._known.append(weakref.ref(attachment))
        self._held.append(attachment)
        self._phase = "lost"
        if not self._watching:
            self._watching = self._after_step
            self._cvode.extra_scatter_gather(0, self._watching)

    def _running(self) -> list["Attachment"]:
        return [each for each in self._held if each.attached]

    def _sweep(self) -> None:
        """As finitialize begins, when the model may still change."""
        self._within.close()
        self._held, self._signal, self._phase = [], 0, "lost"
        if self._known:
            gc.collect()  # a simulation that was dropped must go now, not at some later time
        for each in filter(None, [known() for known in self._known]):
            if each.attached:
                self._held.append(each)
            else:
                each._release()
        self._known = [weakref.ref(each) for each in self._held]
        if self._watching and not self._held:
            self._cvode.extra_scatter_gather_remove(self._watching)
            self._watching = None

    def _enter(self) -> None:
        self._within.close()
        gc.freeze()
        self._within.callback(gc.unfreeze)

    def _start(self) -> None:
        """As finitialize ends."""
        if self._held:
            self._enter()
            with self._within:
                self._refuse_cvode()
                for each in self._held:
                    each._initialise()
                self._wait_at(self.h.t)

    def _refuse_cvode(self) -> None:
        if self._cvode.active():
            raise InputError("a spine takes fixed steps; call h.cvode_active(0), or detach() it")

    def _wait_at(self, time_ms: float) -> None:
        self._now_ms, self._phase = time_ms, "waiting"
        self._call_at(time_ms + _SOON_MS, self._before_step)
        self._call_at(time_ms + 2 * _SOON_MS, self._catch_up)

    def _call_at(self, time_ms: float, call: Callable[[], None]) -> None:
        """An event that named no point process would wait for the step's end."""
        self._cvode.event(time_ms, call, self._held[0]._synapse, 0)

    def _catch_up(self) -> None:
        """NEURON swallows a KeyboardInterrupt, so one may have ended the call before this."""
        if self._phase == "waiting" and self.h.t > self._now_ms:
            self._signal = SIGINT
            self._before_step()

    def _before_step(self) -> None:
        for each in self._held:
            each._synapse.g = 0
        if self._phase != "waiting" or not (running := self._running()):
            return
        self._enter()
        self._received = self._within.enter_context(interrupts.deferred())
        self._phase = "stepping"
        try:
            self._refuse_cvode()
            on_section_nS: dict[Any, float] = defaultdict(float)
            for each in running:
                on_section_nS[each.segment.sec] += each._admittance_nS
            for each in running:
                each._before_step(on_section_nS[each.segment.sec])
        except BaseException:
            # Neither side has moved, so the run can go on once the cause is mended.
            with self._within:
                for each in running:
                    each._port.cancel()
                self.h.t = self._now_ms
                self._wait_at(self._now_ms)
            raise

    def _after_step(self) -> None:
        """NEURON has its new voltages."""
        if self._cvode.active():  # which calls this for each trial, and is refused elsewhere
            return
        h, phase, self._phase = self.h, self._phase, "lost"
        with self._within:
            if not (running := self._running()):
                return
            if phase != "stepping" or abs(h.t - self._now_ms) > h.dt * 1.001:
                raise InputError(
                    "the cell and its spines are out of step; call h.finitialize after "
                    "ibfem.attach, after setting h.t, and after an error within a step"
                )
            self._signal = self._received() or self._signal
            try:
                stops = [each._after_step(self._signal) for each in running]
            finally:
                for each in running:
                    each._port.cancel()  # of those that an error has left behind
            self._wait_at(self._now_ms + h.dt)
            if any(stops):
                # No Python runs after this built-in until NEURON has returned to its caller, so
                # that is where the KeyboardInterrupt is raised.
                self._call_at(self._now_ms - h.dt / 4, _thread.interrupt_main)
                h.stoprun = 1
            self._signal = 0 if any(stops) else self._received() or self._signal


@cache
def the_clock() -> Clock:
    return Clock()
