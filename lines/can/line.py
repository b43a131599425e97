"""`protocol: can`: each station is one frame on a bus."""

from collections.abc import Iterable
from typing import NoReturn

from kom import times
from kom.config.fields import Finding
from kom.config.site import LineDefinition
from kom.errors import WriteFailed
from kom.line import Line, LineContext
from kom.stations import NOT_REACHED_YET
from kom.values import Value
from kom.writes import Delivery
from lines.can.browse import CanBrowser
from lines.can.error_frames import BUS_OFF, RESTARTED, describe_error, tells_of_loss
from lines.can.frames import ERROR, REMOTE, Frame, shown_id
from lines.can.links.base import MAX_FILTERS, Link, Sink
from lines.can.links.opening import opened_link
from lines.can.model import CanPoint, CanStation, FrameConfig, SignalConfig
from lines.can.own_writes import OwnWrites, frame_key
from lines.can.reporting import Reporter
from lines.can.resolve import resolve_line
from lines.can.routing import Receive, Receiver, Router
from lines.can.sender import Sender
from lines.can.settings import CanLineConfig, CanPointConfig, CanStationConfig
from lines.can.silence import blind_spots, exposed_to_loss

_MAX_CACHED_IDS = 20_000
_IS_BUS_OFF = "the CAN controller is bus-off"


