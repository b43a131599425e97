"""Noticing that something has been silent for too long."""

import asyncio
import time
from collections.abc import Callable

_TIMER_RESOLUTION = 1e-6


class Watchdog:
    """Calls back once when not fed for `period` seconds. Feeding is cheap: it moves no timer.

    Stopping it ends the timer, but not the count: `resume` goes on from the last feeding.
    """

    __slots__ = ("_on_expiry", "_timer", "fed_at", "period", "started_at")

    def __init__(self, period: float, on_expiry: Callable[[], None]) -> None:
        self.period = period
        self._on_expiry = on_expiry
        self._timer: asyncio.TimerHandle | None = None
        self.fed_at: float | None = None
        self.started_at: float | None = None
        """Counts in place of `fed_at` until the first feeding."""

    def feed(self) -> None:
        self.fed_at = time.monotonic()
        if self._timer is None:
            self._arm(self.period)

    def feed_as_of(self, moment: float) -> None:
        """For a sign of life that lies in the past. Follow it with `resume`."""
        self.fed_at = moment if self.fed_at is None else max(self.fed_at, moment)

    def resume(self) -> bool:
        """Run for what is left of the period. False, and no call back, if nothing is left."""
        self.stop()
        if self.started_at is None:
            self.started_at = time.monotonic()
        if (left := self._time_left()) > _TIMER_RESOLUTION:
            self._arm(left)
        return left > _TIMER_RESOLUTION

    def stop(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _time_left(self) -> float:
        since = self.started_at if self.fed_at is None else self.fed_at
        return (since or 0.0) + self.period - time.monotonic()

    def _arm(self, seconds: float) -> None:
        self._timer = asyncio.get_running_loop().call_later(seconds, self._check)

    def _check(self) -> None:
        if (left := self._time_left()) > _TIMER_RESOLUTION:
            self._arm(left)
        else:
            self._timer = None
            self._on_expiry()
