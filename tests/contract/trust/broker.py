"""An MQTT 3.1.1 broker for one client, which says when it hands each message over.

It runs in the test's loop, as a real one could not follow the simulated clock. Like Mosquitto it
sends queued messages after CONNACK and retained ones after SUBACK, and passes QoS 2 on at PUBREL.
"""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from itertools import cycle
from math import inf
from typing import NamedTuple

from tests.contract.trust.commands import WRITE_TIMEOUT
from tests.contract.trust.wires import TcpWire
from tests.support.scripted_broker import frame, publish_packet

_DELAYS = {"slow": WRITE_TIMEOUT / 2, "late": WRITE_TIMEOUT + 1}


class Message(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 0
    on_delivery: Callable[[bool], object] = lambda is_replay: None


class Broker:
    """`fate_of(topic, payload)` decides how a publication is answered; `take` is given it."""

    def __init__(self, fate_of, take, on_lost):
        self._fate_of, self._take, self._on_lost = fate_of, take, on_lost
        self.wire = TcpWire(self._on_data, self._on_close)
        self.retained = {}
        self.resumed_at = -inf
        self.sends_newest_first = False
        self._client, self._is_clean, self._has_subscribed = None, True, False
        self._ids = cycle(range(1, 65536))
        self._end_session()

    def publish(self, message, retain=False):
        if retain:
            self.retained.pop(message.topic, None)
            self.retained[message.topic] = message
        if any(_matches(each, message.topic) for each in self._filters):
            packet_id = next(self._ids)
            if message.qos:
                self._unacknowledged[packet_id] = message
            if self._client is not None:
                # Before SUBACK it has joined the queue, and no client could tell it from the rest.
                self._send(message, packet_id, is_replay=not self._has_subscribed)

    def _end_session(self):
        self._filters, self._unacknowledged, self._unreleased = set(), {}, {}

    def _send(self, message, packet_id, *, is_replay, retain=False):
        packet = publish_packet(message.topic, message.payload, message.qos, packet_id, retain)
        self._client.send(packet, partial(message.on_delivery, is_replay))

    def _on_close(self, connection):
        if connection is self._client:
            self._client = None
            self._on_lost()
            if self._is_clean:
                self._end_session()

    def _on_data(self, connection):
        buffer = connection.buffer
        while connection.is_open and len(buffer) >= 2:
            start, size = (2, buffer[1]) if buffer[1] < 128 else (3, buffer[1] - 128)
            size += buffer[2] * 128 if start == 3 else 0
            if len(buffer) < start + size:
                return
            first, body = buffer[0], bytes(buffer[start : start + size])
            del buffer[: start + size]
            self._on_packet(connection, first, body)

    def _on_packet(self, connection, first, body):
        match first >> 4:
            case 1:
                self._connect(connection, is_clean=bool(body[7] & 2))
            case 3:
                self._on_publish(connection, first >> 1 & 3, body)
            case 4:
                self._unacknowledged.pop(int.from_bytes(body), None)
            case 6:
                released = self._unreleased.pop(body, None)
                connection.send(frame(0x70, body))
                if released:
                    self._pass_on(*released)
            case 8:
                self._subscribe(body[:2], _filters_in(body[2:], trailer=1))
            case 10:
                self._filters -= set(_filters_in(body[2:], trailer=0))
                connection.send(frame(0xB0, body[:2]))
            case 12:
                connection.send(frame(0xD0, b""))
            case 14:
                connection.close()

    def _connect(self, connection, is_clean):
        if self._client is not None:
            self._client.close()
        self._client, self._is_clean, self._has_subscribed = connection, is_clean, False
        if is_clean:
            self._end_session()
        if self._filters:
            self.resumed_at = time.monotonic()
        connection.send(frame(0x20, bytes((bool(self._filters), 0))))
        for packet_id, message in self._unacknowledged.items():
            self._send(message, packet_id, is_replay=True)

    def _subscribe(self, packet_id, filters):
        self._filters.update(filters)
        self._has_subscribed = True
        self._client.send(frame(0x90, packet_id + b"\x01" * len(filters)))
        kept = list(self.retained.values())
        for message in reversed(kept) if self.sends_newest_first else kept:
            if any(_matches(each, message.topic) for each in filters):
                self._send(message, next(self._ids), is_replay=True, retain=True)

    def _on_publish(self, connection, qos, body):
        end = 2 + int.from_bytes(body[:2])
        topic, packet_id = body[2:end].decode(), body[end : end + 2]
        payload = body[end + 2 if qos else end :]
        fate = self._fate_of(topic, payload)
        if qos and fate != "unanswered":
            answer = partial(connection.send, frame(0x40 if qos == 1 else 0x50, packet_id))
            if fate in _DELAYS:
                asyncio.get_running_loop().call_later(_DELAYS[fate], answer)
            else:
                answer()
        if qos == 2:
            self._unreleased[packet_id] = topic, payload
        else:
            self._pass_on(topic, payload)

    def _pass_on(self, topic, payload):
        self.publish(Message(topic, payload))
        self._take(topic, payload)


def _filters_in(body, trailer):
    filters = []
    while body:
        end = 2 + int.from_bytes(body[:2])
        filters.append(body[2:end].decode())
        body = body[end + trailer :]
    return filters


def _matches(topic_filter, topic):
    wanted, levels = topic_filter.split("/"), topic.split("/")
    if wanted[-1] == "#":
        wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
    return len(wanted) == len(levels) and all(
        want in ("+", level) for want, level in zip(wanted, levels, strict=True)
    )
