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
from kom.store.rescue import rescue_state

T = TypeVar("T")

log = logging.getLogger("store")


class DiskError(KomError):
    pass


class Disk:
    def __init__(self, folder: Path) -> None:
        self.path = folder / database.FILE_NAME
        self.size = 0
        """Bytes in use."""
        self.set_aside: list[Path] = []
        self._file: database.OpenFile | None = None
        self._lock: IO[bytes] | None = None
        self._prepared: set[Part] = set()

    @property
    def is_open(self) -> bool:
        return self._file is not None

    def prepare(self, parts: list[Part], patience: float) -> list[tuple[Part, Any]]:
        """Open the file if need be, and load what the parts that are new to it need."""
        with self._guarded():
            if self._file is None:
                self._lock = self._lock or database.lock_folder(self.path.parent)
                self._file = database.OpenFile(self.path, patience)
            self._file.sql.execute(f"PRAGMA busy_timeout = {patience * 1000:.0f}")
            found = [(part, part.load(self._file)) for part in parts if part not in self._prepared]
        self._prepared.update(parts)
        return found

    def write(self, batches: list[tuple[Part, Any]]) -> list[Any]:
        if (file := self._file) is None:  # a read has failed since `prepare`
            raise DiskError(f"cannot write {self.path}: it has to be opened anew")
        with self._guarded():
            file.sql.execute("BEGIN IMMEDIATE")
            outcomes = [part.write(file, batch) for part, batch in batches]
            file.sql.execute("COMMIT")
            self.size = file.measure()
        return outcomes

    def read(self, query: Callable[[database.OpenFile], T]) -> T | None:
        with suppress(DiskError), self._guarded():
            return None if self._file is None else query(self._file)
        return None

    def rescue(self) -> list[tuple[str, str]] | None:
        """The state of a file that `prepare` has failed on. None if it cannot be told yet.

        Of a file that has been set aside, whatever is readable: no later try will give more.
        """
        path = self.set_aside[0] if self.set_aside else self.path
        found = rescue_state(path)
        if self.set_aside:
            if not found.is_whole:
                log.error("holds, modes and sessions in %s cannot all be read, and are lost", path)
            return found.rows
        database.refuse_if_newer(path, found.format)
        return found.rows if found.is_whole else None

    def close(self) -> None:
        self._disconnect()
        if self._lock is not None:
            self._lock.close()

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
        file, self._file = self._file, None
        self._prepared.clear()
        if file is not None:
            with suppress(sqlite3.Error):
                file.sql.close()
