"""What waits for one event reader. `tap` runs in a line's hot path and only takes a note."""

import asyncio
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Iterator
from typing import Any

from kom import times
from kom.points import Origin, Point
from kom.values import presented

MOST_TEXT = 32 * 1024 * 1024
"""Characters of text, and elements of arrays, that may wait for one reader."""

_Change = tuple[Point, Any, str | None, int, Origin | None, int | None, Any]
"""A plain tuple, for the hot path. `take` names its parts."""


class Feed(ABC):
    pause = 0.0
    """Seconds between one batch of changes and the next."""

    def __init__(self) -> None:
        self.ready = asyncio.Event()
        """Set when there is something to send."""
        self.needs_snapshot = True

    @abstractmethod
    def tap(self, point: Point) -> None: ...

    def begin_snapshot(self) -> None:
        self.needs_snapshot = False

    @abstractmethod
    def covered(self, point: Point) -> None:
        """The snapshot is reading this point now: only its later changes may follow."""

    def end_snapshot(self) -> None:  # noqa: B027 - optional
        """Every point that the snapshot holds has been covered."""

    @abstractmethod
    def take(self) -> Iterator[dict[str, Any]]:
        """The changes that are due, each as a POINT."""

    @property
    def is_pressing(self) -> bool:
        """Whether changes will be lost unless they are sent soon."""
        return False


class EveryChange(Feed):
    """Every change in order; a reader too far behind gets a snapshot in their place."""

    def __init__(self, most_changes: int, counters: Counter[str]) -> None:
        super().__init__()
        self.most_changes = most_changes
        self._counters = counters
        self._backlog: deque[_Change] = deque()
        self._text = 0
        self._covered: set[Point] | None = None
        """While a snapshot is being sent, the points that it has read."""
        self._early: set[Point] = set()
        """Changed during the snapshot, and not read by it yet."""

    def tap(self, point: Point) -> None:
        if self.needs_snapshot:
            self._counters["changes_dropped"] += 1
            return
        if self._covered is not None and point not in self._covered:
            self._early.add(point)
            return
        backlog, value = self._backlog, point.value
        if not backlog:
            self.ready.set()
        backlog.append(
            (point, value, point.reason, point.time, point.origin, point.priority, point.pending)
        )
        if type(value) in (str, list):
            self._text += len(value)
        if len(backlog) > self.most_changes or self._text > MOST_TEXT:
            self._counters["resyncs"] += 1
            self._counters["changes_dropped"] += len(backlog)
            backlog.clear()
            self._text = 0
            self.needs_snapshot = True
            self.ready.set()

    def begin_snapshot(self) -> None:
        super().begin_snapshot()
        self._covered = set()

    def covered(self, point: Point) -> None:
        self._early.discard(point)
        if self._covered is not None:
            self._covered.add(point)

    def end_snapshot(self) -> None:
        self._covered = None
        # Points that joined the table after the snapshot had made its list.
        while self._early:
            self.tap(self._early.pop())

    def take(self) -> Iterator[dict[str, Any]]:
        while self._backlog:
            point, value, reason, time, origin, priority, pending = self._backlog.popleft()
            if type(value) in (str, list):
                self._text -= len(value)
            config = point.config
            change = {
                "name": point.name,
                "type": config.type,
                "value": presented(config.type.kind, value),
                "valid": reason is None,
                "reason": reason,
                "time": times.to_iso(time),
                "origin": origin,
                "unit": config.unit,
                "priority": priority,
            }
            if pending is not None:
                change["pending"] = presented(config.type.kind, pending)
            yield change

    @property
    def is_pressing(self) -> bool:
        return len(self._backlog) * 2 > self.most_changes


class LatestState(Feed):
    """Each changed point once in an interval. The table's size bounds it."""

    def __init__(self, interval: float) -> None:
        super().__init__()
        self.pause = interval
        self._changed: set[Point] = set()

    def tap(self, point: Point) -> None:
        if not self._changed:
            self.ready.set()
        self._changed.add(point)

    def covered(self, point: Point) -> None:
        self._changed.discard(point)

    def take(self) -> Iterator[dict[str, Any]]:
        due, self._changed = self._changed, set()
        for point in due:
            self._changed.discard(point)
            yield point.describe()
