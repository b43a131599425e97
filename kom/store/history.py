"""Reading the archive, on a connection of its own so that no commit waits for a query."""

import re
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from heapq import nsmallest
from pathlib import Path
from typing import Any, NamedTuple

import orjson

from kom import times
from kom.errors import KomError
from kom.store.blocks import Finder
from kom.store.database import FILE_NAME, is_damage, open_for_reading
from kom.store.samples import REPEATED, Row, restored
from kom.values import PointType, presented

LONGEST_QUERY = 25.0
DAMAGED = "some samples are missing, since a part of the archive is damaged"
EXPIRED = "samples that were stored after this place have expired, or are lost"
REPLACED = (
    "some samples may be missing, since the archive has been replaced, after damage or by a backup"
)
_MOST_TEXT = 16 * 2**20
_SELECT = f"""
    SELECT time, id, point, value, reason FROM samples {{}}
    WHERE time BETWEEN :since AND :until AND (time > :since OR id > :after)
    AND +point IN (SELECT value FROM json_each(:points))
    AND (:with_repeats OR value IS NULL OR reason IS NOT '{REPEATED}')
"""
_BY_TIME = _SELECT.format("") + " AND +id <= :last ORDER BY time, id LIMIT :most OFFSET :offset"
_IN_TABLE = _SELECT.format("NOT INDEXED") + " AND id BETWEEN :first AND :last"
_BY_TIME_IN_TABLE = _IN_TABLE + " ORDER BY time, id LIMIT :most + :offset"
_AS_STORED = _IN_TABLE + " ORDER BY id LIMIT :most"


class Bookmark(NamedTuple):
    """What a reader has had: all that was stored up to a sample, or of that only up to `after`."""

    id: int
    time: int
    """Of that sample. It tells whether the file is still the same."""
    after: tuple[int, int] | None = None

    def __str__(self) -> str:
        return "-".join(map(str, (self.id, self.time, *(self.after or ()))))

    @classmethod
    def parsed(cls, text: str) -> "Bookmark | None":
        if not re.fullmatch(r"[0-9]{1,18}-[0-9]{1,18}(-[0-9]{1,18}-[0-9]{1,18})?", text):
            return None
        number, stamp, *after = map(int, text.split("-"))
        return cls(number, stamp, (after[0], after[1]) if after else None)


class Query(NamedTuple):
    matches: Callable[[str], object]
    after: tuple[int, int]
    """The time and id of the last sample already read."""
    until: int
    limit: int
    offset: int = 0
    resume: Bookmark | None = None
    with_initial: bool = False
    """Begin with each point's last sample before `after`."""
    with_repeats: bool = False
    """List a value that a repeated message gave back among the samples, and not apart."""


def read_history(
    folder: Path, query: Query, on_damage: Callable[[str], object] | None = None
) -> dict[str, Any]:
    """Oldest first. `next` continues the query, and is None at its end. It blocks."""
    if not (folder / FILE_NAME).exists():
        return {"samples": [], "next": None, "resume": str(Bookmark(0, 0)), "more": False}
    deadline = time.monotonic() + LONGEST_QUERY
    try:
        with closing(open_for_reading(folder / FILE_NAME)) as sql:
            sql.set_progress_handler(lambda: time.monotonic() > deadline, 1_000_000)
            sql.execute("BEGIN")
            finder = Finder(sql)
            answer = _Reading(finder, query).answer()
    except sqlite3.Error as error:
        if on_damage is not None and is_damage(error):
            on_damage(str(error))
        cause = "it takes too long: narrow the times" if time.monotonic() > deadline else error
        raise KomError(f"cannot read the archive: {cause}") from None
    if finder.damage is not None:
        answer["incomplete"] = DAMAGED
        if on_damage is not None:
            on_damage(finder.damage)
    return answer


