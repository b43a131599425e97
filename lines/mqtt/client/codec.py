"""The vocabulary of the wire, and the packets that a client sends."""

import struct
from collections.abc import Iterable
from typing import TypeAlias

from lines.mqtt.client.options import ClientOptions, Will

Message: TypeAlias = tuple[str, bytes, int, int]
"""Topic, payload, packet id (0 at QoS 0) and flags. A plain tuple is the cheapest to build."""

RETAIN = 0b0001
QOS_MASK = 0b0110
QOS_1 = 0x02
QOS_2 = 0b0100
DUP = 0b1000

# Whole first bytes: all but PUBLISH have fixed flags (MQTT-2.2.2-1).
CONNECT = 0x10
CONNACK = 0x20
PUBLISH = 0x30
PUBACK = 0x40
PUBREC = 0x50
PUBREL = 0x62
PUBCOMP = 0x70
SUBSCRIBE = 0x82
SUBACK = 0x90
UNSUBSCRIBE = 0xA2
UNSUBACK = 0xB0
PINGREQ = 0xC0
PINGRESP = 0xD0
DISCONNECT = 0xE0

NAMES = {
    CONNECT: "CONNECT",
    CONNACK: "CONNACK",
    PUBACK: "PUBACK",
    PUBREC: "PUBREC",
    PUBREL: "PUBREL",
    PUBCOMP: "PUBCOMP",
    SUBSCRIBE: "SUBSCRIBE",
    SUBACK: "SUBACK",
    UNSUBSCRIBE: "UNSUBSCRIBE",
    UNSUBACK: "UNSUBACK",
    PINGREQ: "PINGREQ",
    PINGRESP: "PINGRESP",
    DISCONNECT: "DISCONNECT",
}

CLEAN_SESSION_FLAG = 0x02
WILL_FLAG = 0x04
WILL_RETAIN_FLAG = 0x20
PASSWORD_FLAG = 0x40
USER_NAME_FLAG = 0x80

MAX_BODY_SIZE = 268_435_455
MAX_PACKET_ID = 65535
SUBSCRIPTION_REFUSED = 0x80

_pack_header = struct.Struct(">BBBH").pack


def packet(first_byte: int, body: bytes = b"") -> bytes:
    header = bytearray((first_byte,))
    size = len(body)
    while size > 0x7F:
        header.append(size & 0x7F | 0x80)
        size >>= 7
    header.append(size)
    return b"".join((header, body))


def connect(options: ClientOptions, will: Will | None) -> bytes:
    flags = CLEAN_SESSION_FLAG if options.clean_session else 0
    fields = [options.client_id.encode()]  # In the order of MQTT-3.1.3-1.
    if will is not None:
        flags |= WILL_FLAG | will.qos << 3 | (WILL_RETAIN_FLAG if will.retain else 0)
        fields += (will.topic.encode(), will.payload)
    if options.user_name is not None:
        flags |= USER_NAME_FLAG
        fields.append(options.user_name.encode())
    if options.password is not None:
        flags |= PASSWORD_FLAG
        fields.append(options.password.encode())
    header = _sized(b"MQTT") + bytes((4, flags)) + options.keep_alive.to_bytes(2)
    return packet(CONNECT, header + b"".join(map(_sized, fields)))


def publish(topic: bytes, payload: bytes, packet_id: int, flags: int) -> bytes:
    size = len(topic) + len(payload) + 4
    if flags & QOS_MASK and 0x7F < size <= 0x3FFF:  # what an uplink sends by the thousand
        header = _pack_header(PUBLISH | flags, size & 0x7F | 0x80, size >> 7, len(topic))
        return b"".join((header, topic, packet_id.to_bytes(2), payload))
    identifier = packet_id.to_bytes(2) if flags & QOS_MASK else b""  # MQTT-2.3.1-5
    return packet(PUBLISH | flags, _sized(topic) + identifier + payload)


def acknowledgement(first_byte: int, packet_id: int) -> bytes:
    return (first_byte << 24 | 2 << 16 | packet_id).to_bytes(4)


def only_pubacks(data: bytes) -> tuple[int, ...]:
    """Their packet ids, if `data` is nothing but whole, valid PUBACKs."""
    if data[:2] != b"\x40\x02" or len(data) % 4:
        return ()
    words = struct.unpack(f">{len(data) // 2}H", data)
    packet_ids = words[1::2]
    return packet_ids if set(words[::2]) == {0x4002} and 0 not in packet_ids else ()


def subscribe(packet_id: int, filters: Iterable[tuple[str, int]]) -> bytes:
    requests = b"".join(_sized(name.encode()) + bytes((qos,)) for name, qos in filters)
    return packet(SUBSCRIBE, packet_id.to_bytes(2) + requests)


def unsubscribe(packet_id: int, filters: Iterable[str]) -> bytes:
    names = b"".join(_sized(name.encode()) for name in filters)
    return packet(UNSUBSCRIBE, packet_id.to_bytes(2) + names)


def _sized(field: bytes) -> bytes:
    return len(field).to_bytes(2) + field
