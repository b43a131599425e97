"""What a write carries along unasked: the other bits of a register, signals of a frame, relays."""

import time
from collections import deque
from collections.abc import Hashable
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class Neighbours(Generic[K, V]):
    """A write whose neighbour is not known here must be refused, never filled with a guess."""

    def __init__(self) -> None:
        self._known: dict[K, V] = {}
        self._written: dict[K, deque[tuple[V, float]]] = {}
        """The writes that the device has yet to show, oldest first, each until when."""

    def reported(self, key: K, value: V) -> None:
        """The device's current, valid word: never a replay, an old record or a no-value marker."""
        self._known[key] = value
        if (unseen := self._unseen(key)) and unseen[0][0] == value:
            unseen.popleft()

    def wrote(self, key: K, value: V, seconds: float) -> None:
        """A device may show a write late, so for that long only a report that agrees ends it.

        Earlier writes must have shown first: after on and off, "off" may be from before both.
        """
        self._known[key] = value
        unseen = self._written[key] = self._unseen(key) or deque()
        if unseen and unseen[-1][0] == value:
            unseen.pop()
        unseen.append((value, time.monotonic() + seconds))

    def forget(self, *keys: K) -> None:
        """These, or all: after an outage, a loss, or a write whose outcome is unknown."""
        for key in keys or list(self._known):
            self._known.pop(key, None)
            self._written.pop(key, None)

    def get(self, key: K) -> V | None:
        unseen = self._unseen(key)
        return unseen[-1][0] if unseen else self._known.get(key)

    def is_awaited(self, key: K) -> bool:
        """Whether a write still outranks the device's reports."""
        return bool(self._unseen(key))

    def _unseen(self, key: K) -> deque[tuple[V, float]] | None:
        if (unseen := self._written.get(key)) is None:
            return None
        now = time.monotonic()
        while unseen and min(unseen[0][1], unseen[-1][1]) <= now:
            unseen.popleft()
        if not unseen:
            del self._written[key]
        return unseen
