"""What a write carries along unasked: the other bits of a register, signals of a frame, relays."""

import time
from collections.abc import Hashable
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class Neighbours(Generic[K, V]):
    """A write whose neighbour is not known here must be refused, never filled with a guess."""

    def __init__(self) -> None:
        self._known: dict[K, V] = {}
        self._written: dict[K, tuple[V, float]] = {}

    def reported(self, key: K, value: V) -> None:
        """The device's current, valid word: never a replay, an old record or a no-value marker."""
        self._known[key] = value
        if key in self._written and self._written[key][0] == value:
            del self._written[key]

    def wrote(self, key: K, value: V, seconds: float) -> None:
        """A device may show a write late, so for that long only a report that agrees ends it."""
        self._known[key] = value
        self._written[key] = value, time.monotonic() + seconds

    def forget(self, *keys: K) -> None:
        """These, or all: after an outage, a loss, or a write whose outcome is unknown."""
        for key in keys or list(self._known):
            self._known.pop(key, None)
            self._written.pop(key, None)

    def get(self, key: K) -> V | None:
        if key in self._written:
            value, until = self._written[key]
            if time.monotonic() < until:
                return value
            del self._written[key]
        return self._known.get(key)
