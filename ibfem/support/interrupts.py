"""Ctrl-C and a scheduler's SIGTERM, put off until the step is done."""

import _signal as signal  # `signal` spends longer on naming a handler than a small step takes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Interrupted(KeyboardInterrupt):
    """A run stopped on a signal, after saving what it could."""

    __module__ = "ibfem"

    def __init__(self, message: str, number: int) -> None:
        super().__init__(message, number)
        self.message, self.number = message, number

    def __str__(self) -> str:
        return self.message


@contextmanager
def deferred() -> Iterator[Callable[[], int]]:
    """Gives a function that returns the number of the signal received so far, or 0."""
    received = [0]
    on_main = threading.current_thread() is threading.main_thread()
    before = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in ((signal.SIGINT, signal.SIGTERM) if on_main else ())
    }
    try:
        yield lambda: received[-1]
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
