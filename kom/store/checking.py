"""Looking for damage that no commit has run into."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from threading import Lock
from typing import NamedTuple

from kom.store import database

# The last page of a long value has no structure to check. It holds over 500 bytes of the value.
_ENDS_IN_ZEROS = (
    "typeof(value) IN ('text', 'blob') AND length(CAST(value AS BLOB)) > {}"
    " AND substr(CAST(value AS BLOB), -500) = zeroblob(500)"
)
_LONGEST_IN_PAGE = {"outbox": 1000, "samples": 4000, "state": 500}


class Finding(NamedTuple):
    damage: str | None = None
    has_blanked_values: bool = False


class Checker:
    def __init__(self, path: Path) -> None:
        self._path, self._running = path, Lock()
        self._sql: sqlite3.Connection | None = None
        self._is_closed = False

    def check(self) -> Finding:
        """It blocks, on a connection of its own. A file that cannot be read just now passes."""
        with self._running:
            if self._is_closed:
                return Finding()
            try:
                with closing(database.open_for_reading(self._path, 0)) as self._sql:
                    finding = _examine(self._sql)
                # An interrupted check may report pages that it has only not reached.
                return Finding() if self._is_closed else finding
            except sqlite3.Error as error:
                return Finding(str(error) if database.is_damage(error) else None)

    def close(self) -> None:
        """Ends a check and waits for that: while it reads, the journal cannot be removed."""
        self._is_closed = True
        while not self._running.acquire(timeout=0.02):
            with suppress(sqlite3.ProgrammingError):
                if self._sql is not None:
                    self._sql.interrupt()
        self._running.release()


def _examine(sql: sqlite3.Connection) -> Finding:
    (verdict,) = sql.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        return Finding(verdict.splitlines()[-1])
    blanked = {table for table in _LONGEST_IN_PAGE if _has_blanked_value(sql, table)}
    if "state" in blanked:
        return Finding("a value of the session state ends in zeros")
    return Finding(None, bool(blanked))


def invalidate_blanked_values(sql: sqlite3.Connection) -> int:
    """Samples whose end has been zeroed. Returns how many there were."""
    change = "SET value = NULL, reason = 'damaged in the store'"
    return sum(
        sql.execute(f"UPDATE {table} {change} WHERE {_is_blanked(table)}").rowcount
        for table in ("outbox", "samples")
    )


def _has_blanked_value(sql: sqlite3.Connection, table: str) -> bool:
    return bool(sql.execute(f"SELECT 1 FROM {table} WHERE {_is_blanked(table)} LIMIT 1").fetchall())


def _is_blanked(table: str) -> str:
    return _ENDS_IN_ZEROS.format(_LONGEST_IN_PAGE[table])
