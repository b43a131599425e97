"""Telling when samples are safe from a power cut: on disk, or with every uplink's peer."""

import asyncio
from collections import deque
from collections.abc import Callable, Collection
from typing import NamedTuple, Protocol

from kom.store.agenda import Agenda

TROUBLE_BORNE = 10.0
"""Seconds of a failing disk for which nothing is acknowledged without its commit."""
_UPLINK_PATIENCE = 0.02


class Queue(Protocol):
    last_id: int

    def is_safe_up_to(self, last_id: int) -> bool: ...


class _Waiter(NamedTuple):
    callback: Callable[[], object]
    archived: int
    queued: list[tuple[Queue, int]]
    messages: int


class Safety:
    def __init__(self, agenda: Agenda, queues: Collection[Queue]) -> None:
        self._agenda, self._queues = agenda, queues
        self._waiting: deque[_Waiter] = deque()
        self._taken = self._stored = 0
        """Archive samples that a commit has taken, and that one has stored."""
        self._trouble: asyncio.TimerHandle | None = None
        self._patience: asyncio.TimerHandle | None = None
        self.has_given_up = False

    @property
    def is_awaited(self) -> bool:
        return bool(self._waiting)

    @property
    def is_hopeless(self) -> bool:
        return self.has_given_up and self._agenda.config.on_failure == "live"

    @property
    def needs_outboxes(self) -> bool:
        """Whether the next commit must hold their records: what is archived is delivered too."""
        return self.is_awaited or self._archived > self._stored

    @property
    def _archived(self) -> int:
        return self._agenda.accepted - self._agenda.queued

    def when_safe(self, callback: Callable[[], object], messages: int) -> None:
        queued = [(each, each.last_id) for each in self._queues]
        self._waiting.append(_Waiter(callback, self._archived, queued, messages))
        if self._archived > self._taken:
            self._agenda.touch()
        self.review()

    def hurry(self) -> None:
        """An uplink gets a moment to make the commit needless."""
        if self._archived > self._taken:
            self._agenda.commit_soon()
        elif self._waiting and self._patience is None:
            loop = asyncio.get_running_loop()
            self._patience = loop.call_later(_UPLINK_PATIENCE, self._insist, self._waiting[-1])

    def _insist(self, waiter: _Waiter) -> None:
        self._patience = None
        if not self._is_safe(waiter):
            self._agenda.commit_soon()

    def review(self) -> None:
        agenda, waiting = self._agenda, self._waiting
        while waiting and ((is_safe := self._is_safe(waiting[0])) or self.is_hopeless):
            waiter = waiting.popleft()
            if not is_safe:
                agenda.counters["unprotected"] += waiter.messages
            waiter.callback()

    def _is_safe(self, waiter: _Waiter) -> bool:
        return waiter.archived <= self._stored and all(
            queue.is_safe_up_to(last_id) for queue, last_id in waiter.queued
        )

    # The commit's side.

    def on_taken(self) -> None:
        self._taken = self._archived

    def on_stored(self) -> None:
        self._stored, self.has_given_up = self._taken, False
        if self._trouble is not None:
            self._trouble.cancel()
            self._trouble = None
        self.review()

    def on_failure(self, *, has_lasted: bool) -> None:
        if has_lasted:
            self._give_up()
        elif self._trouble is None:
            self._trouble = asyncio.get_running_loop().call_later(TROUBLE_BORNE, self._give_up)

    def _give_up(self) -> None:
        self.has_given_up = True
        self.review()
