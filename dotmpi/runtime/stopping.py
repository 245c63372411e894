"""Deciding when to save and stop: on SIGUSR1, or before a time limit runs out."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_RESERVE_FRACTION = 0.02  # of the limit, kept for saving and leaving
_signalled = threading.Event()


def hold_signal() -> None:
    """Remember SIGUSR1 from now on, so that one during start-up does not kill the process."""
    signal.signal(signal.SIGUSR1, lambda *_: _signalled.set())


class StopRule:
    """Asked between pieces of work whether there is time for another."""

    def __init__(self, time_limit: float | None = None) -> None:
        self._last_asked = time.monotonic()
        self._deadline = float("inf")
        if time_limit is not None:
            self._deadline = self._last_asked + (1 - _RESERVE_FRACTION) * time_limit
        self._longest_piece = 0.0

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take over SIGUSR1, where Python allows it, and hand it back afterwards."""
        earlier = signal.getsignal(signal.SIGUSR1)
        listens = earlier is not None and threading.current_thread() is threading.main_thread()
        if listens:
            hold_signal()
        try:
            yield
        finally:
            if listens:
                signal.signal(signal.SIGUSR1, earlier)
            _signalled.clear()

    def due(self, has_advanced: bool) -> bool:
        """The clock stops only a job that has advanced, so that even the shortest ones add up."""
        now = time.monotonic()
        self._longest_piece = max(self._longest_piece, now - self._last_asked)
        self._last_asked = now
        return _signalled.is_set() or (has_advanced and now + self._longest_piece > self._deadline)
