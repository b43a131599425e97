"""What a session remembers from one connection to the next (MQTT-3.1.2-4, MQTT-4.1.0-1)."""

from collections.abc import Container
from dataclasses import dataclass, field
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

    @property
    def size(self) -> int:
        return len(self.topic) + len(self.payload)

    @property
    def withdrawn(self) -> bool:
        # Only cancelling completes a waiter while its publication is still pending.
        return self.waiter is not None and self.waiter.done()


@dataclass(slots=True)
class SessionState:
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
