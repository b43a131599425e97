"""Turning what happened to points into rows, in the store's thread.

History is read in the order of time, and readings carry the device's. The ledger sees to it that
each point's last row in that order says what KOM vouches for.
"""

from collections.abc import Iterable
from enum import Enum, auto
from typing import Any, NamedTuple

import orjson

from kom import times
from kom.store.blocks import Finder
from kom.store.database import OpenFile, insert_rows
from kom.store.samples import REPEATED, RESTORED

WIDTH = 4
NOT_KEPT = "the value is transient, and is not archived"
_FAR_AHEAD = 60_000
_RECENT_ROWS = 1000
_UNREAD = object()
_PLAIN = "INSERT INTO samples (point, time, value, reason) VALUES {}"
_UNLESS_KNOWN = """
    WITH offered(point, time, value, reason) AS (VALUES {})
    INSERT INTO samples (point, time, value, reason) SELECT DISTINCT * FROM offered AS new
    WHERE NOT EXISTS (SELECT 1 FROM samples AS old WHERE old.time = new.time
        AND old.point = new.point AND old.value IS new.value AND old.reason IS new.reason)
"""
_ALIVE = "CREATE TABLE IF NOT EXISTS alive (id INTEGER PRIMARY KEY, time INTEGER NOT NULL)"


class Cause(Enum):
    GAP = auto()
    READING = auto()
    """The first after a gap, when a device may repeat itself."""
    REPLAY = auto()
    STATE = auto()
    """What the point shows, whether or not the archive has heard of it."""
    TRANSIENT = auto()
    """No sample, but perhaps a copy of the last one."""
    PAST = auto()
    PAST_END = auto()
    """The newest past sample of a point that has no valid value."""


class Event(NamedTuple):
    cause: Cause
    key: tuple[str, str]
    time: int
    value: Any
    reason: str | None
    noticed: int
    """By KOM's clock."""