class CanLine(Line[CanLineConfig, FrameConfig, SignalConfig]):
    line_settings = CanLineConfig
    station_settings = CanStationConfig
    point_settings = CanPointConfig
    identity_settings = frozenset({"address", "extended", "source", "destination"})

    def __init__(self, name: str, config: CanLineConfig, context: LineContext) -> None:
        super().__init__(name, config, context)
        self._link: Link | None = None
        self._senders: dict[CanStation, Sender] = {}
        self._own_writes: dict[int, OwnWrites] = {}
        self._routes: dict[int, Receive] = {}
        self._is_bus_off = False
        self._browser = CanBrowser(lambda: self.config, lambda: self.stations, self.apply_filters)
        self._reporter = Reporter(self.counters, self.complain, self.tracer)
        self._ignored = 0
        """Frames of the present batch that were for no station."""

    @classmethod
    def expand(cls, definition: LineDefinition) -> Iterable[Finding]:
        yield from resolve_line(definition)
        yield from blind_spots(definition)

    def take_over_from(self, predecessor: Line) -> None:
        assert isinstance(predecessor, CanLine)
        theirs, ours = predecessor.config, self.config
        if (theirs.interface, theirs.channel) == (ours.interface, ours.channel):
            self._own_writes = predecessor._own_writes

    def compile(self) -> None:
        active = dict.fromkeys(each for each in self.stations.values() if each.active)
        for station in list(self._senders):
            if station not in active:
                self._senders.pop(station).stop()
        self._router = Router()
        self._routes.clear()
        for station in active:
            config = station.config
            image = self._reviewed_sender(station).image if config.sends else None
            receive = Receiver(station, image, self.complain).receive
            for match in config.matches:
                self._router.add(match, receive)
            station.expect_data_within(config.timeout if config.listens else None)
            if not config.listens and self._link is not None and not self._is_bus_off:
                station.presume_up()
        self.apply_filters()

    def _reviewed_sender(self, station: CanStation) -> Sender:
        if station not in self._senders:
            key = frame_key(station.config)
            own = self._own_writes.setdefault(key, OwnWrites(self.context.store, self.name, key))
            self._senders[station] = Sender(
                station,
                self._usable_link,
                lambda: self.config.write_timeout,
                self._reporter,
                own,
                self.context.writer,
            )
        self._senders[station].review()
        return self._senders[station]

    def apply_filters(self) -> None:
        if self._link is not None:
            self._link.set_filters([] if self._browser.wants_every_frame else self._router.matches)

    def browser(self) -> CanBrowser:
        return self._browser

    def explain(self) -> Iterable[str]:
        for station in self.stations.values():
            yield f"{station.name}: {_summary(station)}"
        matches = self._router.matches
        if self.config.interface != "socketcan":
            yield f"no kernel filters on {self.config.interface}: KOM sorts the frames"
        elif len(matches) > MAX_FILTERS:
            yield f"no kernel filters: {len(matches)} are more than the kernel's {MAX_FILTERS}"
        else:
            yield f"kernel filters (id/mask): {', '.join(map(str, matches)) or 'none'}"

    async def run(self) -> NoReturn:
        async with opened_link(
            self.name, self.config, Sink(self.on_frames, self._on_loss), self._reporter
        ) as link:
            try:
                self._link = link
                self.apply_filters()
                self.link_up(f"{self.config.interface} {self.config.channel}")
                self._on_bus_usable()
                await link.serve()
            finally:
                self._link = None
                self._stop_sending()

    async def write(self, point: CanPoint, raw: Value) -> Delivery:
        command = self.track_write(point)
        return await self._senders[point.station].write(point, raw, command)

    def on_frames(self, frames: list[Frame]) -> None:
        """Called by the link."""
        stamp = times.now()
        if self.tracer.enabled:
            for can_id, data in frames:
                kind = "error " if can_id & ERROR else "remote " if can_id & REMOTE else ""
                self.tracer(f"received {kind}{shown_id(can_id)} {data.hex(' ')}")
        self._browser.note(frames, stamp)
        known_route = self._routes.get
        self._ignored = 0
        for can_id, data in frames:
            (known_route(can_id) or self._find_route(can_id))(can_id, data, stamp)
        self.counters["received"] += len(frames) - self._ignored

    def _on_loss(self, cause: str) -> None:
        for station in self.stations.values():
            if station.active and (exposed := exposed_to_loss(station)):
                station.report_loss(f"its frame may have been lost: {cause}", exposed)

    def _find_route(self, can_id: int) -> Receive:
        if can_id & ERROR:
            return self._on_error_frame
        if self._is_bus_off:
            if self._link is None or not self._link.restarts_itself:
                return self._on_unrouted
            self._on_bus_usable()
        if can_id & REMOTE:
            return self._on_remote_frame
        if len(self._routes) >= _MAX_CACHED_IDS:
            self.counters["id_cache_resets"] += 1
            self._routes.clear()
        receive = self._routes[can_id] = self._router.route(can_id) or self._on_unrouted
        return receive

    def _on_unrouted(self, can_id: int, data: bytes, stamp: int) -> None:
        self._ignored += 1
        self.counters["unrouted"] += 1

    def _on_remote_frame(self, can_id: int, data: bytes, stamp: int) -> None:
        self._ignored += 1
        self.counters["remote_frames"] += 1

    def _on_error_frame(self, can_id: int, data: bytes, stamp: int) -> None:
        self._ignored += 1
        self.complain("error_frames", "error frame: %s", describe_error(can_id, data))
        if tells_of_loss(can_id, data):
            self._on_loss("the controller's buffer overflowed")
        if self._link is None:
            return
        if can_id & BUS_OFF:
            self._on_bus_off(self._link, stamp)
        elif can_id & RESTARTED and self._is_bus_off and self._link.restarts_itself:
            self._on_bus_usable()

    def _on_bus_off(self, link: Link, stamp: int) -> None:
        self._is_bus_off = True
        self._routes.clear()  # so that the next frame is noticed as the end of it
        self._stop_sending()
        link.abandon_frames(_IS_BUS_OFF)
        for station in self.stations.values():
            station.mark_down(_IS_BUS_OFF, stamp=stamp)
        if link.restarts_itself:
            self.complain("bus_off", "%s; the kernel restarts it if restart-ms is set", _IS_BUS_OFF)
        else:
            self.counters["bus_off"] += 1
            link.fail(_IS_BUS_OFF)

    def _on_bus_usable(self) -> None:
        self._is_bus_off = False
        for station in self.stations.values():
            if not station.config.listens:
                station.presume_up()
            elif station.error != NOT_REACHED_YET:
                station.mark_down("no frame since the bus came back")

    def _stop_sending(self) -> None:
        for sender in self._senders.values():
            sender.stop()

    def _usable_link(self) -> Link:
        if self._link is None:
            raise WriteFailed(f"line {self.name} is down")
        if self._is_bus_off:
            raise WriteFailed(_IS_BUS_OFF)
        return self._link


def _summary(station: CanStation) -> str:
    config = station.config
    parts = [f"id {shown_id(config.send_id)}"]
    if config.pgn is not None:
        source = "any source" if config.source is None else f"source {config.source}"
        parts = [f"PGN {config.pgn} from {source}"]
    parts.append(f"{len(station.points)} signal{'s' * (len(station.points) != 1)}")
    if config.listens:
        parts.append(f"timeout {config.timeout:g} s" if config.timeout else "no timeout")
    if config.sends:
        repeat = f" and then every {config.cycle:g} s" if config.cycle else ""
        parts.append(f"sends {shown_id(config.send_id)} on a write{repeat}")
    return ", ".join(parts)
