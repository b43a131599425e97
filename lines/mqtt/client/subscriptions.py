"""Bringing the broker's subscriptions in line with the wanted ones."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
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
    is_passing: bool = False  # Only for the retained messages, with an UNSUBSCRIBE behind it.


class Subscriptions:
    def __init__(self, state: SessionState) -> None:
        self._state = state
        self._wanted: dict[str, int] = {}
        self._requested: dict[str, int] = {}  # On this connection.
        self._is_required = True
        self._asked_again: dict[str, None] = {}  # An ordered set.
        self._leaving: Counter[str] = Counter()  # How many open UNSUBSCRIBEs name each filter.
        self._granted: dict[str, tuple[int, int]] = {}
        self._changed = True
        self._newly_refused: list[str] = []
        self._newly_lowered: list[str] = []
        self.requests: dict[int, Request] = {}  # Unanswered, oldest first.
        self.refused: set[str] = set()

    def want(self, filters: Mapping[str, int], required: bool = True) -> None:
        self._wanted = dict(filters)
        self._is_required = required
        self.refused &= self._wanted.keys()
        self._granted = {name: grant for name, grant in self._granted.items() if name in filters}
        self._changed = True

    def ask_again(self, names: Iterable[str]) -> None:
        self._asked_again.update(dict.fromkeys(names))
        self._changed = True

    def connection_made(self) -> None:
        """Everything is asked for again, so that retained values come again."""
        self._requested = {}
        self._granted.clear()
        self.refused.clear()
        self._newly_refused.clear()
        self._newly_lowered.clear()
        self._changed = True

    def connection_lost(self) -> None:
        self.requests.clear()
        self._leaving.clear()

    def take_difference(self, now: float) -> list[bytes]:
        if not self._changed:
            return []
        self._changed = False
        again, self._asked_again = self._asked_again, {}
        leaving = [
            name
            for name in sorted(self._state.subscribed - self._wanted.keys() - again.keys())
            if name in self._requested or name not in self._leaving
        ]
        joining = [
            (name, qos)
            for name, qos in self._wanted.items()
            if name in again or self._requested.get(name) != qos
        ]
        passing = [name for name in again if name not in self._wanted]
        self._requested = dict(self._wanted)
        self._state.subscribed.update(self._wanted, passing)
        return [
            *self._unsubscribe(leaving, now),
            *self._subscribe(joining, now),
            *self._pass_through(passing, now),
        ]

    def _pass_through(self, names: list[str], now: float) -> Iterator[bytes]:
        # A packet at a time, as some brokers limit the subscriptions of a connection.
        for start in range(0, len(names), FILTERS_PER_PACKET):
            part = names[start : start + FILTERS_PER_PACKET]
            yield from self._subscribe([(name, 0) for name in part], now, is_passing=True)
            yield from self._unsubscribe(part, now)

    def _subscribe(
        self, filters: list[tuple[str, int]], now: float, is_passing: bool = False
    ) -> Iterator[bytes]:
        for packet_id, part in self._open(codec.SUBACK, filters, now, is_passing):
            yield codec.subscribe(packet_id, part)

    def _unsubscribe(self, names: list[str], now: float) -> Iterator[bytes]:
        self._leaving.update(names)
        for packet_id, part in self._open(codec.UNSUBACK, [(name, 0) for name in names], now):
            yield codec.unsubscribe(packet_id, (name for name, _ in part))

    def _open(
        self, answer: int, filters: list[tuple[str, int]], now: float, is_passing: bool = False
    ) -> Iterator[tuple[int, list[tuple[str, int]]]]:
        # No filters, no packet (MQTT-3.8.3-3, MQTT-3.10.3-2).
        for start in range(0, len(filters), FILTERS_PER_PACKET):
            part = filters[start : start + FILTERS_PER_PACKET]
            packet_id = self._state.take_packet_id(self.requests)
            self.requests[packet_id] = Request(answer, part, now, is_passing)
            yield packet_id, part

    def on_answer(self, answer: int, packet_id: int, codes: bytes) -> list[str]:
        """Handle SUBACK or UNSUBACK. The last open answer returns the warnings of them all."""
        request = self.requests.pop(packet_id, None)
        if request is None or request.answer != answer:  # MQTT-2.3.1-7
            raise ProtocolError(f"a {codec.NAMES[answer]} for id {packet_id}, which nothing awaits")
        if answer == codec.UNSUBACK:
            self._note_left(name for name, _ in request.filters)
        elif not request.is_passing:
            self._note_grants(request.filters, codes)
        return [] if self.requests else self._conclude()

    def _note_left(self, names: Iterable[str]) -> None:
        for name in names:
            self._leaving[name] -= 1
            if not self._leaving[name]:
                del self._leaving[name]
                if name not in self._requested:
                    self._state.subscribed.discard(name)

    def _note_grants(self, filters: list[tuple[str, int]], codes: bytes) -> None:
        if len(codes) != len(filters):  # MQTT-3.8.4-5
            raise ProtocolError(f"a SUBACK with {len(codes)} codes for {len(filters)} filters")
        for (name, qos), code in zip(filters, codes, strict=True):
            if code == codec.SUBSCRIPTION_REFUSED:
                if name in self._wanted and name not in self.refused:
                    self.refused.add(name)
                    self._newly_refused.append(name)
            elif code > 2:  # MQTT-3.9.3-2
                raise ProtocolError(f"a SUBACK with the reserved code 0x{code:02X}")
            else:
                self.refused.discard(name)
                if code < qos and self._granted.get(name) != (qos, code):  # MQTT-3.8.4-6
                    self._newly_lowered.append(f"{name} (QoS {code} instead of {qos})")
                self._granted[name] = (qos, code)

    def _conclude(self) -> list[str]:
        refused, self._newly_refused = self._newly_refused, []
        lowered, self._newly_lowered = self._newly_lowered, []
        if self._is_required and self._wanted and self.refused == self._wanted.keys():
            names = listed(list(self._wanted))
            raise LinkError(f"the broker refused every subscription ({names}); {_ADVICE}")
        warnings = []
        if refused:
            warnings.append(f"the broker refused to subscribe to {listed(refused)}; {_ADVICE}")
        if lowered:
            warnings.append(f"the broker granted a lower QoS for {listed(lowered)}")
        return warnings


def listed(names: list[str]) -> str:
    rest = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {rest} more" if rest > 0 else "")
