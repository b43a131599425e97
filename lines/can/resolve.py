"""At load: from stations as written, and the DBC file, to frames and their signals."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from kom.config.fields import Finding
from kom.config.site import LineDefinition, StationDefinition
from kom.config.suggestions import did_you_mean
from kom.errors import KomError
from kom.values import quoted
from lines.can import j1939
from lines.can.dbc import DbcMessage, read_dbc
from lines.can.frames import CLASSIC_LENGTH, EXTENDED, LARGEST_STANDARD_ID, Match, length_for
from lines.can.model import FrameConfig, SignalConfig, values_of
from lines.can.resolve_points import Mistake, resolve_point
from lines.can.settings import CanLineConfig, CanPointConfig, CanStationConfig, id_in, pgn_in
from lines.can.signals import Signal

_MISSED_CYCLES, _SHORTEST_TIMEOUT = 5, 1.0
_USUAL_PRIORITY = 6


def resolve_line(definition: LineDefinition) -> Iterator[Finding]:
    config: CanLineConfig = definition.config
    try:
        messages = read_dbc(config.dbc, config.j1939) if config.dbc else {}
    except KomError as error:
        yield Finding(str(error), "dbc")
        return
    resolver = Resolver(config, messages)
    if config.dbc and not definition.stations:
        yield from resolver.add_all_messages(definition.stations)
    senders: dict[int, str] = {}
    for name, station in definition.stations.items():
        try:
            for finding in resolver.resolve(station):
                yield replace(finding, station=name)
        except Mistake as mistake:
            yield replace(Finding(*mistake.args), station=name)
        frame = station.config
        if isinstance(frame, FrameConfig) and frame.sends:
            first = senders.setdefault(frame.send_id, name)
            if first != name:
                hint = "put the outputs of one frame in one station, so that they keep each other"
                yield Finding(f"station {first} sends this frame too", "address", hint, name)


class Resolver:
    def __init__(self, line: CanLineConfig, messages: dict[str, DbcMessage]) -> None:
        self._line = line
        self._messages = messages
        self._by_id = {message.can_id: message for message in messages.values()}
        self._by_pgn: dict[int, list[DbcMessage]] = defaultdict(list)
        for message in messages.values():
            if message.can_id & EXTENDED:
                self._by_pgn[j1939.pgn_of(message.can_id)].append(message)

    def add_all_messages(self, stations: dict[str, StationDefinition]) -> Iterator[Finding]:
        left_out = []
        for name, message in self._messages.items():
            if message.is_multi_frame:
                left_out.append(name)
            elif message.signals:
                stations[name] = StationDefinition(CanStationConfig(address=name), {})
        if left_out:
            names = ", ".join(left_out)[:200]
            yield Finding(f"left out, as they span several frames: {names}", "dbc", is_note=True)
        if not stations:
            yield Finding("the DBC file has no single-frame message with signals", "dbc")

    def resolve(self, station: StationDefinition) -> Iterator[Finding]:
        config: CanStationConfig = station.config
        message, addressing = self._address(config)
        points: dict[str, SignalConfig] = {}
        written = _with_implied_points(station, message)
        for name, point in written.items():
            try:
                points[name] = resolve_point(point, message, is_j1939=addressing["pgn"] is not None)
            except Mistake as mistake:
                yield replace(Finding(*mistake.args), point=name)
        if len(points) < len(written):
            return
        outputs = [point for point in points.values() if point.type.is_output]
        listens = len(outputs) < len(points) or not points
        values = values_of(config) | addressing | self._size(config, message, points)
        if message is not None:
            values["description"] = config.description or message.comment
            if config.timeout is None and message.cycle:
                values["timeout"] = max(_SHORTEST_TIMEOUT, _MISSED_CYCLES * message.cycle)
        if listens:
            points = {name: replace(point, is_received=True) for name, point in points.items()}
            if values["timeout"] is None:
                values["timeout"] = self._line.station_timeout
        layout = _layout(points, message, use_initials=config.start_data is None)
        frame = FrameConfig(**values, layout=layout, listens=listens, sends=bool(outputs))
        station.config, station.points = frame, points
        yield from self._check_sending(frame, points)
        if config.timeout and not listens:
            yield Finding("a station with only outputs has no timeout", "timeout", is_note=True)

    def _address(self, config: CanStationConfig) -> tuple[DbcMessage | None, dict[str, Any]]:
        pgn, can_id = pgn_in(config.address), id_in(config.address)
        source, destination, priority = config.source, config.destination, config.priority
        if pgn is not None:
            message = self._with_pgn(pgn, source)
        elif can_id is not None:
            can_id |= EXTENDED if config.extended or can_id > LARGEST_STANDARD_ID else 0
            message = self._by_id.get(can_id)
        else:
            message = self._named(config.address)
            can_id = message.can_id
        if message is not None and message.is_multi_frame:
            raise Mistake(f"{message.name} spans several frames, which KOM cannot join", "address")
        if can_id is not None:
            if message is None or not message.is_j1939:
                for key in ("source", "destination", "priority"):
                    if getattr(config, key) is not None:
                        raise Mistake(f"{key} is for J1939 addresses such as pgn:61444", key)
                return message, {
                    "pgn": None,
                    "matches": (Match.exactly(can_id),),
                    "send_id": can_id,
                }
            pgn = j1939.pgn_of(can_id)
            priority = can_id >> 26 & 7 if priority is None else priority
            # A whole id names its nodes, and so does a message that shares its PGN.
            if config.address != message.name or len(self._by_pgn[pgn]) > 1:
                source = can_id & 0xFF if source is None else source
                if destination is None and j1939.has_destination(pgn):
                    destination = can_id >> 8 & 0xFF
        assert pgn is not None
        if destination is not None and not j1939.has_destination(pgn):
            raise Mistake(f"PGN {pgn} is a broadcast (PDU2) and has no destination", "destination")
        priority = _USUAL_PRIORITY if priority is None else priority
        return message, {
            "pgn": pgn,
            "source": source,
            "destination": destination,
            "matches": j1939.matches_for(pgn, source, destination),
            "send_id": j1939.id_for(pgn, priority, source or 0, destination),
        }

    def _with_pgn(self, pgn: int, source: int | None) -> DbcMessage | None:
        candidates = self._by_pgn.get(pgn, [])
        from_source = [each for each in candidates if each.can_id & 0xFF == source]
        return next(iter(from_source or candidates), None)

    def _named(self, name: str) -> DbcMessage:
        if name in self._messages:
            return self._messages[name]
        if self._line.dbc is None:
            hint = "write 0x100 or pgn:61444; a message's name needs  dbc:  on the line"
            raise Mistake(f"{quoted(name)} is no frame id", "address", hint)
        complaint = f"{self._line.dbc.name} has no message {quoted(name)}"
        raise Mistake(complaint, "address", did_you_mean(name, self._messages))

    def _size(
        self, config: CanStationConfig, message: DbcMessage | None, points: dict[str, SignalConfig]
    ) -> dict[str, Any]:
        length = config.length or (message and message.length) or len(config.start_data or b"")
        if config.start_data is not None and len(config.start_data) != length:
            raise Mistake(f"start_data must have the frame's {length} bytes", "start_data")
        room = length or (64 if self._line.fd else CLASSIC_LENGTH)
        for name, point in points.items():
            if (size := point.signal.size) > room:
                hint = "a big-endian (@0) signal starts at its most significant bit"
                if not length and point.signal.bits.order == "little":
                    hint = "for CAN FD, give the line  fd: true"
                raise Mistake(f"{name} needs {size} bytes; the frame has {room}", "points", hint)
        longest = max([length, *(point.signal.size for point in points.values())])
        is_fd = longest > CLASSIC_LENGTH or bool(message and message.is_fd) or config.bitrate_switch
        if config.fd is False and longest > CLASSIC_LENGTH:
            raise Mistake(f"a frame of {longest} bytes needs CAN FD", "fd")
        is_fd = is_fd if config.fd is None else config.fd
        if is_fd and not self._line.fd:
            raise Mistake(f"{config.address} is a CAN FD frame", "fd", "give the line  fd: true")
        return {"length": length_for(length) or None, "fd": is_fd}

    def _check_sending(
        self, frame: FrameConfig, points: dict[str, SignalConfig]
    ) -> Iterator[Finding]:
        if not frame.sends:
            if frame.cycle:
                hint = "to watch a frame that a device repeats, use timeout"
                yield Finding("cycle repeats writes, and the station has no output", "cycle", hint)
            return
        if (self._line.options or {}).get("listen_only"):
            yield Finding("outputs cannot work on a line with listen_only", "points")
        if frame.pgn is not None and frame.source is None:
            yield Finding("to send a PGN, give the station the  source:  to send from", "address")
        unset = [name for name, point in points.items() if frame.layout[point.signal] is None]
        is_zero_filled = frame.pgn is None and not (frame.listens or frame.start_data)
        if is_zero_filled and unset and len(points) > 1:
            names = ", ".join(unset)[:200]
            note = f"without a start_value, these are sent as raw 0 until written: {names}"
            yield Finding(note, "points", is_note=True)


def _with_implied_points(
    station: StationDefinition, message: DbcMessage | None
) -> dict[str, CanPointConfig]:
    if message is None and station.config.all_signals:
        raise Mistake("all_signals needs a message of the dbc file", "all_signals")
    if message is None or (station.points and not station.config.all_signals):
        return station.points
    taken = {point.address for point in station.points.values()}
    return {
        name: CanPointConfig(type=known.input_type, address=name)
        for name, known in message.signals.items()
        if name not in taken
    } | station.points


def _layout(
    points: dict[str, SignalConfig], message: DbcMessage | None, *, use_initials: bool
) -> dict[Signal, int | None]:
    known = (
        [s for s in message.signals.values() if s.signal.size <= message.length] if message else []
    )
    layout = {each.signal: each.initial if use_initials else None for each in known}
    for point in points.values():
        start = point.start_pattern()
        layout[point.signal] = layout.get(point.signal) if start is None else start
    return layout
