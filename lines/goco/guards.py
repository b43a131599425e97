"""Bounds for a port that the whole mobile network can reach."""

import asyncio
import socket
from collections import Counter, deque
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

FREE_FAILURES, FIRST_DELAY, LONGEST_DELAY = 3, 0.25, 4.0
LONGEST_WAIT, FORGET_AFTER = 10.0, 600.0
_MOST_CALLERS = 10_000


class Doorway(socket.socket):
    """A listening socket that bounds its connections from the accept on, TLS handshake included."""

    def __init__(self, most: int, lifetime: float, counters: Counter[str], fileno: int) -> None:
        super().__init__(fileno=fileno)
        self._most, self._lifetime, self._counters = most, lifetime, counters
        self._open: deque[tuple[float, socket.socket]] = deque()
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None

    def accept(self) -> tuple[socket.socket, Any]:
        peer, address = super().accept()
        self._open.append((self._loop.time() + self._lifetime, peer))
        self._sweep()
        return peer, address

    def close(self) -> None:
        super().close()
        if self._timer is not None:
            self._timer.cancel()

    def _sweep(self) -> None:
        """The oldest goes, not the newest: idle connections then cannot lock a device out."""
        waiting = self._open = deque(each for each in self._open if each[1].fileno() >= 0)
        while waiting and (len(waiting) > self._most or waiting[0][0] <= self._loop.time()):
            self._counters["connections_cut_off"] += 1
            with suppress(OSError):
                waiting.popleft()[1].shutdown(socket.SHUT_RDWR)
        if self._timer is not None:
            self._timer.cancel()
        self._timer = self._loop.call_at(waiting[0][0], self._sweep) if waiting else None


class Throttle:
    """Spaces out a failing caller's attempts, right ones too: a quick answer would tell."""

    def __init__(self) -> None:
        self._callers: dict[Hashable, tuple[int, float]] = {}
        """Attempts since the last success, and the earliest time of the next."""

    def wait_for(self, caller: Hashable, now: float) -> float | None:
        """Seconds until this attempt may be judged; None if too many wait already."""
        attempts, earliest = self._callers.pop(caller, (0, now))
        if now - earliest > FORGET_AFTER:
            attempts = 0
        turn = max(now, earliest)
        if turn - now <= LONGEST_WAIT:
            attempts += 1
            excess = min(attempts - FREE_FAILURES, 16)
            earliest = turn + (min(FIRST_DELAY * 2**excess, LONGEST_DELAY) if excess >= 0 else 0)
        self._callers[caller] = attempts, earliest
        if len(self._callers) > _MOST_CALLERS:
            del self._callers[next(iter(self._callers))]
        return turn - now if turn - now <= LONGEST_WAIT else None

    def forgive(self, caller: Hashable) -> None:
        self._callers.pop(caller, None)
