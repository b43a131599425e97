"""The open file, used from the store's thread only, except where a method says otherwise."""

import logging
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeVar

from kom.errors import KomError
from kom.store import checking, database
from kom.store.files import size_of
from kom.store.journal import Journal
from kom.store.parts import Part
from kom.store.recovery import Recovery
from kom.store.rescue import rescue_state
from kom.store.salvage import Interrupted, salvaged_state
from kom.store.spare import Spare

T = TypeVar("T")

CHECK_EVERY = 24 * 3600.0
CHECKED_AT_ONCE = 4 * 2**20
"""A larger file is checked in the background."""
SALVAGE_PATIENCE = 2.0
"""The start or a commit waits this long for a salvage, which then goes on in the background."""

log = logging.getLogger("store")


class DiskError(KomError):
    pass


class Disk:
    def __init__(self, folder: Path) -> None:
        self.path = folder / database.FILE_NAME
        self.size = 0
        """Bytes in use."""
        self.on_chore: Callable[[], object] = lambda: None
        self._file: database.OpenFile | None = None
        self._lock: IO[bytes] | None = None
        self._prepared: set[Part] = set()
        self._checker = checking.Checker(self.path)
        self._spare, self._journal = Spare(folder), Journal(self.path)
        self._recovery = Recovery(self.path, self._spare)
        self.set_aside = self._recovery.set_aside
        self._checked_at: float | None = None
        self._identity: int | None = None
        self._reports: list[str] = []

    @property
    def is_open(self) -> bool:
        return self._file is not None

    def prepare(self, parts: list[Part], patience: float) -> list[tuple[Part, Any]]:
        """Open the file if need be, and load what the parts that are new to it need."""
        was_sound = not self._recovery.is_fatal
        try:
            return self._prepare(parts, patience)
        except DiskError:
            if not (was_sound and self._recovery.damage):
                raise
        return self._prepare(parts, patience)

    def _prepare(self, parts: list[Part], patience: float) -> list[tuple[Part, Any]]:
        with self._guarded():
            self._lock = self._lock or database.lock_folder(self.path.parent)
            if self._recovery.is_due:
                self._disconnect()
                if not self._recovery.replace_file(SALVAGE_PATIENCE):
                    raise DiskError(f"cannot write {self.path} until it has been salvaged")
            if self._file is not None and self._identity != _identity_of(self.path):
                self._disconnect()
                self._report(
                    f"{self.path} was deleted or replaced while in use; its samples are lost"
                )
            file = self._file or self._open(patience)
            file.sql.execute(f"PRAGMA busy_timeout = {patience * 1000:.0f}")
            found = [(part, part.load(file)) for part in parts if part not in self._prepared]
        self._prepared.update(parts)
        return found

    def _open(self, patience: float) -> database.OpenFile:
        recovery = self._recovery
        recovery.resume()
        follows_crash = self._checked_at is None and self._journal.size > 0 and self.path.exists()
        file = self._file = database.OpenFile(self.path, patience)
        self._identity = _identity_of(self.path)
        if follows_crash and self._spare.catch_up(file.sql):
            self._report("the last commits are lost; holds and modes come from their second copy")
        if self.is_check_due and size_of(self.path) <= CHECKED_AT_ONCE:
            self.act_on(self.check())
            if recovery.is_due or self._file is None:
                raise DiskError(f"cannot write {self.path}: it has to be opened anew")
        if recovery.archives and size_of(recovery.archives[-1].losses.file) <= CHECKED_AT_ONCE:
            recovery.copy_slice(file)
        self.on_chore()
        return file

    def write(self, batches: list[tuple[Part, Any]]) -> list[Any]:
        if (file := self._file) is None:  # a read has failed since `prepare`
            raise DiskError(f"cannot write {self.path}: it has to be opened anew")
        with self._guarded():
            file.sql.execute("BEGIN IMMEDIATE")
            outcomes = [part.write(file, batch) for part, batch in batches]
            self._spare.follow(file.sql)
            size = file.measure()
            file.sql.execute("COMMIT")
        self.size, was_trim = size, not self._journal.trouble
        self.read(lambda file: self._journal.trim(file.sql))
        if was_trim and self._journal.trouble:
            self.on_chore()
        return outcomes

    def read(self, query: Callable[[database.OpenFile], T]) -> T | None:
        with suppress(DiskError), self._guarded():
            return None if self._file is None else query(self._file)
        return None

    def rescue(self) -> list[tuple[str, Any]] | None:
        """The state of a file that `prepare` has failed on. None if it cannot be told yet."""
        if self._recovery.damage is None:
            found = rescue_state(self.path)
            database.refuse_if_newer(self.path, found.format)
            if found.is_whole and found.format:
                return found.rows
            if not (found.is_whole or found.is_damaged):
                return None
        try:
            return list(salvaged_state(self.path, self._spare).items())
        except OSError:
            return None

    def note_damage(self, cause: str) -> None:
        """Another connection has met it. The next commit salvages the file, if there is room."""
        if not self._recovery.is_file_new:
            self._note(cause, is_fatal=False)

    def _note(self, cause: str, *, is_fatal: bool) -> None:
        if self._recovery.note(cause, is_fatal=is_fatal):
            self.on_chore()

    def describe(self) -> dict[str, Any]:
        """From any thread."""
        warnings = [self._spare.trouble, self._journal.trouble, *self._recovery.warnings()]
        return {
            "warnings": [*filter(None, warnings), *self._reports],
            "damage": self._recovery.damage,
            "salvaged": [each.describe() for each in self._recovery.losses if each.file.exists()],
            "journal_bytes": self._journal.size,
        }

    def close(self) -> None:
        self._checker.close()
        self._recovery.close()
        self._disconnect()
        if self._lock is not None:
            self._lock.close()

    # Chores. Their properties, `check` and `look_ahead` are for any thread.

    @property
    def is_check_due(self) -> bool:
        return self._checked_at is None or time.monotonic() - self._checked_at > CHECK_EVERY

    @property
    def is_salvage_due(self) -> bool:
        return self._recovery.is_due

    @property
    def has_archive_to_copy(self) -> bool:
        return bool(self._recovery.archives)

    @property
    def has_chores(self) -> bool:
        return bool(self._recovery.archives or self._recovery.damage or self._journal.trouble)

    def check(self) -> checking.Finding:
        self._checked_at, known = time.monotonic(), len(self.set_aside)
        finding = self._checker.check()
        return finding if len(self.set_aside) == known else checking.Finding()

    def act_on(self, finding: checking.Finding) -> None:
        if finding.damage:
            self._note(finding.damage, is_fatal=False)
        elif finding.has_blanked_values:
            count = self.read(lambda file: checking.invalidate_blanked_values(file.sql))
            self._report(f"lost to damage: the values of {count or 'some'} long samples")

    def _report(self, loss: str) -> None:
        log.error("%s: %s", self.path, loss)
        self._reports.append(loss)

    def look_ahead(self) -> None:
        with suppress(OSError):  # `do_chore` meets it again
            for archive in self._recovery.archives.copy():
                archive.look_ahead()

    def do_chore(self) -> bool:
        """Whether to go on at once."""
        self.read(lambda file: self._journal.trim(file.sql))
        return self.has_archive_to_copy and bool(self.read(self._recovery.copy_slice))

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """After any failure the file is opened anew, which also undoes the transaction."""
        try:
            yield
        except (sqlite3.Error, OSError, Interrupted) as error:
            self._disconnect()
            cause = getattr(error, "strerror", None) or str(error)
            if database.is_damage(error):
                self._note(cause, is_fatal=True)
            raise DiskError(f"cannot write {self.path}: {cause}") from None

    def _disconnect(self) -> None:
        file, self._file = self._file, None
        self._prepared.clear()
        if file is not None:
            with suppress(sqlite3.Error):
                file.sql.close()


def _identity_of(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except FileNotFoundError:
        return None
