"""Where the parts announce work and ask for a commit, and the store says how it went."""

import asyncio
from collections import Counter
from collections.abc import Callable

from kom.config.model import StoreConfig


class Agenda:
    def __init__(self, config: StoreConfig) -> None:
        self.config = config
        self.counters: Counter[str] = Counter(commits=0, failures=0)
        self.accepted = 0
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
        self.is_dirty = False
        self.work.clear()
        self.urgent.clear()
        return waiting
