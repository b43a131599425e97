"""The station and the points that browsing offers for a frame."""

import math
from collections.abc import Mapping
from typing import Any

from kom.browse import SeenPoint, SeenSource
from kom.config.site import StationDefinition
from kom.conversion import conversion_for
from kom.values import Kind, PointType
from lines.can import j1939
from lines.can.dbc import DbcMessage
from lines.can.frames import EXTENDED, LARGEST_ID, LARGEST_STANDARD_ID, shown_id
from lines.can.model import CanStation, FrameConfig, SignalConfig
from lines.can.resolve import Resolver
from lines.can.resolve_points import Mistake
from lines.can.settings import CanLineConfig, CanStationConfig, id_in


class Offers:
    def __init__(self, config: CanLineConfig, messages: dict[str, DbcMessage]) -> None:
        self._resolver = Resolver(config, messages)
        self._by_id = {each.can_id: each for each in messages.values()}
        self._by_pgn = {j1939.pgn_of(m.can_id): m for m in messages.values() if m.is_j1939}
        self._implied = {n for n, m in messages.items() if m.signals and not m.is_multi_frame}

    def implied_stations(self, stations: Mapping[str, CanStation]) -> dict[str, dict[str, Any]]:
        """A line without `stations` has one for each message, until a file names any."""
        is_implied = stations.keys() == self._implied and all(
            station.config.address == name for name, station in stations.items()
        )
        return {name: {"address": name} for name in stations if is_implied}

    def seen(self, can_id: int, data: bytes, stamp: int, station: CanStation | None) -> SeenSource:
        message = self._by_id.get(can_id)
        if message is None and can_id & EXTENDED:
            message = self._by_pgn.get(j1939.pgn_of(can_id))
        settings = _as_written(station.config) if station else _for_id(can_id, message)
        signals = self._signals(settings)
        if station is not None:
            own = {point.config.address: point.config for point in station.points}
            if signals and signals.keys() <= own.keys() and not station.config.all_signals:
                settings["all_signals"] = True  # or naming some would drop the implied rest
            signals |= {
                address: config
                for address, config in own.items()
                if config.multiplexer is None and not config.type.is_output
            }
        points = [_point(config, data) for config in signals.values()]
        if station is None and message is None:
            # Nothing in a frame tells where its signals lie, so its bytes are offered as a start.
            points = [
                SeenPoint("field", f"{8 * index}|8@1+", PointType.CI, byte, f"byte{index}")
                for index, byte in enumerate(data)
            ]
        shown = shown_id(can_id), data.hex(" "), stamp
        name = message.name if message else None
        return SeenSource("frame", *shown, station, station, settings, points, name)

    def _signals(self, settings: dict[str, Any]) -> dict[str, SignalConfig]:
        """What the DBC file gives a station with these settings."""
        definition = StationDefinition(CanStationConfig(**settings), {})
        try:
            list(self._resolver.resolve(definition))
        except Mistake:
            return {}
        return definition.points


def _for_id(can_id: int, message: DbcMessage | None) -> dict[str, Any]:
    if message is not None and message.is_j1939:
        pgn = j1939.pgn_of(can_id)
        destination = {"destination": can_id >> 8 & 0xFF} if j1939.has_destination(pgn) else {}
        return {"address": f"pgn:{pgn}", "source": can_id & 0xFF, **destination}
    extended = {"extended": True} if can_id & EXTENDED else {}
    return {"address": f"0x{can_id & LARGEST_ID:X}", **extended}


def _as_written(config: FrameConfig) -> dict[str, Any]:
    settings: dict[str, Any] = {"address": config.address}
    number = id_in(config.address)
    if number is None:
        nodes = {"source": config.source, "destination": config.destination}
        settings |= {key: node for key, node in nodes.items() if node is not None}
    elif config.extended and number <= LARGEST_STANDARD_ID:
        settings["extended"] = True
    return settings


def _point(config: SignalConfig, data: bytes) -> SeenPoint:
    address, value = config.address, _value(config, data)
    unit = {"unit": config.unit} if config.unit else {}
    return SeenPoint("field", address, config.type, value, address, settings=unit)


def _value(config: SignalConfig, data: bytes) -> Any:
    """None when this frame holds no reading of the signal."""
    signal = config.signal
    if signal.size > len(data):
        return None
    if not signal.is_selected({bits: bits.extract(data) for bits, _ in signal.conditions}):
        return None
    pattern = signal.bits.extract(data)
    raw = config.raw_in(pattern)
    is_special = config.largest_valid is not None and pattern > config.largest_valid
    if is_special or not math.isfinite(raw):
        return None
    if config.type.kind is Kind.TEXT:
        return config.meaning.text_of(raw)
    if config.type.kind is Kind.BOOLEAN:
        return bool(raw)
    conversion = conversion_for(PointType.AI, config.scale, config.offset, ())
    return conversion.from_raw(raw) if conversion.scaled else raw
