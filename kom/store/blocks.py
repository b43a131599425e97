"""Finding a point's last sample before some time, without an index by point.

Such an index would dirty a page for each point of a commit. Instead, each block of samples gets one
summary: its span of time, and which points it holds. Summaries are derived, so a file may lack any.
"""

import sqlite3
import time
import zlib
from collections.abc import Collection, Iterator
from heapq import heappop, heappush
from itertools import compress, count
from typing import Any, NamedTuple

import orjson

from kom.store.database import is_damage
from kom.store.samples import IS_VALID, Row
from kom.times import LATEST

BLOCK = 4096
_NEARBY = 20_000
"""So many entries of the index by time are tried first. They hold every busy point."""
_LONGEST_SUMMING = 0.5
_FINEST_SPLIT = 2**18
_SCHEMA = """CREATE TABLE IF NOT EXISTS blocks (last INTEGER PRIMARY KEY, first INTEGER NOT NULL,
    earliest INTEGER NOT NULL, latest INTEGER NOT NULL, points BLOB NOT NULL)"""
_LAST_OF_EACH = """
    SELECT time, id, point, value, reason FROM samples WHERE id IN (
        SELECT (SELECT max(id) FROM samples WHERE time = newest AND point = each AND {condition})
        FROM (SELECT point AS each, max(time) AS newest FROM {source}
              WHERE point IN (SELECT value FROM json_each(:points)) GROUP BY point))
"""
_IN_RANGE = """(SELECT point, time FROM samples NOT INDEXED
    WHERE id BETWEEN :first AND :last AND time <= :moment AND {condition})"""
_IN_INDEX = f"""(SELECT point, time FROM samples WHERE time <= :moment AND {{condition}}
    ORDER BY time DESC LIMIT {_NEARBY})"""


class _Block(NamedTuple):
    latest: int
    first: int
    last: int
    points: bytes | None
    """Compressed, a byte for each point's number. None if any may be there."""


def summarise(sql: sqlite3.Connection) -> bool:
    """Add the summaries that are due. False if some had to be left for later."""
    deadline = time.monotonic() + _LONGEST_SUMMING
    while time.monotonic() < deadline:
        spanned = "SELECT (SELECT first FROM blocks ORDER BY last), max(last) FROM blocks"
        begin, end = sql.execute(spanned).fetchone() if _exist(sql) else (0, 0)
        # After damage, old samples come back from the newest down, ahead of the first block.
        if not _add_summary(sql, "id < ? ORDER BY id DESC", begin or 0) and not _add_summary(
            sql, "id > ? ORDER BY id", end or 0
        ):
            return True
    return False


def _add_summary(sql: sqlite3.Connection, choice: str, bound: int) -> bool:
    *spans, listed = sql.execute(
        "SELECT max(id), min(id), min(time), max(time), json_group_array(point)"
        f" FROM (SELECT id, time, point FROM samples WHERE {choice} LIMIT ?)",
        (bound, BLOCK),
    ).fetchone()
    if len(points := orjson.loads(listed)) < BLOCK:
        return False
    sql.execute(_SCHEMA)
    flags = zlib.compress(_flags(set(points)), 1)
    sql.execute("INSERT INTO blocks VALUES (?, ?, ?, ?, ?)", (*spans, flags))
    return True


def forget_empty(sql: sqlite3.Connection, up_to: int) -> None:
    if _exist(sql):
        sql.execute(
            "DELETE FROM blocks WHERE last <= ? AND NOT EXISTS"
            " (SELECT 1 FROM samples WHERE id BETWEEN first AND last)",
            (up_to,),
        )


def _exist(sql: sqlite3.Connection) -> bool:
    return bool(sql.execute("SELECT 1 FROM sqlite_master WHERE name = 'blocks'").fetchall())


def _flags(points: Collection[int]) -> bytearray:
    flags = bytearray(max(points, default=0) + 1)
    for point in points:
        flags[point] = 1
    return flags


class Finder:
    """Reads samples around damaged pages."""

    def __init__(self, sql: sqlite3.Connection) -> None:
        self.sql = sql
        self.damage: str | None = None
        """What SQLite said, once something could not be read."""

    def attempt(self, statement: str, arguments: Any = ()) -> list[Any] | None:
        try:
            return self.sql.execute(statement, arguments).fetchall()
        except sqlite3.Error as error:
            if not is_damage(error):
                raise
            self.damage = str(error)
            return None

    def last_id(self) -> int:
        found = self.attempt("SELECT max(id) FROM samples") or self.attempt(
            "SELECT max(+id) FROM samples INDEXED BY samples_by_time"
        )
        return int(found[0][0] or 0) if found else 0

    def in_range(
        self, statement: str, arguments: dict[str, Any], first: int, last: int
    ) -> Iterator[Row]:
        """`statement` takes the ids :first and :last. A range that fails is tried in halves."""
        ranges, finest = [(first, last)], (last - first) // _FINEST_SPLIT
        while ranges:
            first, last = ranges.pop()
            rows = self.attempt(statement, arguments | {"first": first, "last": last})
            if rows is not None:
                yield from map(Row._make, rows)
            elif last - first > finest:
                middle = (first + last) // 2
                ranges += (middle + 1, last), (first, middle)

    def last_before(
        self, points: Collection[int], moment: int = LATEST, *, only_valid: bool = False
    ) -> dict[int, Row]:
        """Each point's last sample up to and including that time, if it has one."""
        if not points:
            return {}
        condition = IS_VALID if only_valid else "1"
        nearby, in_range = (
            _LAST_OF_EACH.format(source=source.format(condition=condition), condition=condition)
            for source in (_IN_INDEX, _IN_RANGE)
        )
        arguments = {"moment": moment, "points": orjson.dumps(list(points)).decode()}
        found = {row.point: row for row in map(Row._make, self.attempt(nearby, arguments) or ())}
        wanted = _flags({*points} - found.keys())
        mask, candidates = int.from_bytes(wanted, "little"), list[tuple[int, int]]()
        for block in self._blocks(moment) if mask else ():
            if candidates and -candidates[0][0] > block.latest:
                while candidates and -candidates[0][0] > block.latest:
                    wanted[heappop(candidates)[1]] = 0
                mask = int.from_bytes(wanted, "little")
            if not mask:
                break
            if not (here := mask & _mask(block)):
                continue
            numbers = list(compress(count(), here.to_bytes(len(wanted), "little")))
            arguments["points"] = orjson.dumps(numbers).decode()
            for row in self.in_range(in_range, arguments, block.first, block.last):
                if row.point not in found or row[:2] > found[row.point][:2]:
                    found[row.point] = row
                    heappush(candidates, (-row.time, row.point))
        return found

    def _blocks(self, moment: int) -> list[_Block]:
        """Those that reach furthest come first."""
        statement = "SELECT latest, first, last, points, earliest FROM blocks ORDER BY last"
        rows = (self.attempt(statement) if _exist(self.sql) else None) or []
        blocks = [_Block(*row[:4]) for row in rows if row[4] <= moment]
        rest = _Block(LATEST, rows[-1][2] + 1 if rows else 0, self.last_id(), None)
        head = _Block(LATEST, 0, rows[0][1] - 1 if rows else -1, None)
        return [rest, head, *sorted(blocks, reverse=True)]


def _mask(block: _Block) -> int:
    try:
        return int.from_bytes(zlib.decompress(block.points or b""), "little")
    except zlib.error:
        return -1
