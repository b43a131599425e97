"""Expiry by age and by size, in the store's thread.

The oldest stored go first, so that no wrong clock, ours or a device's, can empty the archive.
"""

import sqlite3
import time

from kom import times
from kom.config.model import StoreConfig
from kom.store import blocks
from kom.store.database import OpenFile
from kom.store.samples import IS_VALID

MARK_EVERY = 60
"""Seconds between notes of how far the archive had come. Age is measured by them."""
_LARGEST_STEP = 50_000
_SMALLEST_ROW = 24
_BUSY = 1000
"""Under a size limit, a point with a sample within the archive's first second needs no older one.
That spares a fast site from sorting all that expires."""
# What is in force where the archive then begins stays: a point's last sample by time, and the last
# stored too, in case its clock is wrong. A point whose next sample is that beginning needs neither.
_EXPIRE = f"""
    WITH edge(start) AS (SELECT max(time) FROM (
        SELECT time FROM samples WHERE id >= :last ORDER BY id LIMIT 2)),
    busy AS (SELECT point FROM edge CROSS JOIN samples INDEXED BY samples_by_time
        WHERE time BETWEEN start AND start + :busy AND +id > :last LIMIT :most),
    ends AS (
        SELECT point AS each, max(id) AS stored, max(CASE WHEN time <= :now THEN time END) AS newest
        FROM samples NOT INDEXED WHERE id <= :last AND point NOT IN busy GROUP BY point),
    pairs AS (
        SELECT stored, coalesce((SELECT max(id) FROM samples INDEXED BY samples_by_time
            WHERE time = newest AND point = each AND id <= :last), stored) AS dated
        FROM ends WHERE NOT EXISTS (SELECT 1 FROM samples WHERE point = each AND time >= newest
            AND id = (SELECT min(id) FROM samples WHERE id > :last))),
    kept AS (SELECT * FROM pairs
        WHERE EXISTS (SELECT 1 FROM samples WHERE id IN (stored, dated) AND {IS_VALID}))
    DELETE FROM samples
    WHERE id <= :last AND id NOT IN (SELECT stored FROM kept UNION ALL SELECT dated FROM kept)
"""
_OTHER_PAGES = """SELECT coalesce(sum(pgsize), 0) FROM dbstat WHERE path != '/' AND name = ?"""
_OTHERS_AT_MOST = """SELECT 3 * (
    (SELECT total(48 + length(uplink) + coalesce(length(CAST(value AS BLOB)), 0)
        + coalesce(length(CAST(reason AS BLOB)), 0)) FROM outbox)
    + (SELECT total(32 + length(keys)) FROM receipts))"""


class Retention:
    """For one opening of the file."""

    def __init__(self, disk: OpenFile) -> None:
        self._disk = disk
        (last,) = disk.sql.execute("SELECT coalesce(max(running_time), 0) FROM marks").fetchone()
        self._running_time = self._marked_at = last
        self._opened_at = time.monotonic()
        self._expired_to = 0
        self._is_summarised = True
        self._bytes: int | None = None
        """The archive's own, counted once the whole file has passed the limit."""
        self._others = 0

    def begin(self) -> None:
        """Until `prune` only the archive writes, so what the file grows by is the archive's."""
        if self._bytes is not None:
            self._others = self._disk.measure() - self._bytes

    def prune(self, config: StoreConfig) -> int:
        """The number of samples that have gone."""
        return self._by_age(config.archive_max_age) + self._by_size(config.archive_max_size)

    def _by_age(self, max_age: float) -> int:
        sql, now = self._disk.sql, int(self._running_time + time.monotonic() - self._opened_at)
        is_due = now - self._marked_at >= min(MARK_EVERY, max_age / 10)
        if is_due or not self._is_summarised:
            self._is_summarised = blocks.summarise(sql)
        if not is_due:
            return 0
        self._marked_at, expired = now, (now - max_age,)
        sql.execute("REPLACE INTO marks SELECT ?, coalesce(max(id), 0) FROM samples", (now,))
        (last,) = sql.execute(
            "SELECT coalesce(max(sample), 0) FROM marks WHERE running_time <= ?", expired
        ).fetchone()
        sql.execute("DELETE FROM marks WHERE running_time <= ?", expired)
        return self._expire(last)

    def _by_size(self, max_size: int) -> int:
        disk, pruned = self._disk, 0
        if self._bytes is None:
            if disk.measure() <= max_size:
                return 0
            self._others = _bytes_of_others(disk.sql)
        while (size := disk.measure() - self._others) > max_size:
            first, last = disk.sql.execute(
                "SELECT (SELECT min(id) FROM samples WHERE id > ?), (SELECT max(id) FROM samples)",
                (self._expired_to,),
            ).fetchone()
            if first is None or first == last:
                break
            # Few large steps, since each one looks at every point.
            share = min(1 - max_size / size + 0.01, 0.15)
            step = int(share * min(last - first, size // _SMALLEST_ROW))
            (end,) = disk.sql.execute(  # by rows, as the ids of those spared before lie far apart
                "SELECT max(id) FROM (SELECT id FROM samples WHERE id >= ? ORDER BY id LIMIT ?)",
                (first, min(step, _LARGEST_STEP) + 1),
            ).fetchone()
            pruned += self._expire(end, _BUSY)
        self._bytes = size
        return pruned

    def _expire(self, last: int, busy: int = -1) -> int:
        sql = self._disk.sql
        # The newest row stays, so that SQLite never hands out an id a second time.
        last = min(last, sql.execute("SELECT coalesce(max(id), 0) FROM samples").fetchone()[0] - 1)
        if last <= self._expired_to:
            return 0
        self._expired_to, before = last, sql.total_changes
        sql.execute(
            _EXPIRE, {"last": last, "now": times.now(), "busy": busy, "most": len(self._disk.ids)}
        )
        pruned = sql.total_changes - before
        blocks.forget_empty(sql, last)
        return pruned


def _bytes_of_others(sql: sqlite3.Connection) -> int:
    """Exact where SQLite can list its pages, and else too much rather than too little."""
    names = sql.execute(
        "SELECT name FROM sqlite_master WHERE tbl_name NOT IN ('samples', 'marks', 'blocks')"
    ).fetchall()
    try:
        return sum(sql.execute(_OTHER_PAGES, name).fetchone()[0] for name in names)
    except sqlite3.OperationalError as error:
        if "dbstat" not in str(error):
            raise
        return int(sql.execute(_OTHERS_AT_MOST).fetchone()[0])
