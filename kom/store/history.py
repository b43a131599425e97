"""Reading the archive, on a connection of its own so that no commit waits for a query."""

import sqlite3
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import orjson

from kom import times
from kom.errors import KomError
from kom.store.database import FILE_NAME, open_for_reading
from kom.store.samples import restored
from kom.values import PointType, presented

LONGEST_QUERY = 25.0
_MOST_TEXT = 16 * 2**20


class Query(NamedTuple):
    matches: Callable[[str], object]
    after: tuple[int, int]
    """The time and id of the last sample already read."""
    until: int
    limit: int
    offset: int = 0


def read_history(folder: Path, query: Query) -> dict[str, Any]:
    """Oldest first. `next` continues the query, and is None at its end. It blocks."""
    if not (folder / FILE_NAME).exists():
        return {"samples": [], "next": None}
    deadline = time.monotonic() + LONGEST_QUERY
    try:
        with closing(open_for_reading(folder / FILE_NAME)) as sql:
            sql.set_progress_handler(lambda: time.monotonic() > deadline, 1_000_000)
            return _read(sql, query)
    except sqlite3.Error as error:
        cause = "it takes too long: narrow the times" if time.monotonic() > deadline else error
        raise KomError(f"cannot read the archive: {cause}") from None


def _read(sql: sqlite3.Connection, query: Query) -> dict[str, Any]:
    rows = sql.execute("SELECT id, name, type FROM points")
    points = {number: (name, PointType(kind)) for number, name, kind in rows if query.matches(name)}
    found = sql.execute(
        "SELECT time, id, point, value, reason FROM samples"
        " WHERE time BETWEEN ?1 AND ?3 AND (time > ?1 OR id > ?2)"
        " AND +point IN (SELECT value FROM json_each(?4)) ORDER BY time, id LIMIT ?5 OFFSET ?6",
        (
            *query.after,
            query.until,
            orjson.dumps(list(points)).decode(),
            query.limit + 1,
            query.offset,
        ),
    )
    samples: list[dict[str, Any]] = []
    cursor, text = None, 0
    for stamp, number, point, value, reason in found:
        if len(samples) == query.limit or text > _MOST_TEXT:
            return {"samples": samples, "next": cursor}
        name, kind = points[point]
        samples.append(
            {
                "name": name,
                "value": presented(kind.kind, restored(kind, value)),
                "valid": reason is None,
                "reason": reason,
                "time": times.to_iso(stamp),
            }
        )
        cursor = f"{stamp}_{number}"
        text += len(value) if isinstance(value, str | bytes) else 0
    return {"samples": samples, "next": None}
