"""Bringing one transmitter's records to its points: each is new or repeated, current or old."""

import hashlib
import time
from typing import NamedTuple

from kom import times
from kom.arrivals import Arrival
from kom.clocks import Verdict
from kom.keeping import Keeper
from kom.points import Point
from kom.replays import Kept, Replay
from kom.stations import Station
from lines.goco.recency import Recency
from lines.goco.requests import Record
from lines.goco.settings import Channel, GocoStationConfig, parse_channel

_NO_RECORD = (0, -1)


class Taken(NamedTuple):
    is_repeated: bool
    is_newest: bool


class Records:
    def __init__(self, station: Station[GocoStationConfig], store: Keeper, key: str) -> None:
        """`key` is where the store keeps the time and the receipt of the newest record."""
        self._station, self._store, self._key = station, store, key
        self._receipts = store.receipts_of(station.line.name)
        self._channels: list[tuple[Point, Channel]] = []
        self._recency = Recency()
        self._last_receipt: int | None = None
        self._newest_heard_at: float | None = None
        self._newest_taken_at = 0

    def compile(self) -> None:
        readable = (point for point in self._station.points if not point.config.is_local)
        self._channels = [(point, parse_channel(point.config.address)) for point in readable]

    def is_recent(self, record: Record) -> bool:
        return record.time is None or self._recency.is_recent(record.time, times.now())

    def age(self, record: Record) -> int:
        """Of the newest, in milliseconds when it came. Whole-second stamps add up to 1000."""
        return 0 if record.time is None else self._recency.age(record.time, self._newest_taken_at)

    def note_time_request(self, now: int) -> None:
        """The device is about to set its clock, so what it has dated ahead counts no more."""
        self._note_presence()
        if self._resume_clock()[0] > now:
            self._store.memory.put(self._key, None)
            self._station.clock.reset()

    def take(self, record: Record) -> Taken:
        station, stamp = self._station, record.time
        if stamp is None:
            self._offer(record, Arrival(station, times.now()))
            return Taken(is_repeated=False, is_newest=True)
        identity = station.config.address, stamp, sorted(record.modules.items())
        receipt = int.from_bytes(hashlib.sha256(repr(identity).encode()).digest()[:7])
        newest, newest_receipt = self._resume_clock()
        last_receipt, self._last_receipt = self._last_receipt, receipt
        if receipt == newest_receipt:
            self._replay(record, stamp)
        elif receipt != last_receipt and (
            receipt not in self._receipts or self._recurs_after_a_step(stamp, newest)
        ):
            return Taken(
                is_repeated=False, is_newest=self._take_new(record, stamp, receipt, newest)
            )
        station.counters["repeated"] += 1
        return Taken(is_repeated=True, is_newest=receipt == newest_receipt)

    def _take_new(self, record: Record, stamp: int, receipt: int, newest: int) -> bool:
        station = self._station
        self._receipts.add([receipt])
        # The core judges a time against the points, and a station for SMS alone has none.
        arrival = Arrival(station, stamp, is_source_time=bool(self._channels), is_whole=True)
        self._offer(record, arrival)
        if arrival.is_current:
            self._store.memory.put(self._key, [stamp, receipt])
            self._newest_heard_at = time.monotonic()
            self._newest_taken_at = times.now()
            self._recency.note(stamp, self._newest_taken_at, has_stepped=stamp < newest)
        else:
            self._note_presence()
        return arrival.is_current

    def _replay(self, record: Record, stamp: int) -> None:
        """It can give back the values that a restart took. They are stored already."""
        if self._newest_heard_at is None:
            self._newest_heard_at = time.monotonic()
        replay = Replay(Kept.REPEAT, self._newest_heard_at, stamp)
        with self._store.table.transient():
            self._offer(record, Arrival(self._station, stamp, is_source_time=True, replay=replay))

    def _offer(self, record: Record, arrival: Arrival) -> None:
        for point, (kind, module, number) in self._channels:
            if values := record.modules.get((kind, module)):
                arrival.update(point, values[number - 1])
            elif self._station.config.missing != "keep":
                arrival.invalidate(point, f"the record has no module {kind}{module}")

    def _resume_clock(self) -> tuple[int, int]:
        newest, receipt = self._store.memory.get(self._key, _NO_RECORD)
        self._station.clock.resume(newest)
        return newest, receipt

    def _recurs_after_a_step(self, stamp: int, newest: int) -> bool:
        """A clock that was set back passes the same times again, perhaps with the same data."""
        if not newest or stamp >= newest:
            return 0 < newest < stamp
        station = self._station
        if station.clock.judge_old(stamp, times.now(), time.monotonic()) is not Verdict.STEP:
            return False
        template = "station %s: its clock passes the same times again, and KOM follows it"
        station.line.complain("clock_steps", template, station.name)
        return True

    def _note_presence(self) -> None:
        """Only a current record puts the timeout off, or old values would stay valid for ever."""
        if self._station.error is not None:
            self._station.mark_up()
