"""Turning points into an outbox's records: their present state first, and then each change."""

import asyncio
import sys
import zlib
from base64 import b64decode, b64encode
from collections.abc import Iterable
from typing import Any, Protocol

from kom import times
from kom.errors import REMOVED
from kom.keeping import KeptValues
from kom.points import NO_VALUE_YET, Origin, PastSample, Point, Tap
from kom.table import PointTable, Selector, Watch
from kom.values import PointType

NOT_FORWARDED = "this point is not forwarded any more"
RETRY_REFUSED_AFTER = 330.0
"""A little longer than an uplink believes in a refusal without trying."""
_SIMULATED = "the station is simulated"


class Sink(Protocol):
    @property
    def is_flowing(self) -> bool: ...

    def add(
        self,
        name: str,
        point_type: PointType,
        time: int,
        value: Any,
        reason: str | None = None,
        is_past: bool = False,
        is_transient: bool = False,
    ) -> None: ...

    def quick_tap(self, plain: dict[Point, str], otherwise: Tap) -> Tap: ...


class Follower:
    def __init__(self, table: PointTable, sink: Sink) -> None:
        self._table, self._sink = table, sink
        self._watch: Watch | None = None
        self._selector: Selector | None = None
        """Kept while nobody follows, for the line that a reload puts in the last one's place."""
        self._plain: dict[Point, str] = {}
        """The names of the points whose last record was a valid number that is to be kept."""
        self._transients: set[Point] = set()
        self._noted_revision = -1
        self._has_noted = False
        self._refused: set[str] = set()
        """Points, or stations, of which the peer may be keeping an older value."""
        self._retry: asyncio.TimerHandle | None = None
        self._overlaid: set[str] = set()

    def follow(self, selector: Selector | None, with_state: bool) -> None:
        table, before = self._table, self._selector
        was_watching = self._watch is not None
        if self._watch is not None:
            table.unwatch(self._watch)
            self._watch = None
            self._plain.clear()
        if selector is None:
            return
        self._selector, self._noted_revision = selector, -1
        on_join = self._on_join if with_state else None
        tap = self._sink.quick_tap(self._plain, self._on_change)
        self._watch = table.watch(selector, tap, self._on_past, on_join)
        for point in table if with_state else ():
            was_chosen = before is not None and before(point)
            if not selector(point):
                if was_chosen:
                    self._transients.discard(point)
                    self._sink.add(point.name, point.config.type, times.now(), None, NOT_FORWARDED)
            elif not (was_chosen and was_watching):
                self._state(point)
        if was_watching and self._refused:  # the new settings may cure it
            self._restate_refused()

    @property
    def keeps_state(self) -> bool:
        return self._watch is not None and self._watch.on_join is not None

    def note_refusal(self, name: str) -> None:
        if self.keeps_state:
            self._refused.add(name)
            if self._retry is None:
                loop = asyncio.get_running_loop()
                self._retry = loop.call_later(RETRY_REFUSED_AFTER, self._restate_refused)

    def _restate_refused(self) -> None:
        if self._retry is not None:
            self._retry.cancel()
        names, self._refused, self._retry = self._refused, set(), None
        for point in self._followed():
            if point.name in names or point.station.full_name in names:
                self._state(point)

    def note_unmarked_history(self, name: str) -> None:
        """The peer will take it for the present value, so that has to follow it."""
        if not self._overlaid:
            asyncio.get_running_loop().call_soon(self._restate_overlaid)
        self._overlaid.add(name)

    def _restate_overlaid(self) -> None:
        names, self._overlaid = self._overlaid, set()
        for name in sorted(names):
            if self._is_followed(name) and (point := self._table.get(name)):
                self._state(point)

    def restate(self) -> None:
        for point in self._followed():
            self._state(point)

    def restate_transients(self) -> None:
        for point in self._transients:
            self._state(point)

    def note_names(self, memory: KeptValues, key: str) -> None:
        """Say farewell for points that were followed before the start, and are not now."""
        if not self.keeps_state or self._noted_revision == self._table.revision:
            return
        self._noted_revision = self._table.revision
        rows = sorted(f"{point.config.type} {point.name}" for point in self._followed())
        if not self._has_noted and (packed := memory.get(key)):
            former = zlib.decompress(b64decode(packed)).decode().split("\n")
            for row in sorted(set(former).difference(rows, [""])):
                point_type, _, name = row.partition(" ")
                if not self._is_followed(name):
                    self._sink.add(name, PointType(point_type), times.now(), None, REMOVED)
        self._has_noted = True
        memory.put(key, b64encode(zlib.compress("\n".join(rows).encode())).decode())

    def _is_followed(self, name: str) -> bool:
        point = self._table.get(name)
        return point is not None and self._watch is not None and self._watch.tap in point.taps

    def _followed(self) -> Iterable[Point]:
        return filter(self._watch.selector, self._table) if self._watch else ()

    def _state(self, point: Point) -> None:
        reason = point.reason or (_SIMULATED if point.origin is Origin.SIMULATED else None)
        is_transient = point in self._transients
        if self._sink.is_flowing or not is_transient:
            self._sink.add(
                point.name, point.config.type, point.time, point.value, reason, False, is_transient
            )

    def _on_join(self, point: Point) -> None:
        if not _is_news(point):  # or else it is reported as a change
            self._state(point)

    def _on_change(self, point: Point) -> None:
        if self._table.is_status:
            return
        self._plain.pop(point, None)
        if not _is_news(point):
            return
        if self._table.is_transient:
            self._transients.add(point)
            self._state(point)
            return
        if self._transients:
            self._transients.discard(point)
        name = sys.intern(point.name)
        if point.valid and type(point.value) in (float, int, bool) and not point.config.is_local:
            self._plain[point] = name
        self._sink.add(name, point.config.type, point.time, point.value, point.reason)

    def _on_past(self, past: PastSample) -> None:
        point = past.point
        self._sink.add(point.name, point.config.type, past.time, past.value, past.reason, True)


def _is_news(point: Point) -> bool:
    """Not what a simulation sets, nor one more reason why there is no value."""
    if point.reason is None:
        return point.origin is not Origin.SIMULATED
    return point.value is not None and point.reason != NO_VALUE_YET
