"""What an uplink still has to deliver, in order.

The newest records are in memory too. While the uplink delivers, only those that linger reach the
disk, so a healthy uplink costs almost no flash writes.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from itertools import islice, repeat
from typing import Any, NamedTuple

from kom import times
from kom.keeping import Record as Record
from kom.keeping import TransientRecord
from kom.points import Point, Tap
from kom.store.agenda import Agenda
from kom.store.database import OpenFile, insert_rows
from kom.store.follower import Follower
from kom.store.parts import Part
from kom.store.samples import restored, stored
from kom.table import PointTable, Selector
from kom.values import PointType

KEPT_IN_MEMORY = 2000
MOST_TEXT = 8 * 2**20
"""Characters of text, and elements of arrays, in memory."""
_LISTED = 10
_ROW_BYTES = 48
_SIZE = f"coalesce(sum({_ROW_BYTES} + coalesce(length(reason), 0)"
_SIZE += " + CASE WHEN typeof(value) IN ('text', 'blob') THEN length(value) ELSE 0 END), 0)"
_RANGE = "FROM outbox WHERE uplink = ? AND id BETWEEN ? AND ?"
_LAST_ID = 2**63 - 1

_new = tuple.__new__
log = logging.getLogger("store")


Reader = Callable[[Callable[[OpenFile], list[Record]]], Awaitable[list[Record] | None]]
"""Runs a query between two commits. None if the disk cannot be read."""


class _Batch(NamedTuple):
    records: list[Record]
    confirmed: list[tuple[int, int]]
    written_before: int


class Outbox(Part):
    def __init__(self, name: str, agenda: Agenda, table: PointTable, read: Reader) -> None:
        self._name, self._agenda, self._table, self._read = name, agenda, table, read
        self._is_announced = False
        """Whether `_announce` is due again in this turn of the loop anyway."""
        self.max_size = 64 * 2**20
        self.last_id = 0
        self.added = asyncio.Event()
        self.bytes_on_disk = 0
        self._rows_on_disk = 0
        self._recent: dict[int, Record] = {}
        self._written_up_to = 0
        self._disk_only_up_to = 0
        self._confirmed: list[tuple[int, int]] = []
        self._being_deleted: list[tuple[int, int]] = []
        self._first = 1
        """No record in memory has a lower id."""
        self._stored_up_to = self._safe_up_to = 0
        self._is_flowing = self._is_overdue = False
        self._review: asyncio.TimerHandle | None = None
        self.marks_history = True
        self.losses = 0
        self._restate_after: int | None = None
        """After a loss: the last record that must be delivered before the state follows."""
        self.follower = Follower(table, self)
        self.refused: deque[dict[str, str]] = deque(maxlen=_LISTED)
        """The latest records that were set aside."""
        self._text_since_count = 0
        self.is_loaded = False

    def __len__(self) -> int:
        return self._rows_on_disk + sum(number > self._stored_up_to for number in self._recent)

    def follow(self, selector: Selector | None, *, with_state: bool = False) -> None:
        self.follower.follow(selector, with_state)

    def restate(self) -> None:
        self.follower.restate()

    @property
    def is_flowing(self) -> bool:
        return self._is_flowing

    @is_flowing.setter
    def is_flowing(self, is_flowing: bool) -> None:
        was, self._is_flowing = self._is_flowing, is_flowing
        if is_flowing and not was:
            self.follower.restate_transients()
        elif was and not is_flowing and self.has_unwritten:
            self._agenda.touch()

    @property
    def has_unwritten(self) -> bool:
        return not self.is_safe_up_to(self.last_id)

    def is_safe_up_to(self, last_id: int) -> bool:
        """Whether each record up to there is on disk, delivered, or not meant to be kept."""
        number = max(self._safe_up_to, self._stored_up_to, self._first - 1)
        while number < last_id and type(self._recent.get(number + 1)) is not Record:
            number += 1
        self._safe_up_to = number
        return number >= last_id

    def add(
        self,
        name: str,
        point_type: PointType,
        time: int,
        value: Any,
        reason: str | None = None,
        is_past: bool = False,
        is_transient: bool = False,
    ) -> None:
        agenda, number = self._agenda, self.last_id + 1
        self.last_id = number
        fields = number, name, point_type, time, value if reason is None else None, reason, is_past
        self._recent[number] = _new(TransientRecord if is_transient else Record, fields)
        agenda.accepted += 1
        agenda.queued += 1
        self._announce()
        if is_past and not self.marks_history:
            self.follower.note_unmarked_history(name)
        if type(value) in (str, list):
            self._text_since_count += len(value)
            if self._text_since_count > MOST_TEXT // 4:
                self._limit_text()

    def quick_tap(self, plain: dict[Point, str], otherwise: Tap) -> Tap:
        """`add` for the next number of a point in `plain`: a measured hot path, hence no calls."""
        agenda, table, name_of = self._agenda, self._table, plain.get

        def tap(point: Point) -> None:
            name = name_of(point)
            if name is None or point.reason is not None or table.is_transient:
                otherwise(point)
                return
            number = self.last_id = self.last_id + 1
            fields = number, name, point.config.type, point.time, point.value, None, False
            self._recent[number] = _new(Record, fields)
            agenda.accepted += 1
            agenda.queued += 1
            if not (self._is_announced and number & 63):
                self._announce()
                if not self._is_announced:
                    self._is_announced = True
                    asyncio.get_running_loop().call_soon(self._end_turn)

        return tap

    def _end_turn(self) -> None:
        self._is_announced = False
        self._announce()

    def _announce(self) -> None:
        if self._is_flowing:
            if self._review is None:
                self._plan_review()
        elif not self._agenda.is_dirty and self.last_id > self._written_up_to:
            self._agenda.touch()
        if not self.last_id & 63:
            self._limit_count()
        self.added.set()

    def set_aside(self, record: Record, cause: str) -> None:
        self.confirm(record.id, record.id)
        self._agenda.counters["outbox_set_aside"] += 1
        self.follower.note_refusal(record.name)
        self.refused.append(
            {"name": record.name, "time": times.to_iso(record.time), "cause": cause}
        )
        subject = {"subject": record.name}
        log.warning(
            "%s has set a sample of %s aside: %s", self._name, record.name, cause, extra=subject
        )

    def _plan_review(self) -> None:
        interval = self._agenda.config.commit_interval
        self._review = asyncio.get_running_loop().call_later(interval, self._look, self.last_id)

    def _look(self, last_id_then: int) -> None:
        """What has lingered for a whole interval goes to the disk."""
        self._review = None
        if not self.is_safe_up_to(last_id_then):
            self._is_overdue = True
            self._agenda.touch()
            self._agenda.commit_soon()
        if self._is_flowing and self.has_unwritten:
            self._plan_review()

    def _limit_count(self) -> None:
        most = self._agenda.config.max_pending
        if min(len(self._recent), self.last_id - self._written_up_to) >= most // 4:
            self._agenda.commit_soon()
        if len(self._recent) > most + KEPT_IN_MEMORY:
            self._evict(len(self._recent) // 10)

    def _limit_text(self) -> None:
        """What is not on disk yet goes only when the disk has failed."""
        self._text_since_count = 0
        self._agenda.commit_soon()
        records = self._recent.values()
        sizes = [len(each.value) if type(each.value) in (str, list) else 0 for each in records]
        excess, count = sum(sizes) - MOST_TEXT, 0
        for number, size in zip(self._recent, sizes, strict=True):
            if excess <= 0 or (number > self._written_up_to and self._agenda.error is None):
                break
            excess, count = excess - size, count + 1
        self._evict(count)

    async def read(self, after: int, limit: int, up_to: int | None = None) -> list[Record] | None:
        """The next unconfirmed records. None while older ones lie on a disk that cannot be read."""
        up_to = _LAST_ID if up_to is None else up_to
        while after < (end := min(self._disk_only_up_to, up_to)):
            gone = [*self._confirmed, *self._being_deleted]
            found = await self._read(partial(self._select, after, end, limit))
            if found is None:
                return None
            after = found[-1].id if found else end
            if fresh := [r for r in found if not any(a <= r.id <= b for a, b in gone)]:
                return fresh
        numbers = range(max(after + 1, self._first), min(up_to, self.last_id) + 1)
        return list(islice(filter(None, map(self._recent.get, numbers)), limit))

    def confirm(self, first: int, last: int) -> None:
        """The peer has everything with an id in this range."""
        last = min(last, self.last_id)
        deque(map(self._recent.pop, range(max(first, self._first), last + 1), repeat(None)), 0)
        if first <= self._first:
            self._first = max(self._first, last + 1)
        self._skip_gone()
        may_have_rows = self._rows_on_disk or self._stored_up_to != self._written_up_to
        if first <= self._written_up_to and may_have_rows:
            if self._confirmed and self._confirmed[-1][1] + 1 == first:
                first = self._confirmed.pop()[0]
            self._confirmed.append((first, min(last, self._written_up_to)))
            self._agenda.touch()
        self._agenda.on_delivery()
        if self._restate_after is not None and last >= self._restate_after:
            self._restate_after = None
            self.restate()

    def _note_loss(self, count: int) -> None:
        """A point's last change may be among them."""
        self._agenda.counters["outbox_dropped"] += count
        self.losses += 1
        if self.follower.keeps_state:
            self._restate_after = self.last_id

    def _skip_gone(self) -> None:
        while self._first <= self.last_id and self._first not in self._recent:
            self._first += 1

    def _evict(self, count: int) -> None:
        for number in list(islice(self._recent, count)):
            del self._recent[number]
            if number <= self._written_up_to:
                self._disk_only_up_to = max(self._disk_only_up_to, number)
            else:
                self._note_loss(1)
        self._skip_gone()

    # The store's side.

    def load(self, disk: OpenFile) -> int:
        self._rows_on_disk, self.bytes_on_disk, last = disk.sql.execute(
            f"SELECT count(*), {_SIZE}, coalesce(max(id), 0) {_RANGE}", (self._name, 0, _LAST_ID)
        ).fetchone()
        return int(last)

    def loaded(self, found: int) -> None:
        if not self.is_loaded and found:
            # Whatever was taken before the file could be opened comes after what it holds.
            self._first = found + self.last_id + 1
            records = [r._replace(id=found + self.last_id + r.id) for r in self._recent.values()]
            self._recent = {record.id: record for record in records}
            self._written_up_to = self._stored_up_to = self._disk_only_up_to = found
            self.last_id = found + 2 * self.last_id
        elif found < self._written_up_to:  # a new file, or a commit that failed
            self._written_up_to = max(found, self._disk_only_up_to)
            self._stored_up_to = min(self._stored_up_to, self._written_up_to)
        self.is_loaded = True
        self.added.set()

    def take(self) -> _Batch:
        before, records = self._written_up_to, []
        if self._agenda.wants_all or self._is_overdue or not self._is_flowing:
            records = [r for r in self._recent.values() if r.id > before and type(r) is Record]
            self._written_up_to, self._is_overdue = self.last_id, False
        batch = _Batch(records, self._confirmed, before)
        self._being_deleted, self._confirmed = self._confirmed, []
        return batch

    def put_back(self, batch: _Batch) -> None:
        self._confirmed[:0], self._being_deleted = batch.confirmed, []
        self._written_up_to, self._is_overdue = batch.written_before, bool(batch.records)

    def write(self, disk: OpenFile, batch: _Batch) -> tuple[int, int]:
        if records := batch.records:
            flat: list[Any] = []
            numbers = disk.ids.of([(record.name, record.type) for record in records])
            for record, point in zip(records, numbers, strict=True):
                flat += (self._name, record.id, point, record.time, stored(record.value))
                flat += (record.reason, record.is_past)
            # A commit that reported failure may have stored them all the same.
            self._account(disk, records[0].id, records[-1].id, -1)
            insert_rows(disk.sql, "INSERT OR IGNORE INTO outbox VALUES {}", 7, flat)
            self._account(disk, records[0].id, records[-1].id, +1)
        for first, last in batch.confirmed:
            self._delete(disk, first, last)
        dropped = dropped_up_to = 0
        while self.bytes_on_disk > self.max_size and self._rows_on_disk > 0:
            (dropped_up_to,) = disk.sql.execute(
                "SELECT max(id) FROM (SELECT id FROM outbox WHERE uplink = ? ORDER BY id LIMIT ?)",
                (self._name, self._rows_on_disk // 100 + 1),
            ).fetchone()
            if dropped_up_to is None:
                self._rows_on_disk = self.bytes_on_disk = dropped_up_to = 0
            dropped += self._delete(disk, 0, dropped_up_to)
        return dropped, dropped_up_to

    def written(self, batch: _Batch, outcome: tuple[int, int]) -> None:
        dropped, dropped_up_to = outcome
        self._being_deleted, self._stored_up_to = [], self._written_up_to
        if dropped:
            self._note_loss(dropped)
            log.warning("the outbox of %s is full: dropping its oldest samples", self._name)
            self._evict(sum(number <= dropped_up_to for number in self._recent))
        on_disk = sum(number <= self._written_up_to for number in self._recent)
        self._evict(max(on_disk - KEPT_IN_MEMORY, 0))

    def _delete(self, disk: OpenFile, first: int, last: int) -> int:
        self._account(disk, first, last, -1)
        return disk.sql.execute(f"DELETE {_RANGE}", (self._name, first, last)).rowcount

    def _account(self, disk: OpenFile, first: int, last: int, sign: int) -> None:
        query = f"SELECT count(*), {_SIZE} {_RANGE}"
        rows, size = disk.sql.execute(query, (self._name, first, last)).fetchone()
        self._rows_on_disk += sign * rows
        self.bytes_on_disk += sign * size

    def _select(self, after: int, end: int, limit: int, disk: OpenFile) -> list[Record]:
        rows = disk.sql.execute(
            "SELECT outbox.id, name, type, time, value, reason, is_past FROM outbox"
            " JOIN points ON points.id = point"
            " WHERE uplink = ? AND outbox.id > ? AND outbox.id <= ? ORDER BY outbox.id LIMIT ?",
            (self._name, after, end, limit),
        )
        return [
            Record(number, name, PointType(kind), time, restored(kind, value), reason, bool(past))
            for number, name, kind, time, value, reason, past in rows
        ]
