"""Committing in groups, in one thread, so that the disk never holds up a line."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from kom.config.model import StoreConfig
from kom.store.parts import Memory, Part
from kom.store.receipts import Receipts
from kom.table import PointTable

if TYPE_CHECKING:
    from kom.store.archive import Archive
    from kom.store.disk import Disk
    from kom.store.outbox import Outbox

T = TypeVar("T")

RETRY_AFTER = 5.0
STALLED_AFTER = 10.0
"""A commit that takes longer counts as a failure, so that acknowledgements flow again."""

log = logging.getLogger("store")


class Store:
    """No file is made, and SQLite is not even imported, until something is to be kept."""

    def __init__(self, folder: Path, config: StoreConfig, table: PointTable) -> None:
        self.folder, self.config, self.table = folder, config, table
        self.counters: Counter[str] = Counter(commits=0, failures=0)
        self.accepted = 0
        """Rises with every sample taken, so that a line can tell whether a message fed one."""
        self.error: str | None = None
        self.memory = Memory(self)
        self.archive: Archive | None = None
        self.outboxes: dict[str, Outbox] = {}
        self.receipts: dict[str, Receipts] = {}
        """By line. Empty while nothing keeps samples."""
        self.is_dirty = False
        self._parts: list[Part] = [self.memory]
        self._disk: Disk | None = None
        self._thread = ThreadPoolExecutor(1, "store")
        self._waiting: list[Callable[[], object]] = []
        self._work, self._urgent = asyncio.Event(), asyncio.Event()
        self._committer: asyncio.Task[None] | None = None
        self._is_closing = False

    def add(self, part: Part) -> None:
        self._parts.append(part)
        self.touch()

    def outbox(self, name: str) -> "Outbox":
        """The same one for as long as the driver runs, also when a reload replaces its line."""
        if name not in self.outboxes:
            from kom.store.outbox import Outbox

            self.outboxes[name] = Outbox(self, name)
            self.add(self.outboxes[name])
        return self.outboxes[name]

    @property
    def is_in_use(self) -> bool:
        return self._disk is not None

    def adapt(self, line_names: Iterable[str]) -> None:
        """To the site as it now is."""
        if self.archive is None and any(point.config.archive for point in self.table):
            from kom.store.archive import Archive

            self.archive = Archive(self)
            self.add(self.archive)
        for name in line_names if self.archive is not None or self.outboxes else ():
            self.receipts_of(name)

    def receipts_of(self, line_name: str) -> Receipts:
        if line_name not in self.receipts:
            self.receipts[line_name] = Receipts(self, line_name)
            self.add(self.receipts[line_name])
        return self.receipts[line_name]

    async def start(self) -> None:
        """Raises StoreRefused. Any other trouble is reported, and the driver goes on."""
        if self.is_dirty or (self.folder / "kom.db").exists():
            await self._commit(may_refuse=True)
        self._committer = asyncio.create_task(self._keep_committing(), name="store")

    async def close(self) -> None:
        self._is_closing = True
        self._work.set()
        self._urgent.set()
        if self._committer is not None:
            await self._committer
        if self._disk is not None:
            await self.in_thread(self._disk.close)
        self._thread.shutdown(wait=False)

    def touch(self) -> None:
        """Something is to be committed within `commit_interval`."""
        self.is_dirty = True
        self._work.set()

    def when_committed(self, callback: Callable[[], object]) -> None:
        """Call back once all taken so far is on disk; or, when the disk fails, without that."""
        if self.error is not None or self._committer is None or self._committer.done():
            callback()
        else:
            self._waiting.append(callback)
            self._work.set()
            self._urgent.set()

    def commit_soon(self) -> None:
        """Without waiting for `commit_interval`."""
        self.when_committed(lambda: None)

    async def committed(self) -> bool:
        """Whether all taken so far is on disk."""
        done = asyncio.Event()
        self.when_committed(done.set)
        await done.wait()
        return self.error is None

    async def in_thread(self, call: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, call)

    async def read(self, query: Callable[["Disk"], T]) -> T | None:
        """Between two commits. None if the disk cannot be read."""
        disk = self._disk
        return None if disk is None else await self.in_thread(lambda: disk.read(query))

    def describe(self) -> dict[str, Any]:
        return {
            "open": self._disk is not None and self._disk.is_open,
            "error": self.error,
            "set_aside": list(map(str, self._disk.set_aside)) if self._disk else [],
            "bytes": self._disk.size if self._disk else 0,
            "counters": dict(self.counters),
            "outboxes": {name: len(outbox) for name, outbox in self.outboxes.items()},
        }

    async def _keep_committing(self) -> None:
        while not self._is_closing:
            await self._work.wait()
            with suppress(TimeoutError):
                pause = self.config.commit_interval if self.error is None else RETRY_AFTER
                await asyncio.wait_for(self._urgent.wait(), pause)
            if await self._commit() and not self._is_closing:
                await asyncio.sleep(self.config.commit_gap)
        await self._commit()

    async def _commit(self, *, may_refuse: bool = False) -> bool:
        """Whether the disk was touched."""
        waiting, self._waiting = self._waiting, []
        self._work.clear()
        self._urgent.clear()
        is_due, self.is_dirty = self.is_dirty or may_refuse, False
        if is_due:
            await self._write(waiting, may_refuse)
        self._release(waiting)
        return is_due

    async def _write(self, waiting: list[Callable[[], object]], may_refuse: bool) -> None:
        from kom.store.database import StoreRefused
        from kom.store.disk import Disk, DiskError

        disk = self._disk = self._disk or Disk(self.folder)
        parts = list(self._parts)
        stall = asyncio.get_running_loop().call_later(STALLED_AFTER, self._on_stall, waiting)
        batches: list[tuple[Part, Any]] = []
        try:
            for part, found in await self.in_thread(lambda: disk.prepare(parts)):
                part.loaded(found)
            batches = [(part, part.take()) for part in parts]
            outcomes = await self.in_thread(lambda: disk.write(batches))
        except (StoreRefused, DiskError) as error:
            if may_refuse and isinstance(error, StoreRefused):
                raise
            for part, batch in batches:
                part.put_back(batch)
            self._fail(str(error))
            self.touch()
        else:
            for (part, batch), outcome in zip(batches, outcomes, strict=True):
                part.written(batch, outcome)
            self.counters["commits"] += 1
            if self.error is not None:
                log.info("%s can be written again", self.folder)
            self.error = None
        finally:
            stall.cancel()

    def _on_stall(self, waiting: list[Callable[[], object]]) -> None:
        self._fail(f"a commit to {self.folder} has taken more than {STALLED_AFTER:g} s")
        self._release(waiting)

    def _fail(self, cause: str) -> None:
        self.counters["failures"] += 1
        if cause != self.error:
            log.error("%s; live values go on, and samples wait in memory", cause)
        self.error = cause
        self._release(self._waiting)

    def _release(self, callbacks: list[Callable[[], object]]) -> None:
        due = callbacks.copy()
        callbacks.clear()
        for callback in due:
            callback()
