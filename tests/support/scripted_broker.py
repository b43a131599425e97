"""A broker that does only what the test says, byte by byte. It shares no code with the client.

async with ScriptedBroker() as broker:
    ...                                  # start a client for 127.0.0.1:broker.port
    peer = await broker.handshake()      # or accept(), to answer CONNECT yourself
    await peer.grant()
    peer.publish("a", b"x", qos=1, packet_id=7)
    await peer.expect("40 02 00 07")
"""

import asyncio
from typing import NamedTuple

TIMEOUT = 15


def wire(*parts):
    """Join bytes and hexadecimal text: wire("30 04 00 01", b"ax")."""
    return b"".join(bytes.fromhex(part) if isinstance(part, str) else part for part in parts)


def frame(first_byte, body):
    length, rest = b"", len(body)
    while True:
        rest, digit = divmod(rest, 128)
        length += bytes([digit + (128 if rest else 0)])
        if not rest:
            return bytes([first_byte]) + length + body


def publish_packet(topic, payload, qos=0, packet_id=1, retain=False, dup=False):
    name = topic.encode()
    body = len(name).to_bytes(2) + name + (packet_id.to_bytes(2) if qos else b"") + payload
    return frame(0x30 + 8 * dup + 2 * qos + retain, body)


class Published(NamedTuple):
    topic: str
    payload: bytes
    qos: int
    packet_id: int
    retain: bool
    dup: bool


class Peer:
    """The broker's end of one connection."""

    def __init__(self, reader, writer):
        self.reader = reader
        self.writer = writer

    def send(self, *parts):
        self.writer.write(wire(*parts))

    def publish(self, topic, payload, **options):
        self.send(publish_packet(topic, payload, **options))

    async def _read(self, size):
        return await asyncio.wait_for(self.reader.readexactly(size), TIMEOUT)

    async def expect(self, *parts):
        """The next bytes must be exactly these."""
        expected = wire(*parts)
        actual = await self._read(len(expected))
        assert actual == expected, f"expected {expected.hex(' ')}, got {actual.hex(' ')}"

    async def read_packet(self):
        """The next packet's first byte and body."""
        first_byte, digit = await self._read(2)
        size, weight = digit % 128, 128
        while digit >= 128:
            (digit,) = await self._read(1)
            size, weight = size + digit % 128 * weight, weight * 128
        return first_byte, await self._read(size)

    async def read_publish(self):
        first_byte, body = await self.read_packet()
        assert first_byte >> 4 == 3, f"expected PUBLISH, got 0x{first_byte:02X}"
        qos = first_byte >> 1 & 3
        topic_end = 2 + int.from_bytes(body[:2])
        start = topic_end + (2 if qos else 0)
        topic, packet_id = body[2:topic_end].decode(), int.from_bytes(body[topic_end:start])
        return Published(
            topic, body[start:], qos, packet_id, bool(first_byte & 1), bool(first_byte & 8)
        )

    async def grant(self, refuse=()):
        """Answer one SUBSCRIBE, and return its filters with their QoS."""
        first_byte, body = await self.read_packet()
        assert first_byte == 0x82, f"expected SUBSCRIBE, got 0x{first_byte:02X}"
        filters, rest = {}, body[2:]
        while rest:
            end = 2 + int.from_bytes(rest[:2])
            filters[rest[2:end].decode()] = rest[end]
            rest = rest[end + 1 :]
        codes = bytes(0x80 if name in refuse else qos for name, qos in filters.items())
        self.send(frame(0x90, body[:2] + codes))
        return filters

    async def expect_closed(self):
        """The client must close without sending anything more."""
        try:
            rest = await asyncio.wait_for(self.reader.read(), TIMEOUT)
        except ConnectionResetError:
            rest = b""
        self.close()
        assert rest == b"", f"expected the end, got {rest.hex(' ')}"

    def close(self):
        self.writer.close()


class ScriptedBroker:
    def __init__(self, ssl=None):
        self._ssl = ssl
        self._waiting = asyncio.Queue()
        self._peers = []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._on_client, "127.0.0.1", 0, ssl=self._ssl)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for peer in self._peers:
            peer.writer.transport.abort()
        await asyncio.sleep(0)  # Lets the transports close their sockets.

    def _on_client(self, reader, writer):
        self._peers.append(Peer(reader, writer))
        self._waiting.put_nowait(self._peers[-1])

    async def accept(self):
        return await asyncio.wait_for(self._waiting.get(), TIMEOUT)

    async def handshake(self, session_present=False):
        """Accept a connection and its CONNECT, whose body is left in `peer.connect`."""
        peer = await self.accept()
        first_byte, peer.connect = await peer.read_packet()
        assert first_byte == 0x10, f"expected CONNECT, got 0x{first_byte:02X}"
        peer.send("20 02", bytes([session_present, 0]))
        return peer