class Ledger:
    """For one opening of the file. A failed commit ends it."""

    def __init__(self, disk: OpenFile) -> None:
        self.disk, self._finder = disk, Finder(disk.sql)
        self._found = self._finder.last_before(disk.ids.values())
        now = times.now()
        ahead = [point for point, row in self._found.items() if row.time > now]
        self._found_now = self._finder.last_before(ahead, now)
        self._alive = self._last_alive(now)
        self._times = {point: row.time for point, row in self._found.items()}
        """Of each point's last valid reading; like `_values`, it stands through a gap."""
        self._values = {p: row.value if row.is_valid else _UNREAD for p, row in self._found.items()}
        self._gaps = {point: row.time for point, row in self._found.items() if not row.is_valid}
        self._overtaken: dict[int, int] = {}
        """Points that are valid, with a gap or its end dated later than their readings."""
        self._touched: set[int] = set()
        self._rows: list[Any] = []
        self._statement = _PLAIN
        self._added = 0

    def close_all(self, reason: str) -> None:
        """End every value that the file leaves valid, at the last sign of KOM's life."""
        for found in (self._found_now, self._found):
            for point, row in found.items():
                if row.is_valid:
                    stamp = max(self._alive, row.time) + 1
                    self._gaps[point] = max(stamp, self._gaps.get(point, 0))
                    self._put(_PLAIN, point, stamp, None, reason)

    def add_gaps(self, keys: list[tuple[str, str]], stamp: int, reason: str) -> None:
        """For those of these points of which the file knows nothing."""
        for point in self.disk.ids.of(keys):
            if point not in self._times:
                self._gaps[point] = stamp
                self._put(_PLAIN, point, stamp, None, reason)

    def add_changes(self, rows: list[Any], *, may_be_known: bool) -> None:
        """Flattened rows of points that were valid and still are."""
        self._flush()
        rows = rows.copy()
        points = rows[::WIDTH] = self.disk.ids.of(rows[::WIDTH])
        self._statement, self._rows = _UNLESS_KNOWN if may_be_known else _PLAIN, rows
        self._times.update(zip(points, rows[1::WIDTH], strict=True))
        self._values.update(zip(points, rows[2::WIDTH], strict=True))
        if self._gaps or self._overtaken:
            for point in self._gaps.keys() & points:
                self._overtaken[point] = self._gaps.pop(point)
            self._touched |= self._overtaken.keys() & points

    def add_events(self, events: list[Event], *, may_be_known: bool) -> None:
        pairs = list(zip(self.disk.ids.of([event.key for event in events]), events, strict=True))
        comparing = Cause.REPLAY, Cause.STATE, Cause.TRANSIENT
        self._read_values(point for point, event in pairs if event.cause in comparing)
        statement = _UNLESS_KNOWN if may_be_known else _PLAIN
        for point, event in pairs:
            if event.cause is Cause.PAST:
                self._put(_UNLESS_KNOWN, point, event.time, event.value, event.reason)
            elif event.cause is Cause.PAST_END:
                if event.time >= self._gaps.get(point, 0):
                    self._gaps[point] = event.time
                    self._put(_UNLESS_KNOWN, point, event.time, None, event.reason)
            elif event.cause is Cause.GAP:
                self._begin_gap(statement, point, event.time, event.reason)
            elif event.cause is Cause.TRANSIENT and event.value != self._values.get(point):
                self._begin_gap(statement, point, event.noticed, NOT_KEPT)
            else:
                self._take_value(statement, point, event)

    def finish(self) -> int:
        """The number of rows that this commit adds."""
        outdated = []
        for point in self._touched & self._overtaken.keys():
            if self._times[point] >= (stamp := self._overtaken[point]):
                del self._overtaken[point]
            else:
                outdated.append((stamp, point))
                self._put(_PLAIN, point, stamp, self._values[point], REPEATED)
        self._touched.clear()
        self._flush()
        if outdated:  # one such row a point is enough, however long its clock lags
            self.disk.sql.execute(
                "WITH pairs AS (SELECT json_extract(value, '$[0]') AS stamp,"
                " json_extract(value, '$[1]') AS each FROM json_each(?1))"
                " DELETE FROM samples WHERE id IN (SELECT id FROM pairs CROSS JOIN samples"
                " ON time = stamp AND point = each WHERE reason = ?2 AND id <"
                " (SELECT max(id) FROM samples WHERE time = stamp AND point = each))",
                (orjson.dumps(outdated).decode(), REPEATED),
            )
        self._found, self._found_now = {}, {}
        added, self._added = self._added, 0
        return added

    def note_alive(self) -> None:
        self.disk.sql.execute(_ALIVE)
        self.disk.sql.execute("REPLACE INTO alive VALUES (1, ?)", (times.now(),))

    def _last_alive(self, now: int) -> int:
        attempt = self._finder.attempt
        recent = f"SELECT time FROM samples ORDER BY id DESC LIMIT {_RECENT_ROWS}"
        signs = attempt(recent) or []
        if attempt("SELECT 1 FROM sqlite_master WHERE name = 'alive'"):
            signs += attempt("SELECT time FROM alive") or []
        return max((stamp for (stamp,) in signs if stamp < now), default=0)

    def _read_values(self, points: Iterable[int]) -> None:
        if unread := {point for point in points if self._values.get(point) is _UNREAD}:
            found = self._finder.last_before(unread, only_valid=True)
            self._values |= {p: found[p].value if p in found else None for p in unread}

    def _begin_gap(self, statement: str, point: int, stamp: int, reason: str | None) -> None:
        if point in self._gaps or point not in self._times:
            return
        last = max(self._times[point], self._overtaken.pop(point, 0))
        if last > times.now() + _FAR_AHEAD:
            self._put(statement, point, stamp, None, reason)
        self._gaps[point] = max(stamp, last)
        self._put(statement, point, self._gaps[point], None, reason)

    def _take_value(self, statement: str, point: int, event: Event) -> None:
        cause, _, stamp, value, _, noticed = event
        gap, is_same = self._gaps.pop(point, None), value == self._values.get(point)
        if gap is not None and stamp <= noticed + _FAR_AHEAD < gap:
            gap = noticed  # the clock that ran ahead is sound again
        if gap is None:
            if is_same and cause in (Cause.STATE, Cause.TRANSIENT):
                return
            self._put(_UNLESS_KNOWN, point, stamp, value, None)
            self._touched.add(point)
        elif cause is Cause.TRANSIENT or (is_same and stamp == gap == self._times.get(point)):
            self._restore(statement, point, max(noticed, gap), value, cause)
            return
        elif stamp >= gap:
            self._put(_UNLESS_KNOWN, point, stamp, value, None)
        elif is_same and cause is not Cause.READING:
            self._restore(statement, point, max(noticed, gap), value, cause)
            return
        elif cause is Cause.STATE:
            stamp = max(noticed, gap)
            self._put(statement, point, stamp, value, None)
        else:
            self._put(_UNLESS_KNOWN, point, stamp, value, None)
            self._overtaken[point] = max(noticed, gap)
            self._touched.add(point)
        self._times[point], self._values[point] = stamp, value

    def _restore(self, statement: str, point: int, stamp: int, value: Any, cause: Cause) -> None:
        is_copy = cause in (Cause.TRANSIENT, Cause.READING)
        self._put(statement, point, stamp, value, REPEATED if is_copy else RESTORED)
        self._overtaken[point] = stamp
        self._touched.discard(point)

    def _put(self, statement: str, *row: Any) -> None:
        if statement is not self._statement:
            self._flush()
            self._statement = statement
        self._rows += row

    def _flush(self) -> None:
        sql, before = self.disk.sql, self.disk.sql.total_changes
        if self._rows:
            insert_rows(sql, self._statement, WIDTH, self._rows)
        self._added += sql.total_changes - before
        self._rows = []
