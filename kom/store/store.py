"""Committing in groups, in one thread, so that the disk never holds up a line."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from kom.config.model import StoreConfig
from kom.store.agenda import Agenda
from kom.store.outboxes import Outboxes, outbox_names
from kom.store.parts import Memory, Part
from kom.store.receipts import Receipts
from kom.store.safety import Safety
from kom.store.wear import Wear
from kom.table import PointTable

if TYPE_CHECKING:
    from kom.store.archive import Archive
    from kom.store.database import OpenFile
    from kom.store.disk import Disk
    from kom.store.outbox import Outbox

T = TypeVar("T")

RETRY_AFTER = 5.0
_RETRY_SOON = 1.0
"""While acknowledgements wait for the disk."""
_NAMES_SETTLE = 5.0
PATIENCE_AT_START = 0.3
"""For another program's lock, since the lines wait for the start."""
STALLED_AFTER = 10.0
"""A commit that takes longer counts as a failure, so that acknowledgements flow again."""

log = logging.getLogger("store")


class Store:
    """The `Keeper`. No file is made, nor SQLite imported, until something is to be kept."""

    def __init__(self, folder: Path, config: StoreConfig, table: PointTable) -> None:
        self.folder, self.table = folder, table
        self._agenda = Agenda(config)
        self.counters = self._agenda.counters
        self.memory = Memory(self._agenda.touch_state)
        self.memory.is_complete = not self._may_have_file()
        self.archive: Archive | None = None
        self.outboxes = Outboxes(self.committed)
        self.receipts: dict[str, Receipts] = {}
        """By line. Empty while nothing keeps samples."""
        self._parts: list[Part] = [self.memory]
        self._disk: Disk | None = None
        self._files_lost = 0
        self._wear = Wear()
        self._thread = ThreadPoolExecutor(1, "store", self._wear.attach)
        self._safety = Safety(self._agenda, self.outboxes.values())
        self._agenda.on_delivery = self._safety.review
        self._has_surveyed = False
        self._naming: asyncio.TimerHandle | None = None
        table.on_station_changed.append(self._on_table_changed)
        self._committer: asyncio.Task[None] | None = None
        self._upkeep: asyncio.Task[None] | None = None
        self._is_closing = False

    @property
    def config(self) -> StoreConfig:
        return self._agenda.config

    @config.setter
    def config(self, config: StoreConfig) -> None:
        self._agenda.config = config

    @property
    def accepted(self) -> int:
        return self._agenda.accepted

    @accepted.setter
    def accepted(self, value: int) -> None:
        self._agenda.accepted = value

    @property
    def error(self) -> str | None:
        return self._agenda.error

    @error.setter
    def error(self, value: str | None) -> None:
        self._agenda.error = value

    @property
    def is_dirty(self) -> bool:
        return self._agenda.is_dirty

    @is_dirty.setter
    def is_dirty(self, value: bool) -> None:
        self._agenda.is_dirty = value

    def add(self, part: Part) -> None:
        self._parts.append(part)
        self.touch()

    def outbox(self, name: str) -> "Outbox":
        """The same one for as long as the driver runs, also when a reload replaces its line."""
        self.outboxes.claimed.add(name)
        return self._outbox(name)

    def _outbox(self, name: str) -> "Outbox":
        if name not in self.outboxes:
            from kom.store.outbox import Outbox

            self.outboxes[name] = Outbox(name, self._agenda, self.table, self.read)
            self.add(self.outboxes[name])
        return self.outboxes[name]

    @property
    def is_in_use(self) -> bool:
        return self._disk is not None

    def adapt(self, line_names: Iterable[str]) -> None:
        """To the site as it now is."""
        line_names = list(line_names)
        self.outboxes.keep_claims_of(line_names)
        self._safety.review()
        if self.archive is None and any(point.config.archive for point in self.table):
            from kom.store.archive import Archive

            self.archive = Archive(self._agenda, self.table, self._outbox_bytes)
            self.add(self.archive)
        for name in line_names if self.archive is not None or self.outboxes else ():
            self.receipts_of(name)

    def receipts_of(self, line_name: str) -> Receipts:
        if line_name not in self.receipts:
            self.receipts[line_name] = Receipts(self._agenda, line_name)
            self.add(self.receipts[line_name])
        return self.receipts[line_name]

    async def start(self) -> None:
        """Raises StoreRefused. Any other trouble is reported, and the driver goes on."""
        self.memory.is_complete = not self._may_have_file()
        if self.archive is None and not self.memory.is_complete:
            from kom.store.archive import Leftovers

            self.add(Leftovers(lambda: self.archive is None))
        if self.is_dirty or not self.memory.is_complete:
            await self._commit(is_first=True)
        self._note_followed()
        self._wear.begin()
        self._agenda.is_served = True
        self._committer = asyncio.create_task(self._keep_committing(), name="store")

    async def close(self) -> None:
        if self.archive is not None:
            self.archive.close()
        self._is_closing = True
        self._note_followed()
        self._agenda.hurry()
        if self._committer is not None:
            await self._committer
        if self._upkeep is not None:
            self._upkeep.cancel()
        if self._disk is not None:
            await self.in_thread(self._disk.close)
        self._thread.shutdown(wait=False)

    def touch(self) -> None:
        self._agenda.touch()

    def when_committed(self, callback: Callable[[], object]) -> None:
        self._agenda.when_committed(callback)

    def when_safe(
        self, callback: Callable[[], object], messages: int = 1, samples: int = 0
    ) -> None:
        self._agenda.cover(samples)
        self._safety.when_safe(callback, messages)

    @contextmanager
    def owing(self) -> Iterator[None]:
        self._agenda.is_owed = not self._safety.is_hopeless
        try:
            yield
        finally:
            self._agenda.is_owed = False

    def hurry_safety(self) -> None:
        self._safety.hurry()

    def commit_soon(self) -> None:
        self._agenda.commit_soon()

    async def committed(self) -> bool:
        """Whether all taken so far is on disk."""
        done = asyncio.Event()
        self.when_committed(done.set)
        await done.wait()
        return self.error is None

    async def in_thread(self, call: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, call)

    async def read(self, query: Callable[["OpenFile"], T]) -> T | None:
        """Between two commits. None if the disk cannot be read."""
        if (disk := self._disk) is None:
            return None
        found = await self.in_thread(lambda: disk.read(query))
        self._notice_lost_file(disk)
        return found

    def report_damage(self, cause: str) -> None:
        """For damage that a reader has found on a connection of its own."""
        if (disk := self._disk) is not None and not self._is_closing:
            self._thread.submit(disk.note_damage, cause)
            self.touch()
            self.commit_soon()

    def describe(self) -> dict[str, Any]:
        of_disk: dict[str, Any] = self._disk.describe() if self._disk else {}
        return of_disk | {
            "warnings": [*of_disk.get("warnings", ()), *self._warnings()],
            "bytes_written": self._wear.bytes_written,
            "bytes_written_a_day": self._wear.bytes_a_day,
            "orphans": self.outboxes.orphans,
            "refused": {
                name: list(box.refused) for name, box in self.outboxes.items() if box.refused
            },
            "open": self._disk is not None and self._disk.is_open,
            "error": self.error,
            "set_aside": list(map(str, self._disk.set_aside)) if self._disk else [],
            "bytes": self._disk.size if self._disk else 0,
            "counters": dict(self.counters),
            "outboxes": {name: len(outbox) for name, outbox in self.outboxes.items()},
        }

    def _warnings(self) -> Iterator[str]:
        yield from self.outboxes.warnings()
        if count := self.counters["unprotected"]:
            yield f"{count:,} messages were acknowledged while the disk failed"
        if self._safety.has_given_up and self._safety.is_awaited:
            yield "acknowledgements are held back until the disk works (on_failure: hold)"

    def _on_table_changed(self, station: object) -> None:
        if station is None and self.outboxes and self._agenda.is_served and self._naming is None:
            self._naming = asyncio.get_running_loop().call_later(_NAMES_SETTLE, self._note_followed)

    def _note_followed(self) -> None:
        if self._naming is not None:
            self._naming.cancel()
            self._naming = None
        for name, outbox in self.outboxes.items() if self.memory.is_complete else ():
            outbox.follower.note_names(self.memory, f"followed/{name}")

    def _may_have_file(self) -> bool:
        try:
            (self.folder / "kom.db").stat()
        except OSError as error:
            return not isinstance(error, FileNotFoundError | NotADirectoryError)
        return True

    def _outbox_bytes(self) -> int:
        return sum(outbox.bytes_on_disk for outbox in self.outboxes.values())

    async def _keep_committing(self) -> None:
        try:
            while not self._is_closing:
                await self._agenda.work.wait()
                if self.error is not None:
                    await self._pause(RETRY_AFTER if self._safety.has_given_up else _RETRY_SOON)
                else:
                    await self._pause(self.config.commit_interval)
                    if self._agenda.can_wait and self._safety.is_awaited:
                        await self._pause(self.config.commit_interval)
                if await self._commit() and not self._is_closing:
                    await asyncio.sleep(self.config.commit_gap)
            await self._commit()
        finally:
            self._agenda.is_served = False
            self._release(self._agenda.waiting)

    async def _pause(self, seconds: float) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._agenda.urgent.wait(), seconds)

    async def _commit(self, *, is_first: bool = False) -> bool:
        """Whether the disk was touched."""
        is_due = self.is_dirty or is_first
        waiting = self._agenda.begin_commit()
        if waiting or self._is_closing:
            is_due = is_due or any(outbox.has_unwritten for outbox in self.outboxes.values())
        if is_due:
            await self._write(waiting, is_first)
        self._release(waiting)
        return is_due

    async def _write(self, waiting: list[Callable[[], object]], is_first: bool) -> None:
        from kom.store.database import PATIENCE, StoreRefused
        from kom.store.disk import Disk, DiskError
        from kom.store.upkeep import start_upkeep

        disk = self._disk = self._disk or Disk(self.folder)
        self._upkeep = self._upkeep or start_upkeep(disk, self.in_thread, self._agenda)
        parts = list(self._parts)
        stall = asyncio.get_running_loop().call_later(STALLED_AFTER, self._on_stall, waiting)
        batches: list[tuple[Part, Any]] = []
        try:
            await self._load(disk, parts, PATIENCE_AT_START if is_first else PATIENCE)
            if not self._has_surveyed:
                parts += await self._survey(disk)
                await self._load(disk, parts, PATIENCE_AT_START)  # the survey may have met damage
            self._agenda.wants_all = (
                bool(waiting) or self._is_closing or self._safety.needs_outboxes
            )
            batches = [(part, part.take()) for part in parts]
            self._safety.on_taken()
            outcomes = await self.in_thread(lambda: disk.write(batches))
        except (StoreRefused, DiskError) as error:
            if is_first and isinstance(error, StoreRefused):
                raise
            for part, batch in batches:
                part.put_back(batch)
            self._notice_lost_file(disk)
            self._fail(str(error))
            self.touch()
        else:
            for (part, batch), outcome in zip(batches, outcomes, strict=True):
                part.written(batch, outcome)
            self.counters["commits"] += 1
            if self.error is not None:
                log.info("%s can be written again", self.folder)
            self.error = None
            self._safety.on_stored()
        finally:
            stall.cancel()

    async def _load(self, disk: "Disk", parts: list[Part], patience: float) -> None:
        from kom.store.disk import DiskError

        try:
            found = await self.in_thread(lambda: disk.prepare(parts, patience))
        except DiskError:
            # Holds must stand whatever ails the disk.
            if not self.memory.is_complete:
                rows = await self.in_thread(disk.rescue)
                if rows is not None:
                    self.memory.loaded(rows)
            if not self._notice_lost_file(disk):
                raise
            found = await self.in_thread(lambda: disk.prepare(parts, patience))
        for part, loaded in found:
            part.loaded(loaded)

    async def _survey(self, disk: "Disk") -> list[Part]:
        """Find the outboxes that no line has asked for."""
        names = await self.in_thread(lambda: disk.read(outbox_names))
        self._has_surveyed = names is not None
        return [self._outbox(name) for name in names or () if name not in self.outboxes]

    def _notice_lost_file(self, disk: "Disk") -> bool:
        """Whether one has been set aside since the last look. Its successor needs all state."""
        known, self._files_lost = self._files_lost, len(disk.set_aside)
        if self._files_lost > known:
            self.memory.file_lost()
            self.touch()
        return self._files_lost > known

    def _on_stall(self, waiting: list[Callable[[], object]]) -> None:
        self._fail(f"a commit to {self.folder} has taken more than {STALLED_AFTER:g} s")
        self._release(waiting)
        self._safety.on_failure(has_lasted=True)

    def _fail(self, cause: str) -> None:
        self._safety.on_failure(has_lasted=False)
        self.counters["failures"] += 1
        if cause != self.error:
            log.error("%s; samples wait in memory", cause)
        self.error = cause
        self._release(self._agenda.waiting)

    def _release(self, callbacks: list[Callable[[], object]]) -> None:
        due = callbacks.copy()
        callbacks.clear()
        for callback in due:
            callback()
