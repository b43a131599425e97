"""WebSocket framing, written out as in RFC 6455."""

import base64
import hashlib
import re

import pytest

from tests.lines.mqtt.client.rigs import ClientRig
from tests.support.waiting import until


async def upgrade(broker):
    peer = await broker.accept()
    peer.request = await peer.reader.readuntil(b"\r\n\r\n")
    key = re.search(rb"(?i)sec-websocket-key: (\S+)", peer.request)[1]
    digest = hashlib.sha1(key + b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11").digest()
    peer.send(
        b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
        b"Sec-WebSocket-Protocol: mqtt\r\nSec-WebSocket-Accept: %b\r\n\r\n"
        % base64.b64encode(digest)
    )
    peer.first_frame = await read_frame(peer)
    return peer


async def read_frame(peer):
    first_byte, size, *mask = await peer.reader.readexactly(6)
    masked = await peer.reader.readexactly(size - 0x80)
    return first_byte, bytes(byte ^ mask[index % 4] for index, byte in enumerate(masked))


async def test_offers_mqtt_and_sends_binary_mqtt_6_0_0_3_mqtt_6_0_0_1(broker):
    async with ClientRig(broker.port, path="/mqtt") as rig:
        peer = await upgrade(broker)
        assert peer.request.startswith(b"GET /mqtt HTTP/1.1\r\n")
        assert b"sec-websocket-protocol: mqtt\r\n" in peer.request.lower()
        assert peer.first_frame == (0x82, b"\x10\x0d\0\4MQTT\4\0\0\x3c\0\1k")
        peer.send("82 04 20 02 00 00", "89 01 41")
        assert await read_frame(peer) == (0x8A, b"A")
        await rig.ready()
        rig.task.cancel()
        assert await read_frame(peer) == (0x82, b"\xe0\0")
        assert await read_frame(peer) == (0x88, b"\x03\xe8")


async def test_packets_need_not_align_with_frames_mqtt_6_0_0_2(broker):
    async with ClientRig(broker.port, path="/") as rig:
        peer = await upgrade(broker)
        peer.send("82 01 20", "02 06 02 00 00 30 04 00", "80 09 01 74 61 30 04 00 01 74 62")
        assert await rig.received(2) == [b"a", b"b"]


async def test_huge_frame_is_read_before_it_ends(broker):
    async with ClientRig(broker.port, path="/") as rig:
        peer = await upgrade(broker)
        peer.send("82 7F 00 00 00 01 00 00 00 00", "20 02 00 00")
        assert await until(lambda: rig.client.connected)


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        pytest.param("81 01 41", "text frame", id="MQTT-6.0.0-1"),
        pytest.param("88 02 03 E8", "closed the connection", id="close"),
        pytest.param("83 00", "malformed WebSocket frame", id="reserved opcode"),
    ],
)
async def test_frames_that_end_the_connection(broker, frame, words):
    async with ClientRig(broker.port, path="/") as rig:
        (await upgrade(broker)).send("82 04 20 02 00 00", frame)
        assert words in await rig.failure()


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n", "HTTP status 404"),
        (b"SSH-2.0\r\n\r\n", "does not speak WebSocket"),
    ],
)
async def test_refused_upgrade(broker, answer, words):
    async with ClientRig(broker.port, path="/") as rig:
        (await broker.accept()).send(answer)
        assert words in await rig.failure()


async def test_unusable_path_is_not_quoted(broker):
    async with ClientRig(broker.port, path="/?token=se cret") as rig:
        text = await rig.failure()
    assert "percent-encoded" in text
    assert "cret" not in text
