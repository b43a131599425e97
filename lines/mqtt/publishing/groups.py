"""`group_by: station`: a run of one station's records becomes one record with its whole state."""

from collections.abc import Awaitable, Callable
from itertools import takewhile
from typing import NamedTuple

import orjson

from kom.errors import REMOVED
from kom.keeping import KeptOutbox, Record
from kom.store.follower import NOT_FORWARDED
from lines.mqtt.publishing.messages import FAREWELLS, Fields, Messages
from lines.mqtt.sender import NOT_SENT, UNENCODABLE

_BATCH = 2000
_MOST_POINTS_AHEAD = 50_000
_BULKY = 256
"""Bytes of a value from which it is left out of a message that the broker has refused."""


class _Group(NamedTuple):
    first_id: int
    record: Record
    """Has the id of the run's last record, and the station's name."""
    points: dict[str, Fields] | None
    """None for a record that goes as it is."""


class Groups:
    """Stands between the outbox and the sender. A group stays as it is until it is delivered."""

    def __init__(
        self,
        outbox: KeptOutbox,
        next_records: Callable[[int, int], Awaitable[list[Record]]],
        messages: Callable[[], Messages],
        set_aside: Callable[[Record, str], None],
    ) -> None:
        self._outbox, self._next_records = outbox, next_records
        self._messages, self._set_aside = messages, set_aside
        self.added = outbox.added
        self._stations: dict[str, dict[str, Fields]] = {}
        self._losses = outbox.losses
        self._pending: dict[int, _Group] = {}

    async def read(self, after: int) -> list[Record]:
        ahead = sum(len(group.points or ()) for group in self._pending.values())
        last = next(reversed(self._pending), 0)
        is_due = after >= last and ahead <= _MOST_POINTS_AHEAD
        records = await self._next_records(last, _BATCH) if is_due else []
        if self._losses != self._outbox.losses:  # the values kept here may have been overtaken
            self._losses = self._outbox.losses
            self._stations.clear()
        start = 0
        while start < len(records) and ahead <= _MOST_POINTS_AHEAD:
            end = _end_of_run(records, start)
            group = self._pending[records[end - 1].id] = self._group(records[start:end])
            start, ahead = end, ahead + len(group.points or ())
        return [group.record for number, group in self._pending.items() if number > after]

    def outgoing(self, record: Record) -> tuple[str, bytes, bool]:
        points = self._pending[record.id].points
        if points is None:
            return self._messages().of_point(self._pending[record.id].record)
        if record.reason == NOT_SENT:
            bulky = {
                name for name, each in points.items() if len(orjson.dumps(each["value"])) > _BULKY
            }
            kept = points.items() if bulky else ()
            points = {name: _unsent(each) if name in bulky else each for name, each in kept}
        return self._messages().of_station(record, points)

    def confirm(self, first: int, last: int) -> None:
        for number in [each for each in takewhile(last.__ge__, self._pending) if each >= first]:
            self._outbox.confirm(self._pending.pop(number).first_id, number)

    def set_aside(self, record: Record, cause: str) -> None:
        self._set_aside(record, cause)
        self.confirm(record.id, record.id)

    def _group(self, run: list[Record]) -> _Group:
        head = run[0]
        if _is_farewell(head):
            return _Group(head.id, head, None)
        station = _station_of(head)
        state = {} if head.is_past else self._stations.pop(station, {})
        for record in run:
            state[record.name[len(station) + 1 :]] = self._fields(record)
        if not head.is_past and (staying := _staying(state)):
            self._stations[station] = staying
        time = max(record.time for record in run)
        whole = Record(run[-1].id, station, head.type, time, None, None, head.is_past)
        return _Group(head.id, whole, state)

    def _fields(self, record: Record) -> Fields:
        try:
            fields = self._messages().as_point(record)
            if type(record.value) is not float:
                orjson.dumps(fields)
        except UNENCODABLE as error:
            self._set_aside(record, f"it cannot be encoded: {error}")
            return self._messages().as_point(record._replace(value=None, reason=NOT_SENT, time=0))
        return fields


def _end_of_run(records: list[Record], start: int) -> int:
    """A run holds each point once, so that no change is lost."""
    head, names = records[start], set()
    prefix = _station_of(head) + "."
    for index in range(start, len(records)):
        record = records[index]
        if _is_farewell(record):
            return max(index, start + 1)
        is_alike = record.name.startswith(prefix) and record.is_past == head.is_past
        if not is_alike or record.name in names:
            return max(index, start + 1)
        names.add(record.name)
    return len(records)


def _station_of(record: Record) -> str:
    return ".".join(record.name.split(".", 2)[:2])


def _is_farewell(record: Record) -> bool:
    return record.reason is not None and record.reason.startswith(FAREWELLS)


def _staying(state: dict[str, Fields]) -> dict[str, Fields]:
    gone = (REMOVED, NOT_FORWARDED)
    return {name: each for name, each in state.items() if each["reason"] not in gone}


def _unsent(fields: Fields) -> Fields:
    return fields | {"value": None, "valid": False, "reason": NOT_SENT}
