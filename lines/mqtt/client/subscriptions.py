"""Bringing the broker's subscriptions in line with the wanted ones."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from kom.errors import LinkError
from lines.mqtt.client import codec
from lines.mqtt.client.errors import ProtocolError
from lines.mqtt.client.state import SessionState

# Some hosted brokers limit the filters in one packet; more packets cost next to nothing.
FILTERS_PER_PACKET = 8
_NAMES_SHOWN = 5
_ADVICE = "check the broker's access rules for this user and client id"


class Request(NamedTuple):
    answer: int  # SUBACK or UNSUBACK.
    filters: list[tuple[str, int]]
    sent_at: float


class Subscriptions:
    def __init__(self, state: SessionState) -> None:
        self._state = state
        self._wanted: dict[str, int] = {}
        self._requested: dict[str, int] = {}  # On this connection.
        self._changed = True
        self._newly_refused: list[str] = []
        self._newly_lowered: list[str] = []
        self.requests: dict[int, Request] = {}  # Unanswered, oldest first.
        self.refused: set[str] = set()

    def want(self, filters: Mapping[str, int]) -> None:
        self._wanted = dict(filters)
        self.refused &= self._wanted.keys()
        self._changed = True

    def connection_made(self) -> None:
        """Everything is asked for again, so that retained values come again."""
        self._requested = {}
        self.refused.clear()
        self._newly_refused.clear()
        self._newly_lowered.clear()
        self._changed = True

    def connection_lost(self) -> None:
        self.requests.clear()

    def take_difference(self, now: float) -> list[bytes]:
        if not self._changed:
            return []
        self._changed = False
        leaving = self._state.subscribed - self._wanted.keys()
        for request in self.requests.values():
            if request.answer == codec.UNSUBACK:
                leaving -= {name for name, _ in request.filters if name not in self._requested}
        joining = [item for item in self._wanted.items() if item not in self._requested.items()]
        self._requested = dict(self._wanted)
        self._state.subscribed.update(self._wanted)
        packets = [
            codec.unsubscribe(packet_id, (name for name, _ in filters))
            for packet_id, filters in self._open(
                codec.UNSUBACK, [(name, 0) for name in sorted(leaving)], now
            )
        ]
        packets += [codec.subscribe(*request) for request in self._open(codec.SUBACK, joining, now)]
        return packets

    def _open(
        self, answer: int, filters: list[tuple[str, int]], now: float
    ) -> Iterator[tuple[int, list[tuple[str, int]]]]:
        # No filters, no packet (MQTT-3.8.3-3, MQTT-3.10.3-2).
        for start in range(0, len(filters), FILTERS_PER_PACKET):
            part = filters[start : start + FILTERS_PER_PACKET]
            packet_id = self._state.take_packet_id(self.requests)
            self.requests[packet_id] = Request(answer, part, now)
            yield packet_id, part

    def on_answer(self, answer: int, packet_id: int, codes: bytes) -> list[str]:
        """Handle SUBACK or UNSUBACK. The last open answer returns the warnings of them all."""
        request = self.requests.pop(packet_id, None)
        if request is None or request.answer != answer:  # MQTT-2.3.1-7
            raise ProtocolError(f"a {codec.NAMES[answer]} for id {packet_id}, which nothing awaits")
        if answer == codec.SUBACK:
            self._note_grants(request.filters, codes)
        else:
            self._state.subscribed -= {n for n, _ in request.filters if n not in self._requested}
        return [] if self.requests else self._conclude()

    def _note_grants(self, filters: list[tuple[str, int]], codes: bytes) -> None:
        if len(codes) != len(filters):  # MQTT-3.8.4-5
            raise ProtocolError(f"a SUBACK with {len(codes)} codes for {len(filters)} filters")
        for (name, qos), code in zip(filters, codes, strict=True):
            if code == codec.SUBSCRIPTION_REFUSED:
                if name in self._wanted:
                    self.refused.add(name)
                    self._newly_refused.append(name)
            elif code > 2:  # MQTT-3.9.3-2
                raise ProtocolError(f"a SUBACK with the reserved code 0x{code:02X}")
            else:
                self.refused.discard(name)
                if code < qos:  # MQTT-3.8.4-6
                    self._newly_lowered.append(f"{name} (QoS {code} instead of {qos})")

    def _conclude(self) -> list[str]:
        refused, self._newly_refused = self._newly_refused, []
        lowered, self._newly_lowered = self._newly_lowered, []
        if self._wanted and self.refused == self._wanted.keys():
            names = _listed(list(self._wanted))
            raise LinkError(f"the broker refused every subscription ({names}); {_ADVICE}")
        warnings = []
        if refused:
            warnings.append(f"the broker refused to subscribe to {_listed(refused)}; {_ADVICE}")
        if lowered:
            warnings.append(f"the broker granted a lower QoS for {_listed(lowered)}")
        return warnings


def _listed(names: list[str]) -> str:
    rest = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {rest} more" if rest > 0 else "")