class _Reading:
    def __init__(self, finder: Finder, query: Query) -> None:
        self._finder, self._query = finder, query
        rows = finder.sql.execute("SELECT id, name, type FROM points")
        self._points = {n: (name, PointType(kind)) for n, name, kind in rows if query.matches(name)}
        self._samples: list[dict[str, Any]] = []
        self._repeats: list[dict[str, Any]] = []
        self._text = 0

    def answer(self) -> dict[str, Any]:
        query, notes = self._query, {}
        last = self._finder.last_id()
        end = Bookmark(last, self._time_of(last) or 0)
        mark = query.resume or end._replace(after=query.after)
        if mark.id > end.id or self._time_of(mark.id) not in (None, mark.time):
            mark = end._replace(after=mark.after or (mark.time + 1, 0))
            notes["incomplete"] = REPLACED
        elif query.resume and 0 < mark.id < end.id and self._time_of(mark.id + 1) is None:
            notes["incomplete"] = EXPIRED
        mark, is_cut = self._read_by_time(mark)
        cursor = "{}_{}".format(*mark.after) if mark.after and query.resume is None else None
        if not is_cut and mark.id < end.id:
            mark, is_cut = self._read_as_stored(mark, end)
        samples = self._initial() + self._samples if query.with_initial else self._samples
        answer = {"samples": samples, "next": cursor, "resume": str(mark), "more": is_cut}
        return answer | notes | ({"repeats": self._repeats} if self._repeats else {})

    def _time_of(self, number: int) -> int | None:
        found = self._finder.attempt("SELECT time FROM samples WHERE id = ?", (number,))
        return found[0][0] if found else None

    def _read_by_time(self, mark: Bookmark) -> tuple[Bookmark, bool]:
        if (after := mark.after) is None:
            return mark, False
        arguments = self._arguments(max(after, self._query.after)) | {"last": mark.id}
        try:
            rows = map(Row._make, self._finder.sql.execute(_BY_TIME, arguments))
            last, is_cut = self._take(rows)
        except sqlite3.Error as error:
            if not is_damage(error):
                raise
            self._finder.damage = str(error)
            self._samples, self._repeats, self._text = [], [], 0
            found = self._finder.in_range(_BY_TIME_IN_TABLE, arguments, 0, mark.id)
            first = nsmallest(arguments["most"] + self._query.offset, found)
            last, is_cut = self._take(iter(first[self._query.offset :]))
        return mark._replace(after=(last[:2] if last else after) if is_cut else None), is_cut

    def _read_as_stored(self, mark: Bookmark, end: Bookmark) -> tuple[Bookmark, bool]:
        arguments = self._arguments(self._query.after)
        last, is_cut = self._take(self._finder.in_range(_AS_STORED, arguments, mark.id + 1, end.id))
        if not is_cut:
            return end, False
        return Bookmark(last.id, last.time) if last else mark, True

    def _arguments(self, after: tuple[int, int]) -> dict[str, Any]:
        query = self._query
        return {
            "since": after[0],
            "after": after[1],
            "until": query.until,
            "points": orjson.dumps(list(self._points)).decode(),
            "with_repeats": query.with_repeats or not query.offset,  # it counts `samples` only
            "most": 2 * query.limit + 1,
            "offset": query.offset,
        }

    def _take(self, rows: Iterator[Row]) -> tuple[Row | None, bool]:
        """The last row that fitted the page, and whether more follow."""
        last, limit = None, self._query.limit
        for row in rows:
            is_apart = row.reason == REPEATED and row.is_valid and not self._query.with_repeats
            page = self._repeats if is_apart else self._samples
            if len(page) >= limit or self._text > _MOST_TEXT:
                return last, True
            page.append(self._described(row))
            last = row
            self._text += len(row.value) if isinstance(row.value, str | bytes) else 0
        return last, False

    def _initial(self) -> list[dict[str, Any]]:
        rows = sorted(self._finder.last_before(self._points, self._query.after[0] - 1).values())
        by_name = {self._points[row.point][0]: row for row in rows}  # its type may have changed
        return [self._described(row) | {"initial": True} for row in sorted(by_name.values())]

    def _described(self, row: Row) -> dict[str, Any]:
        name, kind = self._points[row.point]
        is_valid = row.is_valid
        sample = {
            "name": name,
            "value": presented(kind.kind, restored(kind, row.value)),
            "valid": is_valid,
            "reason": None if is_valid else row.reason,
            "time": times.to_iso(row.time),
        }
        if is_valid and row.reason is not None:
            sample["restored"] = True
        return sample
