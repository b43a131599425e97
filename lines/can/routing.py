"""From a frame's id to the stations that it is for."""

from collections import defaultdict
from collections.abc import Callable

from lines.can.decoder import Decoder
from lines.can.frames import Match
from lines.can.image import FrameImage
from lines.can.model import CanStation
from lines.can.reporting import Complain

Receive = Callable[[int, bytes, int], None]
"""Takes a frame's id, its data and the time stamp."""


class Receiver:
    __slots__ = ("_complain", "_decode", "_image", "_source", "_station", "_takes_any_source")

    def __init__(self, station: CanStation, image: FrameImage | None, complain: Complain) -> None:
        self._station = station
        self._image = image
        self._complain = complain
        self._decode = Decoder(station.points).decode
        self._takes_any_source = station.config.pgn is not None and station.config.source is None
        self._source: int | None = None

    def receive(self, can_id: int, data: bytes, stamp: int) -> None:
        if self._image is not None:
            if self._station.error is not None:
                self._image.drop_readings()
            self._image.received(data)
        if self._takes_any_source and can_id & 0xFF != self._source:
            self._on_new_source(can_id & 0xFF)
        self._station.mark_up()
        self._decode(data, stamp)

    def _on_new_source(self, source: int) -> None:
        station, previous, self._source = self._station, self._source, source
        if previous is None:
            return
        station.counters["source_changes"] += 1
        if station.counters["source_changes"] == 1:
            self._complain(
                "mixed_sources",
                "station %s mixes the values of sources %d and %d; give it a source",
                station.name,
                previous,
                source,
            )


class Router:
    def __init__(self) -> None:
        self._by_mask: dict[int, dict[int, list[Receive]]] = defaultdict(dict)

    def add(self, match: Match, receive: Receive) -> None:
        self._by_mask[match.mask].setdefault(match.can_id, []).append(receive)

    @property
    def matches(self) -> list[Match]:
        return [Match(can_id, mask) for mask, ids in self._by_mask.items() for can_id in ids]

    def route(self, can_id: int) -> Receive | None:
        found = [each for mask, ids in self._by_mask.items() for each in ids.get(can_id & mask, ())]
        if len(found) <= 1:
            return found[0] if found else None

        def receive_all(can_id: int, data: bytes, stamp: int) -> None:
            for receive in found:
                receive(can_id, data, stamp)

        return receive_all
