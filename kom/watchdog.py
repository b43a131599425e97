"""Noticing that something has been silent for too long."""

import asyncio
from collections.abc import Callable


class Watchdog:
    """Calls back once when not fed for `period` seconds. Feeding is cheap: it moves no timer."""

    __slots__ = ("_due", "_loop", "_on_expiry", "_timer", "period")

    def __init__(self, period: float, on_expiry: Callable[[], None]) -> None:
        self.period = period
        self._on_expiry = on_expiry
        self._timer: asyncio.TimerHandle | None = None

    def feed(self) -> None:
        if self._timer is None:
            self._loop = asyncio.get_running_loop()
            self._timer = self._loop.call_later(self.period, self._check)
        self._due = self._loop.time() + self.period

    def stop(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _check(self) -> None:
        if self._loop.time() < self._due:
            self._timer = self._loop.call_at(self._due, self._check)
        else:
            self._timer = None
            self._on_expiry()
