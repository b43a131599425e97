"""The open file, used from the store's thread only."""

import logging
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeVar

from kom.errors import KomError
from kom.store import database
from kom.store.parts import Part

T = TypeVar("T")

log = logging.getLogger("store")


class DiskError(KomError):
    pass


class Disk:
    def __init__(self, folder: Path) -> None:
        self.path = folder / database.FILE_NAME
        self.is_open = False
        self.size = 0
        """Bytes in use."""
        self.set_aside: list[Path] = []
        self.sql: sqlite3.Connection
        self.ids: database.PointIds
        self._lock: IO[bytes] | None = None
        self._prepared: set[Part] = set()

    def prepare(self, parts: list[Part]) -> list[tuple[Part, Any]]:
        """Open the file if need be, and load what the parts that are new to it need."""
        known_damage = len(self.set_aside)
        try:
            return self._prepare(parts)
        except DiskError:
            if len(self.set_aside) == known_damage:
                raise
            return self._prepare(parts)

    def write(self, batches: list[tuple[Part, Any]]) -> list[Any]:
        with self._guarded():
            self.sql.execute("BEGIN IMMEDIATE")
            outcomes = [part.write(self, batch) for part, batch in batches]
            self.sql.execute("COMMIT")
            self.measure()
        return outcomes

    def read(self, query: Callable[["Disk"], T]) -> T | None:
        with suppress(DiskError), self._guarded():
            return query(self) if self.is_open else None
        return None

    def measure(self) -> int:
        (self.size,) = self.sql.execute(
            "SELECT (page_count - freelist_count) * page_size"
            " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        ).fetchone()
        return int(self.size)

    def close(self) -> None:
        self._disconnect()
        if self._lock is not None:
            self._lock.close()

    def _prepare(self, parts: list[Part]) -> list[tuple[Part, Any]]:
        with self._guarded():
            if not self.is_open:
                self._lock = self._lock or database.lock_folder(self.path.parent)
                self.sql, self.is_open = database.open_database(self.path), True
                self.ids = database.PointIds(self.sql)
            found = [(part, part.load(self)) for part in parts if part not in self._prepared]
        self._prepared.update(parts)
        return found

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """After any failure the file is opened anew, which also undoes the transaction."""
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            self._disconnect()
            cause = getattr(error, "strerror", None) or str(error)
            if database.is_damage(error):
                with suppress(OSError):
                    self.set_aside.append(database.set_aside(self.path))
                    log.error("%s is damaged; it is kept as %s", self.path, self.set_aside[-1])
            raise DiskError(f"cannot write {self.path}: {cause}") from None

    def _disconnect(self) -> None:
        if self.is_open:
            self.is_open = False
            self._prepared.clear()
            with suppress(sqlite3.Error):
                self.sql.close()
