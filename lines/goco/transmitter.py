"""One transmitter: which of its records are live, old or repeated, and what it is told."""

import hashlib
import hmac
from datetime import tzinfo

from kom import times
from kom.line import LineContext
from kom.points import Point
from kom.stations import Station
from lines.goco.orders import Orders
from lines.goco.requests import GET_TIME, SEND_DATA, Code, Record, Refusal
from lines.goco.responses import response
from lines.goco.settings import Channel, GocoStationConfig, parse_channel

_CLOCK_IS_SET_FROM = 1_577_836_800_000  # 2020
_FUTURE = 300_000
"""Milliseconds ahead of our clock from which a device's clock counts as wrong."""


class Transmitter:
    def __init__(self, station: Station[GocoStationConfig], context: LineContext) -> None:
        self.station = station
        self.orders = Orders(context.writer)
        self.latest: Record | None = None
        """The newest record since KOM started."""
        self._store = context.store
        self._receipts = context.store.receipts_of(station.line.name)
        self._key = f"goco/{station.line.name}/{station.config.address}/"
        self._channels: list[tuple[Point, Channel]] = []
        self._settings_went_with: Record | None = None
        self._is_unsaved = False

    def compile(self) -> None:
        station = self.station
        readable = (point for point in station.points if not point.config.is_local)
        self._channels = [(point, parse_channel(point.config.address)) for point in readable]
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

    def answer_time_request(self) -> bytes:
        now = times.now()
        if now < _CLOCK_IS_SET_FROM:
            raise Refusal(Code.FAILURE, "our own clock has not been set yet")
        self._note_presence()
        if self._newest()[0] > now:  # from before its clock is put right
            self._store.memory.put(self._key + "newest", None)
        return response(Code.OK, GET_TIME, self.zone, now, settings=self._settings_for(None))

    async def answer_record(self, record: Record) -> bytes:
        store, accepted = self._store, self._store.accepted
        is_repeated = self._take(record)
        self._is_unsaved |= store.accepted != accepted
        if await store.committed():
            self._is_unsaved = False
        if not self.station.active:
            raise Refusal(Code.INACTIVE, "the station was stopped meanwhile")
        relays = []
        if record is self.latest or (is_repeated and record == self.latest):
            assert self.latest is not None
            relays = self.orders.take_relays(
                self.latest, repeat=self.station.config.repeat_commands
            )
        # A failing disk must not keep a command from its relay.
        if self._is_unsaved and not relays:
            raise Refusal(Code.FAILURE, f"its values are not stored: {store.error}")
        code = Code.REPEATED if is_repeated else Code.OK
        messages, settings = self.orders.take_messages(), self._settings_for(record)
        return response(code, SEND_DATA, self.zone, times.now(), relays, messages, settings)

    def _take(self, record: Record) -> bool:
        """Returns whether it has come before."""
        now = times.now()
        if record.time is None:
            self._make_live(record, now)
            return False
        identity = self.station.config.address, record.time, sorted(record.modules.items())
        receipt = int.from_bytes(_digest(repr(identity))[:7])
        newest, newest_receipt = self._newest()
        if receipt in self._receipts or receipt == newest_receipt:
            self.station.counters["repeated"] += 1
            if self.latest is None and receipt == newest_receipt:
                with self._store.table.transient():  # after a restart; it is stored already
                    self._make_live(record, record.time)
            self._note_presence()
            return True
        self._receipts.add([receipt])
        if record.time >= newest or newest > now + _FUTURE >= record.time:
            self._store.memory.put(self._key + "newest", [record.time, receipt])
            self._make_live(record, record.time)
        else:
            self._keep_as_history(record, record.time)
        return False

    def _newest(self) -> list[int]:
        found: list[int] = self._store.memory.get(self._key + "newest", [0, -1])
        return found

    def _make_live(self, record: Record, stamp: int) -> None:
        self.latest = record
        self.station.mark_up()
        for point, (kind, module, number) in self._channels:
            if values := record.modules.get((kind, module)):
                point.update(values[number - 1], stamp)
            elif self.station.config.missing != "keep":
                point.invalidate(f"the record has no module {kind}{module}", stamp)
        self.orders.confirm(record)

    def _keep_as_history(self, record: Record, stamp: int) -> None:
        self.station.counters["old"] += 1
        self._note_presence()
        for point, (kind, module, number) in self._channels:
            if values := record.modules.get((kind, module)):
                point.update_past(values[number - 1], stamp)

    def _note_presence(self) -> None:
        """Only a new record puts the timeout off, or old values would stay valid for ever."""
        if self.station.error is not None:
            self.station.mark_up()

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
