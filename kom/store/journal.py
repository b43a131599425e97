"""Keeping the journal within its limit, which SQLite cannot do while somebody reads."""

import logging
import sqlite3
from pathlib import Path

from kom.store.database import JOURNAL_LIMIT
from kom.store.files import size_of

log = logging.getLogger("store")


class Journal:
    def __init__(self, file: Path) -> None:
        self._path = Path(f"{file}-wal")
        self.trouble: str | None = None

    @property
    def size(self) -> int:
        return size_of(self._path)

    def trim(self, sql: sqlite3.Connection) -> None:
        """It waits for no reader."""
        if self.size > JOURNAL_LIMIT:
            (patience,) = sql.execute("PRAGMA busy_timeout").fetchone()
            sql.execute("PRAGMA busy_timeout = 0")
            try:
                sql.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
            finally:
                sql.execute(f"PRAGMA busy_timeout = {patience}")
        before, self.trouble = self.trouble, None
        if (size := self.size) > JOURNAL_LIMIT:
            self.trouble = (
                f"the journal {self._path} has grown to {size / 2**20:.1f} MiB, past its"
                f" {JOURNAL_LIMIT // 2**20} MiB, because a reader such as another program keeps"
                " a query open; it shrinks when that ends"
            )
            if not before:
                log.warning("%s", self.trouble)
        elif before:
            log.info("the journal %s is within its limit again", self._path)
