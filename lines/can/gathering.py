"""Writes that wait for each other, as none can go out while the others' values are unknown."""

import asyncio
from collections.abc import Collection
from typing import NamedTuple

from kom.writes import Writer
from lines.can.model import CanPoint
from lines.can.signals import Signal


class Waiting(NamedTuple):
    point: CanPoint
    pattern: int
    expiry: asyncio.TimerHandle


class Gathering:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._waiting: dict[Signal, Waiting] = {}

    def add(self, point: CanPoint, pattern: int, deadline: float, cause: str) -> None:
        """At the deadline it is given up, for that cause."""
        signal = point.config.signal
        expiry = asyncio.get_running_loop().call_at(deadline, self.drop, signal, cause)
        self._waiting[signal] = Waiting(point, pattern, expiry)

    def patterns(self) -> dict[Signal, int]:
        now = asyncio.get_running_loop().time()
        return {s: each.pattern for s, each in self._waiting.items() if now < each.expiry.when()}

    def take(self, signals: Collection[Signal]) -> list[Waiting]:
        """The caller has to settle or abandon them."""
        taken = [self._waiting.pop(signal) for signal in signals if signal in self._waiting]
        for each in taken:
            each.expiry.cancel()
        return taken

    def drop(self, signal: Signal, cause: str) -> None:
        for each in self.take([signal]):
            self._writer.abandon(each.point, cause)

    def drop_all(self, cause: str) -> None:
        for signal in list(self._waiting):
            self.drop(signal, cause)
