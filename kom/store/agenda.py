"""Where the parts announce work and ask for a commit, and the store says how it went."""

import asyncio
from collections import Counter
from collections.abc import Callable

from kom.config.model import StoreConfig


class Agenda:
    def __init__(self, config: StoreConfig) -> None:
        self.config = config
        self.counters: Counter[str] = Counter(commits=0, failures=0, unprotected=0)
        self.accepted = 0
        self.queued = 0
        """The outboxes' share of `accepted`."""
        self.is_owed = False
        """Whether the samples being taken must be stored before their message is acknowledged."""
        self.wants_all = False
        """Whether this commit must take even the records that an uplink is about to deliver."""
        self.on_delivery: Callable[[], None] = lambda: None
        self._covered = 0
        """Rises to `accepted` with samples that a commit has taken, or that their source keeps."""
        self._has_state = False
        self.error: str | None = None
        self.is_dirty = False
        self.is_served = False
        """Whether there is a task that commits."""
        self.waiting: list[Callable[[], object]] = []
        self.work, self.urgent = asyncio.Event(), asyncio.Event()

    def touch(self) -> None:
        """Something is to be committed within `commit_interval`."""
        self.is_dirty = True
        self.work.set()

    def touch_state(self) -> None:
        self._has_state = True
        self.touch()

    def cover(self, samples: int) -> None:
        self._covered += samples

    @property
    def can_wait(self) -> bool:
        """Whether a power cut would lose nothing, since nothing new has been acknowledged."""
        return self._covered >= self.accepted and not self._has_state

    def hurry(self) -> None:
        self.work.set()
        self.urgent.set()

    def when_committed(self, callback: Callable[[], object]) -> None:
        if self.error is not None or not self.is_served:
            callback()
        else:
            self.waiting.append(callback)
            self.hurry()

    def commit_soon(self) -> None:
        self.when_committed(lambda: None)

    def begin_commit(self) -> list[Callable[[], object]]:
        """Hand over those who wait for it."""
        waiting, self.waiting = self.waiting, []
        self.is_dirty = self._has_state = False
        self._covered = self.accepted
        self.work.clear()
        self.urgent.clear()
        return waiting
