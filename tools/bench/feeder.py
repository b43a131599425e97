"""Plays a broker towards one receiver, and sends it prepared messages as fast as it takes them."""

import socket
import threading
from collections.abc import Sequence
from typing import Self

_CHUNK = 200
_MOST_UNACKNOWLEDGED = 2000
_CONNECT, _PUBLISH, _PUBACK, _SUBSCRIBE = 1, 3, 4, 8


def publish_packets(messages: Sequence[tuple[str, bytes]], qos: int) -> list[bytes]:
    packets = []
    for number, (topic, payload) in enumerate(messages):
        packet_id = (number % 65535 + 1).to_bytes(2) if qos else b""
        body = len(topic).to_bytes(2) + topic.encode() + packet_id + payload
        length, size = b"", len(body)
        while size > 127:
            length, size = length + bytes([size & 127 | 128]), size >> 7
        packets.append(bytes([0x30 | qos << 1]) + length + bytes([size]) + body)
    return packets


class Feeder:
    def __init__(self) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(120)
        self.port: int = self._listener.getsockname()[1]
        self._progress = threading.Condition()
        self._subscribed = False
        self._sent = self._acknowledged = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._listener.close()

    def accept(self) -> None:
        """Return when the receiver has connected and subscribed."""
        self._peer, _ = self._listener.accept()
        self._peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        threading.Thread(target=self._answer, daemon=True).start()
        with self._progress:
            if not self._progress.wait_for(lambda: self._subscribed, 60):
                raise TimeoutError("the receiver did not subscribe")

    def send(self, packets: Sequence[bytes]) -> None:
        """At QoS 1, return only when every message has been acknowledged."""
        needs_acknowledgement = bool(packets[0][0] & 6)
        for start in range(0, len(packets), _CHUNK):
            chunk = packets[start : start + _CHUNK]
            self._peer.sendall(b"".join(chunk))
            if needs_acknowledgement:
                self._sent += len(chunk)
                self._await_acknowledgements(_MOST_UNACKNOWLEDGED)
        self._await_acknowledgements(0)

    def on_publish(self, body: bytes) -> None:
        """The receiver has published something."""

    def _await_acknowledgements(self, allowed: int) -> None:
        with self._progress:
            if not self._progress.wait_for(lambda: self._sent - self._acknowledged <= allowed, 60):
                raise TimeoutError("the receiver stopped acknowledging")

    def _answer(self) -> None:
        with self._peer, self._peer.makefile("rb") as stream:
            try:
                while header := stream.read(2):
                    size, shift, digit = header[1] & 127, 7, header[1]
                    while digit & 128:
                        digit = stream.read(1)[0]
                        size, shift = size | (digit & 127) << shift, shift + 7
                    self._handle(header[0], stream.read(size))
            except OSError:
                return  # the receiver has been killed

    def _handle(self, first_byte: int, body: bytes) -> None:
        kind = first_byte >> 4
        if kind == _CONNECT:
            self._peer.sendall(b"\x20\x02\x00\x00")
        elif kind == _PUBLISH:
            if first_byte & 6 == 2:
                topic_end = 2 + int.from_bytes(body[:2])
                self._peer.sendall(b"\x40\x02" + body[topic_end : topic_end + 2])
            self.on_publish(body)
        elif kind == _SUBSCRIBE:
            granted, rest = b"", body[2:]
            while rest:
                end = 2 + int.from_bytes(rest[:2])
                granted, rest = granted + rest[end : end + 1], rest[end + 1 :]
            self._peer.sendall(bytes([0x90, 2 + len(granted)]) + body[:2] + granted)
            with self._progress:
                self._subscribed = True
                self._progress.notify()
        elif kind == _PUBACK:
            self._acknowledged += 1
            if self._acknowledged % _CHUNK == 0 or self._acknowledged >= self._sent:
                with self._progress:
                    self._progress.notify()
