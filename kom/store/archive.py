"""Keeping the changes and the state of the points that have `archive: true`."""

import asyncio
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from kom import times
from kom.config.model import Mode
from kom.points import Origin, PastSample, Point
from kom.stations import Station
from kom.store.agenda import Agenda
from kom.store.database import OpenFile
from kom.store.ledger import Cause, Event, Ledger
from kom.store.parts import Part
from kom.store.retention import MARK_EVERY, Retention
from kom.store.samples import stored
from kom.table import PointTable

__all__ = ["MARK_EVERY", "Archive", "Leftovers"]

ALIVE_EVERY = 300.0
"""Seconds between notes that KOM still vouches for its values. They date the gap of a crash."""
CRASHED = "KOM ended unexpectedly"
STOPPED = "KOM has been stopped"
DROPPED = "samples were dropped: too many were waiting for the disk"
DAMAGED = "samples were lost with a damaged file"
SIMULATED = "the station is simulated"
NOT_ARCHIVED = "the point is not archived"
_TEXT_PER_ROW = 100
"""So many characters weigh as much as a row, in what may wait in memory."""
_OWN_ORIGINS = Origin.START, Origin.COMMANDED


class _Run(NamedTuple):
    """Events, and then flattened rows of changes from one valid value to another."""

    events: list[Event]
    changes: list[Any]
    may_be_known: bool = False


class _Batch(NamedTuple):
    runs: list[_Run]
    load: int
    is_alive_due: bool
    lost: list[tuple[str, str]]
    """Points that were valid when their file was lost."""


