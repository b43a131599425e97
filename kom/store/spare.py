"""A second copy of the holds and the kept modes, for when the file is damaged where it has them.

It is written just before the commit that changes them, so it is never behind the file. Where it
cannot be written it is removed rather than left with a hold that has been released. That commit
puts the copy's serial number into the file's `application_id`, which older versions leave alone.
"""

import logging
import sqlite3
from pathlib import Path
from typing import NamedTuple

import orjson

from kom.store.files import write_whole

FILE_NAME = "holds.json"
_QUERY = " UNION ALL ".join(
    f"SELECT key, CAST(value AS BLOB) FROM state WHERE key GLOB '{prefix}*'"
    for prefix in ("hold/", "mode/")
)

log = logging.getLogger("store")


class Copy(NamedTuple):
    serial: int
    rows: dict[str, bytes]


class Spare:
    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self.trouble: str | None = None
        self._written: Copy | None = None

    def read(self) -> Copy:
        try:
            found = orjson.loads(self.path.read_bytes())
            return Copy(int(found["serial"]), {k: v.encode() for k, v in found["state"].items()})
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return Copy(0, {})

    def follow(self, sql: sqlite3.Connection) -> None:
        """Raises OSError only if an outdated copy can be neither replaced nor removed."""
        rows, serial = dict(sql.execute(_QUERY)), _serial_of(sql)
        copy, self._written = self._written or self.read(), None
        if rows != copy.rows:
            copy = Copy(max(serial, copy.serial) + 1, rows)
            if not self._write(copy):
                return
        if serial != copy.serial:
            sql.execute(f"PRAGMA application_id = {copy.serial}")
        self._written, self.trouble = copy, None

    def catch_up(self, sql: sqlite3.Connection) -> bool:
        """SQLite silently drops the commits behind a damaged page of the journal.

        Returns whether the file has missed a change, and has been given it.
        """
        copy, rows = self.read(), dict(sql.execute(_QUERY))
        if copy.serial <= _serial_of(sql) or copy.rows == rows:
            return False
        sql.execute("BEGIN IMMEDIATE")
        sql.executemany("DELETE FROM state WHERE key = ?", [(key,) for key in rows])
        sql.executemany("REPLACE INTO state VALUES (?, ?)", copy.rows.items())
        sql.execute(f"PRAGMA application_id = {copy.serial}")
        sql.execute("COMMIT")
        return True

    def _write(self, copy: Copy) -> bool:
        texts = {key: value.decode(errors="replace") for key, value in copy.rows.items()}
        try:
            write_whole(self.path, orjson.dumps({"serial": copy.serial, "state": texts}))
        except OSError as error:
            if not self.read().rows.items() <= copy.rows.items():
                self.path.unlink()
            trouble = f"the holds have no second copy: {self.path}: {error.strerror}"
            if trouble != self.trouble:
                log.warning("%s", trouble)
            self.trouble = trouble
            return False
        return True


def _serial_of(sql: sqlite3.Connection) -> int:
    return int(sql.execute("PRAGMA application_id").fetchone()[0])
