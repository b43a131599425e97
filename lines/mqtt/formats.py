"""The contract between the MQTT line and a `payload_type`."""

import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol

from kom.browse import SeenPoint, SeenSource
from kom.config.fields import Finding
from kom.config.site import StationDefinition
from kom.discovery import Discoverer
from kom.errors import WriteRejected
from kom.line import LineConfigT
from kom.points import Point
from kom.replays import Replay
from kom.stations import Station
from kom.values import Value
from kom.writes import Delivery
from lines.mqtt.client import Message, MqttClient, Will
from lines.mqtt.payloads import Encoding

Receive = Callable[[Message, int], None]
"""Takes a message and the time at which it came."""
Deliver = Callable[[Message, int, Replay | None], None]
"""The same, with what is known of a message that the broker had kept."""


class Complain(Protocol):
    def __call__(self, counter: str, template: str, *details: object) -> None: ...


@dataclass(frozen=True, slots=True, kw_only=True)
class FormatContext(Generic[LineConfigT]):
    """What a line lends to its readers and to its browser."""

    current_config: Callable[[], LineConfigT]
    client: MqttClient
    is_connected: Callable[[], bool]
    station_for: Callable[[str], Station | None]
    """The station, of whatever format, whose address matches a topic."""
    discoverer: Discoverer
    discovered: Container[Station | Point]
    counters: Counter[str]
    log: logging.Logger
    complain: Complain
    expect_echo: Callable[[str, bytes], None]
    """Takes the topic and payload of what a reader publishes, so that no station takes it back."""

    @property
    def config(self) -> LineConfigT:
        """The line's settings, which a reload replaces."""
        return self.current_config()


class Reader:
    """One format at work on one line. It implements `receiver_for`, or else `route`."""

    def __init__(self, context: FormatContext) -> None:
        self.context = context

    def compile(self, stations: list[Station]) -> None:
        """The stations of this format. Called again whenever the line changes."""

    def receiver_for(self, station: Station) -> Deliver | None:
        """What takes the messages that an active station's address matches."""
        return None

    def route(self, topic: str) -> Receive | None:
        """What takes a topic that the format claims for itself. Kept until the next `compile`."""
        return None

    def deserves_a_station(self, message: Message) -> bool:
        """Whether `discover` should make a station for a message that none has taken."""
        return False

    def awaits_sign_of_life(self, station: Station) -> bool:
        """Whether a station is to stay down although the broker is there."""
        return False

    async def write(self, point: Point, raw: Value) -> Delivery:
        """As `Line.write`, for an output that has one of the format's addresses and no topic."""
        raise WriteRejected("it has no topic to publish to")

    def on_oversized(self, topic: str) -> None:
        """A message was skipped for its size."""

    # The connection.

    def needed_topics(self) -> Iterable[str]:
        """To subscribe to even if no topic_filter covers them."""
        return ()

    def make_will(self) -> Will | None:
        """Before each connection. It replaces the will of the line's settings."""
        return None

    def on_connected(self) -> None:
        """Before any message."""

    def on_link_up(self) -> None:
        """Connected and subscribed."""

    def on_coverage(self, covers: Callable[[str], bool]) -> None:
        """The subscriptions have changed: `covers` tells whether a topic can still be heard."""

    def before_disconnect(self) -> None:
        """The last chance to publish, at a planned stop."""

    def on_link_down(self, reason: str) -> None:
        """The connection has ended."""

    # Browsing.

    def seen_sources(self, stamps: Mapping[str, int]) -> Iterable[SeenSource]:
        """What lies behind the claimed topics. `stamps` tells when each topic was last heard."""
        return ()

    def ask_devices_to_speak(self) -> None:
        """Somebody has refreshed the browser."""


class PayloadFormat(ABC):
    """What an entry point of `kom.mqtt_formats` names. It has no state, and is cheap to import."""

    label: ClassVar[str]
    """Its name in a sentence."""
    address_prefixes: ClassVar[tuple[str, ...]] = ()
    """How its own point addresses begin: capitals and `=`, the usual one first."""
    address_meaning: ClassVar[str] = "a value"
    address_article: ClassVar[str] = "a"
    """As in "a JA= address"."""
    borrowed_prefixes: ClassVar[tuple[str, ...]] = ()
    """Other formats' addresses that its stations may have too."""
    discovers: ClassVar[bool] = False
    has_own_topics: ClassVar[bool] = False
    """Its stations' addresses are for the format to read and check, and need not be topics."""

    @abstractmethod
    def open(self, context: FormatContext) -> Reader:
        """Called once by each line that uses the format. No I/O."""

    def check_address(self, address: str) -> None:  # noqa: B027
        """Raises ValueError, with a sentence for the user, for a bad address of its own."""

    def check_point(self, config: Any) -> Iterable[Finding]:
        """The mistakes in a point that has one of its addresses."""
        return ()

    def check_station(self, line_config: Any, station: StationDefinition) -> Iterable[Finding]:
        return ()

    def claims(self, topic: str, line_config: Any) -> bool:
        """Whether the browser should leave a topic to `Reader.seen_sources`."""
        return False

    def seen_points(self, payload: bytes, encoding: Encoding) -> list[SeenPoint]:
        """The points that the browser can offer for a payload; none if it is not of this format."""
        return []
