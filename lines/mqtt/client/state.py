"""What a session remembers from one connection to the next (MQTT-3.1.2-4, MQTT-4.1.0-1)."""

from collections.abc import Callable, Container
from dataclasses import dataclass, field
from math import inf
from typing import Protocol

from kom.errors import LinkError
from lines.mqtt.client.codec import MAX_PACKET_ID


class Waiter(Protocol):
    """The part of a future that the session uses; it needs no event loop."""

    def done(self) -> bool: ...
    def set_result(self, result: None, /) -> None: ...
    def set_exception(self, error: BaseException, /) -> None: ...


@dataclass(slots=True, eq=False)
class Publication:
    topic: bytes
    payload: bytes
    flags: int
    waiter: Waiter | None = None
    packet_id: int = 0
    released: bool = False  # PUBREC has come, so only PUBREL may be sent from now on.
    is_command: bool = False
    on_sent: Callable[[], object] | None = None
    deadline: float = inf
    has_failed: bool = False
    has_left: bool = False
    is_confirmed: bool = False  # By an acknowledgement; for QoS 0, by whoever made a round trip.
    was_skipped: bool = False  # The broker left it unanswered, and answered a later ping.
    hang_ups: int = 0  # How often the broker closed instead of answering it.
    sent_at: float = 0.0  # Of its latest packet.
    position: float = 0  # Where that packet ends in the present connection's stream.

    @property
    def size(self) -> int:
        return len(self.topic) + len(self.payload)

    @property
    def withdrawn(self) -> bool:
        """Whether nobody wants it sent any more: it is confirmed, cancelled or has failed."""
        return self.has_failed or (self.waiter is not None and self.waiter.done())

    def announce(self) -> bool:
        """Tell the sender that the first byte is about to leave. Return whether it may."""
        if self.on_sent is None or self.waiter is None:
            return True
        try:
            self.on_sent()
        except Exception as error:  # noqa: BLE001 - not handled, but carried over to the sender
            if not self.waiter.done():
                self.waiter.set_exception(error)
        return not self.withdrawn


@dataclass(slots=True)
class SessionState:
    """The session with the broker that last accepted a connection."""

    inflight: dict[int, Publication] = field(default_factory=dict)
    """Sent at QoS 1 or 2 and not yet confirmed, in the order in which they must be resent."""

    abandoned: set[int] = field(default_factory=set)
    """Withdrawn QoS 2 ids. The broker may hold them, and would take a new use for a copy."""

    received: set[int] = field(default_factory=set)
    """Incoming QoS 2 ids that were handed over and await their PUBREL."""

    subscribed: set[str] = field(default_factory=set)
    """Filters that the broker may have in this session."""

    last_packet_id: int = 0

    def take_packet_id(self, requests: Container[int]) -> int:
        """An id that no publication and none of the open `requests` has (MQTT-2.3.1-2)."""
        for _ in range(MAX_PACKET_ID):
            candidate = self.last_packet_id = self.last_packet_id % MAX_PACKET_ID + 1
            if not (
                candidate in self.inflight or candidate in self.abandoned or candidate in requests
            ):
                return candidate
        raise LinkError("all 65535 packet ids are in use; connect once with a clean session")
