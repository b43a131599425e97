"""Keeping the changes of the points that have `archive: true`.

Rows are only ever appended, and the oldest stored go first. That spares the flash, and keeps a
wrong clock, ours or a device's, from emptying the archive.
"""

import time
from collections.abc import Callable
from typing import Any

from kom.points import PastSample, Point
from kom.store.agenda import Agenda
from kom.store.database import OpenFile, insert_rows
from kom.store.parts import Part
from kom.store.samples import is_worth_keeping, stored
from kom.table import PointTable

MARK_EVERY = 60
"""Seconds between notes of how far the archive had come. Age is measured by them."""
_WIDTH = 4
_TEXT_PER_ROW = 100
"""So many characters weigh as much as a row, in what may wait in memory."""
_UNLESS_KNOWN = """
    WITH offered(point, time, value, reason) AS (VALUES {})
    INSERT INTO samples (point, time, value, reason) SELECT DISTINCT * FROM offered AS new
    WHERE NOT EXISTS (SELECT 1 FROM samples AS old WHERE old.time = new.time
        AND old.point = new.point AND old.value IS new.value AND old.reason IS new.reason)
"""

_Batch = list[tuple[bool, list[Any]]]
"""Runs of flattened rows, in order. The flag marks rows that the archive may hold already."""


class Archive(Part):
    def __init__(self, agenda: Agenda, table: PointTable, outbox_bytes: Callable[[], int]) -> None:
        self._agenda, self._table, self._outbox_bytes = agenda, table, outbox_bytes
        self._runs: _Batch = []
        self._fresh: list[Any] = []
        self._load = 0
        self._steady: dict[Point, tuple[str, str]] = {}
        """Points whose last sample was valid, so that the next one is certainly new."""
        self._running_time = self._opened_at = self._marked_at = 0.0
        self._revision = self._table.revision
        self._table.watch(lambda point: point.config.archive, self._on_change, self._on_past)

    def _on_change(self, point: Point) -> None:
        key = self._steady.get(point)
        if key and type(point.value) is float and point.shortcut and not self._table.is_transient:
            if self._has_room(1):
                self._fresh += (key, point.time, point.value, None)
            return
        if not is_worth_keeping(point):
            return
        if point.valid:
            self._steady[point] = point.name, point.config.type
        elif self._steady.pop(point, None) is None:
            return  # invalid already, for another reason
        # After a gap a device may repeat itself: a retained message, or a birth.
        self._add(point, point.value, point.reason, point.time, may_be_known=key is None)

    def _on_past(self, sample: PastSample) -> None:
        self._add(*sample, may_be_known=True)

    def _add(
        self, point: Point, value: Any, reason: str | None, stamp: int, *, may_be_known: bool
    ) -> None:
        value = stored(value) if reason is None else None
        if not self._has_room(
            1 + (len(value) // _TEXT_PER_ROW if isinstance(value, str | bytes) else 0)
        ):
            return
        row = (point.name, point.config.type), stamp, value, reason
        if not may_be_known:
            self._fresh += row
            return
        self._close_run()
        if not self._runs or not self._runs[-1][0]:
            self._runs.append((True, []))
        self._runs[-1][1].extend(row)

    def _has_room(self, weight: int) -> bool:
        agenda = self._agenda
        if self._load >= agenda.config.max_pending:
            agenda.counters["archive_dropped"] += 1
            return False
        if not agenda.is_dirty:
            agenda.touch()
        self._load += weight
        agenda.accepted += 1
        if self._load >= agenda.config.max_pending // 4 > self._load - weight:
            agenda.commit_soon()
        return True

    def _close_run(self) -> None:
        if self._fresh:
            self._runs.append((False, self._fresh))
            self._fresh = []

    def load(self, disk: OpenFile) -> None:
        (last,) = disk.sql.execute("SELECT coalesce(max(running_time), 0) FROM marks").fetchone()
        self._running_time = self._marked_at = last
        self._opened_at = time.monotonic()

    def loaded(self, found: None) -> None:
        """`load` keeps what it needs."""

    def take(self) -> tuple[_Batch, int, int]:
        table = self._table
        if self._revision != table.revision:
            self._revision = table.revision
            self._steady = {p: key for p, key in self._steady.items() if table.get(p.name) is p}
        self._close_run()
        runs, load, self._runs, self._load = self._runs, self._load, [], 0
        return runs, load, self._outbox_bytes()

    def put_back(self, batch: tuple[_Batch, int, int]) -> None:
        # A commit that reports failure may still have reached the disk.
        self._runs[:0] = [(True, rows) for _, rows in batch[0]]
        self._load += batch[1]

    def write(self, disk: OpenFile, batch: tuple[_Batch, int, int]) -> tuple[int, int]:
        numbered = [(flag, rows.copy()) for flag, rows in batch[0]]
        for _, rows in numbered:
            rows[::_WIDTH] = disk.ids.of(rows[::_WIDTH])
        before = disk.sql.total_changes
        for may_be_known, rows in numbered:
            plain = "INSERT INTO samples (point, time, value, reason) VALUES {}"
            insert_rows(disk.sql, _UNLESS_KNOWN if may_be_known else plain, _WIDTH, rows)
        return disk.sql.total_changes - before, self._prune(disk, batch[2])

    def written(self, batch: object, outcome: tuple[int, int]) -> None:
        self._agenda.counters["archived"] += outcome[0]
        self._agenda.counters["archive_expired"] += outcome[1]

    def _prune(self, disk: OpenFile, outbox_bytes: int) -> int:
        sql, config, pruned = disk.sql, self._agenda.config, 0
        now = int(self._running_time + time.monotonic() - self._opened_at)
        if now - self._marked_at >= min(MARK_EVERY, config.archive_max_age / 10):
            self._marked_at, expired = now, now - config.archive_max_age
            sql.execute("REPLACE INTO marks SELECT ?, coalesce(max(id), 0) FROM samples", (now,))
            # The newest row stays, so that SQLite never hands out an id a second time.
            pruned += sql.execute(
                "DELETE FROM samples WHERE id <= (SELECT max(sample) FROM marks WHERE running_time"
                " <= ?) AND id < (SELECT max(id) FROM samples)",
                (expired,),
            ).rowcount
            sql.execute("DELETE FROM marks WHERE running_time <= ?", (expired,))
        while disk.measure() - outbox_bytes > config.archive_max_size:
            (first,), (last,) = (
                sql.execute(f"SELECT {f}(id) FROM samples").fetchone() for f in ("min", "max")
            )
            if first == last:
                break
            step = min((last - first) // 50 + 1, 20_000)
            pruned += sql.execute("DELETE FROM samples WHERE id < ?", (first + step,)).rowcount
        return pruned
