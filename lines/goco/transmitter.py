"""One transmitter, and what it is told in answer to each of its calls."""

import hashlib
import hmac
from collections.abc import Callable
from datetime import tzinfo
from functools import partial
from typing import NamedTuple

from kom import times
from kom.line import LineContext
from kom.stations import Station
from lines.goco.orders import Cargo, Orders
from lines.goco.recency import CLOCK_IS_SET_FROM
from lines.goco.records import Records
from lines.goco.requests import GET_TIME, SEND_DATA, Code, Record, Refusal
from lines.goco.responses import response
from lines.goco.settings import GocoStationConfig
from lines.goco.switching import LastSwitching


class Answer(NamedTuple):
    body: bytes
    cargo: Cargo | None = None
    """The commands in it, if any."""
    on_end: Callable[[bool], None] = lambda _: None
    """To be told whether the device has acknowledged an answer with commands."""


class Transmitter:
    def __init__(self, station: Station[GocoStationConfig], context: LineContext) -> None:
        self.station = station
        self.orders = Orders(context.writer)
        self._store = context.store
        self._key = f"goco/{station.line.name}/{station.config.address}/"
        self._records = Records(station, context.store, self._key + "newest")
        self._switching = LastSwitching(context.store, self._key + "switched")
        self._present: Record | None = None
        """The newest record, if it showed the device's present state when it came."""
        self._settings_went_with: Record | None = None
        self._is_unsaved = False

    def compile(self) -> None:
        station = self.station
        self._records.compile()
        station.expect_data_within(station.config.longest_silence)
        present = set(station.points) if station.active else set()
        self.orders.abandon("it was stopped or reconfigured", lambda point: point not in present)

    @property
    def zone(self) -> tzinfo:
        zone: tzinfo = self.station.config.time_zone or self.station.line.config.time_zone
        return zone

    def has_key(self, key: str) -> bool:
        """Comparing digests hides the length too."""
        given, own = (_digest(each) for each in (key, self.station.config.key.text))
        return hmac.compare_digest(given, own)

    def answer_time_request(self) -> Answer:
        now = times.now()
        if now < CLOCK_IS_SET_FROM:
            raise Refusal(Code.FAILURE, "our own clock has not been set yet")
        self._records.note_time_request(now)
        settings = self._settings_for(None)
        return Answer(response(Code.OK, GET_TIME, self.zone, now, settings=settings))

    async def answer_record(self, record: Record) -> Answer:
        store, accepted = self._store, self._store.accepted
        taken = self._records.take(record)
        if taken.is_repeated:
            self.orders.note_repeat(record)
        else:
            self.orders.note_new(record)
        if taken.is_newest and not taken.is_repeated:
            self._present = record if self._shows_the_present(record) else None
            if self._present is not None:
                self.orders.confirm(record)
        elif taken.is_newest and self._present is not None and record == self._present:
            record = self._present
        self._is_unsaved |= store.accepted != accepted
        if await store.committed():
            self._is_unsaved = False
        if not self.station.active:
            raise Refusal(Code.INACTIVE, "the station was stopped meanwhile")
        cargo = Cargo()
        if record is self._present and self._records.is_recent(record):
            self.orders.load_relays(cargo, record, repeat=self.station.config.repeat_commands)
        if cargo.relays:
            self._switching.note(cargo.relays)
        # A failing disk must not keep a command from its relay.
        if self._is_unsaved and not cargo.relays:
            raise Refusal(Code.FAILURE, f"its values are not stored: {store.error}")
        self.orders.load_messages(cargo, record)
        code, settings = Code.REPEATED if taken.is_repeated else Code.OK, self._settings_for(record)
        body = response(
            code, SEND_DATA, self.zone, times.now(), cargo.relays, cargo.messages, settings
        )
        return (
            Answer(body, cargo, partial(self._end_answer, cargo)) if cargo.orders else Answer(body)
        )

    def _shows_the_present(self, record: Record) -> bool:
        records = self._records
        return records.is_recent(record) and self._switching.precedes(record, records.age(record))

    def _end_answer(self, cargo: Cargo, is_acknowledged: bool) -> None:
        cargo.is_acknowledged = is_acknowledged
        if cargo.relays and is_acknowledged:  # on a slow link, well after it was made
            self._switching.note(cargo.relays)
        self.orders.end_passed_messages()

    def _settings_for(self, record: Record | None) -> tuple[str, ...]:
        """At the time request, after a change, and again when that answer was lost."""
        blocks = self.station.config.device_settings()
        has_changed = self._store.memory.put(self._key + "settings", list(blocks) or None)
        was_lost = record is not None and record.time and record == self._settings_went_with
        if record is None or has_changed or was_lost:
            self._settings_went_with = record
            return blocks
        return ()


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.encode(errors="replace")).digest()
