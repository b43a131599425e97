"""The contract between the core and a protocol."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import AsyncGenerator, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, NoReturn

from typing_extensions import TypeVar

from kom import times
from kom.commands import Command
from kom.config.fields import Finding
from kom.config.model import LineConfig, PointConfig, StationConfig
from kom.config.site import LineDefinition, StationDefinition
from kom.errors import KomError
from kom.keeping import Keeper
from kom.log import Tracer
from kom.points import Point, PointConfigT
from kom.seen import Browser
from kom.stations import Station, StationConfigT
from kom.table import PointTable
from kom.values import Value
from kom.writes import Delivery, Writer

LineConfigT = TypeVar("LineConfigT", bound=LineConfig, default=Any)


@dataclass(frozen=True, slots=True)
class LineContext:
    """What the driver lends to every line."""

    table: PointTable
    writer: Writer
    state_dir: Path
    store: Keeper


@dataclass(frozen=True, slots=True)
class Probe:
    address: int
    answered: bool
    detail: str = ""
    """How it answered; or, without an answer, anything unusual such as a garbled reply."""


@dataclass(frozen=True, slots=True)
class Scan:
    addresses: range
    steps: AsyncGenerator[Probe, None]
    """One for each address. Raises LinkError when the link is lost."""


class Line(ABC, Generic[LineConfigT, StationConfigT, PointConfigT]):
    """A protocol implements `compile`, `run` and `write`, and names its three kinds of settings.

    The core does the rest: reconnecting with backoff, invalidating the points behind a dead link,
    conversion, deadlines and priorities. The constructor and `compile` do no I/O.
    """

    line_settings: ClassVar[type[LineConfig]] = LineConfig
    station_settings: ClassVar[type[StationConfig]] = StationConfig
    point_settings: ClassVar[type[PointConfig]] = PointConfig
    live_settings: ClassVar[frozenset[str]] = frozenset(
        {"description", "full_debug", "hard_error_after", "write_timeout", "max_pending_writes"}
    )
    """Line settings that a reload applies by `compile` alone. Any other makes a new connection."""
    live_station_settings: ClassVar[frozenset[str]] = frozenset(
        {"description", "hard_error_after", "mode"}
    )
    """The same for a station. Any other makes its points wait for a new reading."""
    identity_settings: ClassVar[frozenset[str]] = frozenset({"address"})
    """Station settings that name the device. While they stay, so does what KOM knows of it."""

    def __init__(self, name: str, config: LineConfigT, context: LineContext) -> None:
        self.name = name
        self.config = config
        self.context = context
        self.table = context.table
        self.stations: dict[str, Station[StationConfigT, PointConfigT]] = {}
        self.discovered: set[Station | Point] = set()
        """What the line has made from its traffic, and the configuration does not hold."""
        self.log = logging.getLogger(f"line.{name}")
        self.tracer = Tracer(name, to_log=config.full_debug)
        self.counters: Counter[str] = Counter(received=0)
        """`received` counts the messages, replies or frames that have been fully applied."""
        self.error: str | None = None
        """Why the line is not connected."""
        self.last_error: str | None = None
        """The latest trouble of any kind, kept after recovery."""
        self.connected_since: float | None = None
        self.early_retry: float | None = None
        """Seconds to wait instead of the backoff, when `run` knows that the link is sound."""
        self.demand_changed = asyncio.Event()
        """Set when `wanted` may have changed."""

    # What a protocol implements.

    @classmethod
    def check(cls, definition: LineDefinition) -> Iterable[Finding]:
        """Find the mistakes that span a line's settings, its stations and their points."""
        return ()

    @classmethod
    def expand(cls, definition: LineDefinition) -> Iterable[Finding]:
        """Fill in what the settings imply, such as stations from a file that they name.

        Called once at load, after `check` has found no mistake. It may read files.
        """
        return ()

    @classmethod
    def references(cls, config: Any) -> Iterable[tuple[str, str]]:
        """The names or globs of other lines' points in these settings, each after its key."""
        return ()

    def explain(self) -> Iterable[str]:
        """Rows for `kom check --plan`: what the compiled line is going to do."""
        return ()

    def browser(self) -> Browser:
        """What the line has seen, configured or not."""
        hint = "; try kom scan" if type(self).scan is not Line.scan else ""
        raise KomError(f"line {self.name} has nothing to browse{hint}")

    def scan(self, first: int | None, last: int | None, timeout: float | None) -> Scan:
        """Probe a range of addresses, read-only, between the line's usual work.

        Raises KomError for a bad range. Closing the steps early ends the scan.
        """
        raise KomError(f"line {self.name} speaks {self.config.protocol}, which has no scan")

    @abstractmethod
    def compile(self) -> None:
        """Turn the stations' addresses into routes or plans. Called again when they change."""

    @abstractmethod
    async def run(self) -> NoReturn:
        """Open one connection, call `link_up`, and serve until it is lost: then raise LinkError.

        Cancellation is a planned stop. Either way, everything opened is closed on the way out.
        """

    @abstractmethod
    async def write(self, point: Point[PointConfigT], raw: Value) -> Delivery:
        """Send an unscaled value once, and return when the protocol has confirmed it.

        Raise a KomError with the cause otherwise. Cancelled at the deadline: nothing may be sent
        after that. Begin with `track_write`, and the core can tell "not done" from "unknown".
        """

    async def accompany(self) -> None:
        """Work that goes on for as long as the line exists, connected or not."""

    async def wind_down(self, successor: LineConfig | None) -> None:
        """The line is about to be stopped: finish, within seconds, what must not be left undone.

        `successor` has the settings of the line that a reload puts in its place.
        """

    def take_over_from(self, predecessor: "Line") -> None:
        """A reload has replaced a line of this class. Called before the first `compile`."""

    def on_mode_changed(self, station: Station[StationConfigT, PointConfigT]) -> None:
        """A station was stopped, simulated or started."""
        self.compile()

    @property
    def wanted(self) -> bool:
        """Whether to be connected. A line whose stations are all stopped or simulated is not."""
        return not self.stations or any(station.active for station in self.stations.values())

    # What a protocol calls.

    @property
    def connected(self) -> bool:
        return self.connected_since is not None

    def link_up(self, peer: str) -> None:
        """Stations stay down until the protocol marks each of them up."""
        self.connected_since = time.monotonic()
        self.error = None
        self.counters["connects"] += 1
        self.log.info("connected to %s", peer)

    def track_write(self, point: Point[PointConfigT]) -> Command:
        """Within `write`: the command counts as not sent until its `mark_sent` is called.

        Until then the core may cancel `write`, and call it again once a reload has been applied.
        """
        return self.context.writer.track(point)

    def complain(self, counter: str, template: str, *details: object) -> None:
        """Count and log trouble that the line survives. The log is limited per `template`."""
        self.counters[counter] += 1
        self.last_error = template % details
        self.log.warning(template, *details)

    def add_station(
        self, name: str, definition: StationDefinition
    ) -> Station[StationConfigT, PointConfigT]:
        station: Station = Station(name, definition.config, self)
        self.stations[name] = station
        stamp = times.now()
        for point_name, config in definition.points.items():
            station.add_point(point_name, config, stamp)
        return station

    # What the core calls.

    def link_down(self, reason: str) -> None:
        self.connected_since = None
        self.error = reason
        stamp = times.now()
        for station in self.stations.values():
            station.interrupt(f"link down: {reason}", stamp)

    def describe(self) -> dict[str, Any]:
        return self.summary() | {"stations": [each.describe() for each in self.stations.values()]}

    def summary(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "protocol": self.config.protocol,
            "connected": self.connected,
            "error": self.error,
            "last_error": self.last_error,
            "counters": dict(self.counters),
        }