class Archive(Part):
    def __init__(
        self, agenda: Agenda, table: PointTable, outbox_bytes: Callable[[], int] | None = None
    ) -> None:
        """`outbox_bytes` is not asked: the archive measures its own pages."""
        self._agenda, self._table = agenda, table
        self._runs: list[_Run] = []
        self._events: list[Event] = []
        self._changes: list[Any] = []
        self._load = 0
        self._steady: dict[Point, tuple[str, str]] = {}
        """Points whose last sample was valid, so that the next one is certainly new."""
        self._owed = dict.fromkeys(point for point in table if point.config.archive and point.valid)
        """Points whose present state the archive may lack."""
        self._transient: dict[Point, int] = {}
        self._past_ends: dict[Point, int] = {}
        self._lost: list[tuple[str, str]] = []
        self._revised_at: int | None = None
        self._heartbeat: asyncio.TimerHandle | None = None
        self._is_alive_due = False
        self._committed_at = times.now()
        self._file: int | None = None
        self._interruption: str | None = CRASHED
        """Why the values that the file leaves valid have to be ended."""
        table.watch(lambda point: point.config.archive, self._on_change, self._on_past)
        table.on_station_changed.append(self._on_station_changed)
        self._state_owed()

    def close(self) -> None:
        """Before the last commit."""
        self._settle()
        for point in list(self._steady):
            self._begin_gap(point, times.now(), STOPPED)
        self._owed.clear()
        if self._heartbeat is not None:
            self._heartbeat.cancel()

    # What the table tells.

    def _on_change(self, point: Point) -> None:
        key = self._steady.get(point)
        if key and type(point.value) is float and point.shortcut and not self._table.is_transient:
            agenda = self._agenda
            # The hot path: `_has_room`, where there is nothing to do but count.
            if agenda.is_dirty and self._load + 1 < agenda.config.max_pending // 4:
                self._load += 1
                agenda.accepted += 1
            elif not self._has_room(None):
                self._drop(point)
                return
            self._changes += (key, point.time, point.value, None)
        elif point.reason is not None or point.station.mode is Mode.SIMULATED:
            self._begin_gap(point, point.time, point.reason or SIMULATED)
        elif self._table.is_transient:
            # A reload gives a local point its written value back as a change of status.
            if not self._table.is_status or point.config.is_local:
                self._transient[point] = times.now()
                self._agenda.touch()
        elif key is None:
            is_replay = point.origin is Origin.RETAINED
            self._add_value(point, Cause.REPLAY if is_replay else Cause.READING)
        elif self._has_room(value := stored(point.value)):
            self._changes += (key, point.time, value, None)
        else:
            self._drop(point)

    def _on_past(self, sample: PastSample) -> None:
        point, value, reason, stamp = sample
        value = stored(value) if reason is None else None
        if self._has_room(value):
            self._add(Event(Cause.PAST, _key(point), stamp, value, reason, stamp))
            if reason is None and not point.valid:
                self._past_ends[point] = max(stamp, self._past_ends.get(point, 0))

    def _on_station_changed(self, station: Station | None) -> None:
        if station is None and self._steady:  # a point that loses its tap says nothing
            self._revised_at = times.now()
            self._agenda.touch()

    def _on_heartbeat(self) -> None:
        self._heartbeat = None
        if self._steady:
            self._is_alive_due = True
            self._agenda.touch()

    # What waits for the commit.

    def _add_value(self, point: Point, cause: Cause) -> None:
        value, now = stored(point.value), times.now()
        if not self._has_room(value):
            self._drop(point)
            return
        key = self._steady[point] = _key(point)
        stamp = now if point.origin in _OWN_ORIGINS else point.time
        self._add(Event(cause, key, stamp, value, None, now))

    def _begin_gap(self, point: Point, stamp: int, reason: str) -> None:
        """It needs no room, as there is one at most for each value that was taken."""
        if key := self._steady.pop(point, None):
            self._agenda.accepted += 1
            self._agenda.touch()
            self._add(Event(Cause.GAP, key, stamp, None, reason, stamp))

    def _drop(self, point: Point) -> None:
        self._begin_gap(point, point.time, DROPPED)
        self._owed[point] = None

    def _add(self, event: Event) -> None:
        if self._changes:
            self._close_run()
        self._events.append(event)

    def _has_room(self, value: Any) -> bool:
        agenda = self._agenda
        # A broker's window bounds the samples whose messages wait for their acknowledgement.
        if self._load >= agenda.config.max_pending * (2 if agenda.is_owed else 1):
            agenda.counters["archive_dropped"] += 1
            return False
        if not agenda.is_dirty:
            agenda.touch()
        weight = 1 + (len(value) // _TEXT_PER_ROW if isinstance(value, str | bytes) else 0)
        self._load += weight
        agenda.accepted += 1
        if self._load >= agenda.config.max_pending // 4 > self._load - weight:
            agenda.commit_soon()
        return True

    def _close_run(self) -> None:
        if self._events or self._changes:
            self._runs.append(_Run(self._events, self._changes))
            self._events, self._changes = [], []

    def _shows_value(self, point: Point) -> bool:
        return point.valid and point.config.archive and point.station.mode is not Mode.SIMULATED

    def _state_owed(self) -> None:
        owed, self._owed = self._owed, {}
        for point in filter(self._shows_value, owed):
            self._add_state(point, Cause.STATE, times.now())

    def _add_state(self, point: Point, cause: Cause, now: int) -> None:
        key = self._steady[point] = _key(point)
        self._add(Event(cause, key, point.time, stored(point.value), None, now))

    def _settle(self) -> None:
        """What matters only as it stands at a commit."""
        if (stamp := self._revised_at) is not None:
            self._revised_at = None
            for point in [point for point in self._steady if not point.config.archive]:
                self._begin_gap(point, stamp, NOT_ARCHIVED)
        for point in filter(self._shows_value, self._transient):
            cause = Cause.STATE if point.origin in _OWN_ORIGINS else Cause.TRANSIENT
            self._add_state(point, cause, self._transient[point])
        for point, stamp in self._past_ends.items():
            if not point.valid:
                self._add(Event(Cause.PAST_END, _key(point), stamp, None, point.reason, stamp))
        self._transient, self._past_ends = {}, {}

    # The commit.

    def load(self, disk: OpenFile) -> int:
        self._ledger, self._retention = Ledger(disk), Retention(disk)
        return Path(disk.sql.execute("PRAGMA database_list").fetchone()[2]).stat().st_ino

    def loaded(self, found: int) -> None:
        if self._file not in (None, found):
            self._interruption = self._interruption or DAMAGED
            self._lost = list(self._steady.values())
            self._owed |= dict.fromkeys(self._steady)
        self._file = found

    def take(self) -> _Batch:
        if self._agenda.error is None:  # or each try would add to what waits
            self._state_owed()
            self._settle()
        self._close_run()
        batch = _Batch(self._runs, self._load, self._is_alive_due, self._lost)
        self._runs, self._load, self._is_alive_due = [], 0, False
        return batch

    def put_back(self, batch: _Batch) -> None:
        # A commit that reports failure may still have reached the disk.
        self._runs[:0] = [run._replace(may_be_known=True) for run in batch.runs]
        self._load += batch.load

    def write(self, disk: OpenFile, batch: _Batch) -> tuple[int, int]:
        if disk is not self._ledger.disk:  # salvaged since `load`
            found = self.load(disk)
            self._file = found if self._interruption else self._file
        ledger = self._ledger
        self._retention.begin()
        if self._interruption is not None:
            ledger.close_all(self._interruption)
            ledger.add_gaps(batch.lost, self._committed_at, DAMAGED)
        for events, changes, may_be_known in batch.runs:
            if events:
                ledger.add_events(events, may_be_known=may_be_known)
            if changes:
                ledger.add_changes(changes, may_be_known=may_be_known)
        if batch.is_alive_due:
            ledger.note_alive()
            if not batch.runs:  # a quiet site writes this one page, and no mark
                return ledger.finish(), 0
        return ledger.finish(), self._retention.prune(self._agenda.config)

    def written(self, batch: object, outcome: tuple[int, int]) -> None:
        agenda = self._agenda
        agenda.counters["archived"] += outcome[0]
        agenda.counters["archive_expired"] += outcome[1]
        self._interruption, self._lost, self._committed_at = None, [], times.now()
        if agenda.error is not None:  # `take` has left the state for later
            agenda.touch()
            agenda.hurry()
        if self._heartbeat is None and self._steady:
            self._heartbeat = asyncio.get_running_loop().call_later(ALIVE_EVERY, self._on_heartbeat)


class Leftovers(Part):
    """Where no point is archived: it ends the values that an earlier run has left valid."""

    def __init__(self, is_needed: Callable[[], bool]) -> None:
        self._is_needed = is_needed
        self._is_done = False
        self._ledger: Ledger | None = None

    def load(self, disk: OpenFile) -> None:
        """Not within the commit, which a damaged page would fail."""
        self._ledger = None if self._is_done else Ledger(disk)

    def loaded(self, found: None) -> None:
        """`load` keeps what it needs."""

    def take(self) -> bool:
        return not self._is_done and self._is_needed()

    def put_back(self, batch: bool) -> None:
        """`take` says the same again."""

    def write(self, disk: OpenFile, batch: bool) -> None:
        if batch:
            ledger = self._ledger if self._ledger and self._ledger.disk is disk else Ledger(disk)
            ledger.close_all(CRASHED)
            ledger.finish()

    def written(self, batch: bool, outcome: None) -> None:
        self._is_done, self._ledger = True, None


def _key(point: Point) -> tuple[str, str]:
    return point.name, point.config.type
