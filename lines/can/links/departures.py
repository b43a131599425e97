"""Watching frames leave the operating system's buffer, each by its deadline."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from lines.can.links.backlog import Backlog

_SHORTEST_POLL, _LONGEST_POLL = 0.001, 0.02

Departure = asyncio.Future[str | None]
"""Ends with None when the frame has left, or with why KOM has given up on it."""


class _Waiting(NamedTuple):
    mark: int
    since: float
    deadline: float
    departure: Departure


class Departures:
    def __init__(
        self, backlog: Backlog, on_overdue: Callable[[], None], on_error: Callable[[OSError], None]
    ) -> None:
        """Both callbacks must lead to `give_up`."""
        self._backlog = backlog
        self._on_overdue = on_overdue
        self._on_error = on_error
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[_Waiting] = deque()
        self._timer: asyncio.TimerHandle | None = None

    @property
    def latest(self) -> Departure | None:
        """None when no frame waits."""
        return self._waiting[-1].departure if self._waiting else None

    def watch(self, deadline: float) -> Departure:
        """For the frame that has just been handed over."""
        departure: Departure = self._loop.create_future()
        self._waiting.append(_Waiting(self._backlog.mark(), self._loop.time(), deadline, departure))
        self.look()
        return departure

    def look(self) -> None:
        self._stop_timer()
        try:
            while self._waiting and self._backlog.has_left(self._waiting[0].mark):
                self._waiting.popleft().departure.set_result(None)
        except OSError as error:
            self._on_error(error)
        if not self._waiting:
            return
        now, deadline = self._loop.time(), min(each.deadline for each in self._waiting)
        if now >= deadline:
            self._on_overdue()
        else:
            pause = min(max(_SHORTEST_POLL, (now - self._waiting[0].since) / 4), _LONGEST_POLL)
            self._timer = self._loop.call_at(min(now + pause, deadline), self.look)

    def give_up(self, cause: str) -> None:
        self._stop_timer()
        while self._waiting:
            self._waiting.popleft().departure.set_result(cause)

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
