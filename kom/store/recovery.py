"""The way from finding damage to a sound file, and what the status says about it."""

import errno
import logging
import shutil
import sqlite3
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from threading import Event

from kom.store import database, salvage
from kom.store.files import has_room, size_of
from kom.store.losses import Losses, earlier_losses
from kom.store.spare import Spare

QUERIES_END_WITHIN = 30.0
"""So long after a salvage, a report of damage may still be about the old file."""

log = logging.getLogger("store")


class Recovery:
    def __init__(self, path: Path, spare: Spare) -> None:
        self._path, self._spare, self._stop = path, spare, Event()
        self.damage: str | None = None
        self.is_fatal = False
        """Whether the file cannot be used as it is."""
        self.set_aside: list[Path] = []
        """In this run."""
        self.losses: list[Losses] = []
        self.archives: list[salvage.ArchiveSalvage] = []
        """Those that are still to be copied."""
        self._building: Future[Losses] | None = None
        self._too_little_room = -1
        self._replaced_at = -QUERIES_END_WITHIN

    def resume(self) -> None:
        """What an earlier run has left."""
        salvage.finish_succession(self._path)
        self.losses = earlier_losses(self._path.parent)
        unfinished = (each for each in self.losses if each.archive_pages_left)
        self.archives = list(map(salvage.ArchiveSalvage, unfinished))

    @property
    def is_file_new(self) -> bool:
        return time.monotonic() - self._replaced_at < QUERIES_END_WITHIN

    def note(self, cause: str, *, is_fatal: bool) -> bool:
        """Whether it is news."""
        if is_news := self.damage is None:
            log.error("%s is damaged: %s", self._path, cause)
        self.damage, self.is_fatal = self.damage or cause, self.is_fatal or is_fatal
        return is_news

    @property
    def is_due(self) -> bool:
        """A file that still works stays in use until all of it can be copied."""
        if self.damage is None:
            return False
        return self.is_fatal or has_room(self._path.parent, size_of(self._path))

    def replace_file(self, patience: float) -> bool:
        """Whether it is done. If not, it goes on in the background: ask again."""
        self.is_fatal = True
        if self._building is None:
            thread = ThreadPoolExecutor(1, "salvage")
            self._building = thread.submit(self._build)
            thread.shutdown(wait=False)
        if not wait([self._building], patience).done:
            return False
        building, self._building = self._building, None
        kept = building.result().file
        self.set_aside.append(kept)
        self.damage, self.is_fatal, self._replaced_at = None, False, time.monotonic()
        log.error("%s has been salvaged; the damaged file is kept as %s", self._path, kept)
        self.resume()
        return True

    def _build(self) -> Losses:
        room = shutil.disk_usage(self._path.parent).free
        if room <= self._too_little_room:  # each try would fill the disk, and wear it
            raise OSError(errno.ENOSPC, "it is damaged, and there is no room to salvage it")
        try:
            losses = salvage.build_successor(self._path, self._spare, self._stop)
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_FULL:
                self._too_little_room = room
            raise
        self._too_little_room = -1
        log.error("%s", losses.sentence())
        return losses

    def copy_slice(self, file: database.OpenFile) -> bool:
        """Of the archive. Whether there was room for it."""
        archive = self.archives[-1]
        if not archive.losses.file.exists():
            archive.losses.archive_pages_left = 0
        elif self._has_room_for(archive.losses):
            archive.copy_slice(file)
        else:
            return False
        if not archive.losses.archive_pages_left:
            self.archives.pop()
            log.warning("the salvage of the archive has ended; %s", archive.losses.sentence())
        return True

    def _has_room_for(self, losses: Losses) -> bool:
        """A small rest is not worth the wait."""
        return losses.archive_pages_left <= salvage.SLICE_PAGES or has_room(self._path.parent, 0)

    def warnings(self) -> list[str]:
        found = []
        if self.damage is not None:
            plan = "it is being salvaged" if self.is_due else "salvage waits for room for a copy"
            found.append(f"{self._path} is damaged ({self.damage}); {plan}")
        for losses in (each for each in self.losses if each.file.exists()):
            found.append(losses.sentence())
            if left := losses.archive_pages_left:
                plan = "are being copied" if self._has_room_for(losses) else "wait for room"
                found.append(f"{left} pages of older history in {losses.file.name} {plan}")
        return found

    def close(self) -> None:
        self._stop.set()
        if self._building is not None:
            wait([self._building])
