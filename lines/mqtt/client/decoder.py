"""Cutting the broker's byte stream into packets, wherever the reads happen to end."""

from typing import NamedTuple, TypeAlias

from lines.mqtt.client import codec
from lines.mqtt.client.codec import Message
from lines.mqtt.client.errors import ProtocolError

TOPIC_CACHE_BYTES = 4 * 1024 * 1024
_CACHE_ENTRY_OVERHEAD = 120

# What a broker may send besides PUBLISH, and how long the body may be.
_BODY_SIZES = {
    codec.CONNACK: range(2, 3),
    codec.PUBACK: range(2, 3),
    codec.PUBREC: range(2, 3),
    codec.PUBREL: range(2, 3),
    codec.PUBCOMP: range(2, 3),
    codec.SUBACK: range(3, 65536),
    codec.UNSUBACK: range(2, 3),
    codec.PINGRESP: range(1),
}
# No QoS 3 (MQTT-3.3.1-4), and no DUP at QoS 0 (MQTT-3.3.1-2).
_PUBLISH_BYTES = frozenset((*range(0x30, 0x36), *range(0x3A, 0x3E)))


class Control(NamedTuple):
    first_byte: int
    body: bytes


class Oversized(NamedTuple):
    message: Message  # With an empty payload.
    size: int

    @property
    def topic(self) -> str:
        topic, _, _, _ = self.message
        return topic


Item: TypeAlias = list[Message] | Control | Oversized | ProtocolError
"""A fault is an item too, so that the good packets before it are not lost."""


def read_length(data: bytes, start: int) -> tuple[int, int] | None:
    """The body's size and offset for the packet at `start`; None if the header is cut short."""
    size = 0
    for index, byte in enumerate(data[start + 1 : start + 5]):
        size |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return size, start + index + 2
        if index == 3:
            raise ProtocolError("a packet length of more than four bytes")
    return None


class Decoder:
    def __init__(self, max_packet_size: int) -> None:
        self._limit = max_packet_size
        self._topics: dict[bytes, str] = {}
        self._cached_bytes = 0
        self._pending = bytearray()
        self._needed = 0  # Parsing `_pending` again is pointless until it is this long.
        self._skipped: Oversized | None = None
        self._left_to_skip = 0

    @property
    def mid_packet(self) -> bool:
        return bool(self._pending or self._left_to_skip)

    def feed(self, data: bytes) -> list[Item]:
        """The packets that `data` completes. Consecutive messages come as one list."""
        items: list[Item] = []
        if self._skipped is not None:
            if len(data) < self._left_to_skip:
                self._left_to_skip -= len(data)
                return items
            items.append(self._skipped)
            data = data[self._left_to_skip :]
            self._skipped, self._left_to_skip = None, 0
        elif self._pending:
            self._pending += data
            if len(self._pending) < self._needed:
                return items
            data = bytes(self._pending)
            self._pending.clear()
        position = 0
        try:
            while position < len(data):
                if data[position] in _PUBLISH_BYTES:
                    position = self._read_messages(data, position, items)
                if position < len(data):
                    position = self._read_other(data, position, items)
        except ProtocolError as error:
            items.append(error)
        return items

    def _read_messages(self, data: bytes, position: int, items: list[Item]) -> int:
        """Read whole PUBLISH packets for as long as they last, and return where they end.

        This is the driver's hottest loop, hence the literals and the lack of calls.
        """
        messages: list[Message] = []
        topics, limit, end = self._topics, self._limit, len(data)
        last_start = end - 5  # No PUBLISH is shorter.
        try:
            while position <= last_start:
                first_byte = data[position]
                if first_byte not in _PUBLISH_BYTES:
                    break
                size = data[position + 1]
                if size < 128:
                    body = position + 2
                elif (high := data[position + 2]) < 128:
                    size += high * 128 - 128
                    body = position + 3
                else:
                    size, body = read_length(data, position) or (end, end)
                stop = body + size
                if stop > end or size > limit or size < 3:
                    break
                topic_start = body + 2
                topic_end = topic_start + data[body] * 256 + data[body + 1]
                if first_byte < 0x32:
                    payload_start = topic_end
                    if payload_start > stop:
                        raise ProtocolError("a PUBLISH that ends inside its topic")
                    packet_id = 0
                else:
                    payload_start = topic_end + 2
                    if payload_start > stop:
                        raise ProtocolError("a PUBLISH that ends before its packet id")
                    packet_id = data[topic_end] * 256 + data[topic_end + 1]
                    if not packet_id:  # MQTT-2.3.1-1
                        raise ProtocolError("a PUBLISH with packet id 0")
                try:
                    topic = topics[data[topic_start:topic_end]]
                except KeyError:
                    topic = self._learn_topic(data[topic_start:topic_end])
                messages.append((topic, data[payload_start:stop], packet_id, first_byte - 0x30))
                position = stop
        finally:
            if messages:
                items.append(messages)
        return position

    def _read_other(self, data: bytes, position: int, items: list[Item]) -> int:
        """Read a control packet, an oversized PUBLISH or the beginning of any packet."""
        first_byte = data[position]
        is_publish = first_byte in _PUBLISH_BYTES
        if not is_publish and first_byte not in _BODY_SIZES:  # MQTT-2.2.2-2
            raise ProtocolError(
                f"a packet starting with 0x{first_byte:02X}, which is no valid type and flags"
            )
        header = read_length(data, position)
        if header is None:
            return self._wait_for(len(data) + 1, data, position)
        size, body = header
        if is_publish:
            if size < 3:
                raise ProtocolError("a PUBLISH too short to hold a topic")
            if size > self._limit:
                return self._skip(data, position, body, size, items)
        elif size not in _BODY_SIZES[first_byte]:
            raise ProtocolError(f"a {codec.NAMES[first_byte]} with a body of {size} bytes")
        if body + size > len(data):
            return self._wait_for(body + size, data, position)
        items.append(Control(first_byte, data[body : body + size]))
        return body + size

    def _skip(self, data: bytes, position: int, body: int, size: int, items: list[Item]) -> int:
        """Keep the topic and id of an oversized PUBLISH, and let its payload stream past."""
        if body + 2 > len(data):
            return self._wait_for(body + 2, data, position)
        flags = data[position] & 0x0F
        has_id = bool(flags & codec.QOS_MASK)
        topic_end = body + 2 + int.from_bytes(data[body : body + 2])
        payload_start = topic_end + 2 * has_id
        stop = body + size
        if payload_start > stop:
            raise ProtocolError("a PUBLISH that ends before its payload begins")
        if payload_start > len(data):
            return self._wait_for(payload_start, data, position)
        packet_id = int.from_bytes(data[topic_end:payload_start])
        if has_id and not packet_id:
            raise ProtocolError("a PUBLISH with packet id 0")
        topic = self._learn_topic(data[body + 2 : topic_end])
        skipped = Oversized((topic, b"", packet_id, flags), size)
        if stop <= len(data):
            items.append(skipped)
        else:
            self._skipped, self._left_to_skip = skipped, stop - len(data)
        return stop

    def _wait_for(self, offset: int, data: bytes, position: int) -> int:
        self._pending += data[position:]
        self._needed = offset - position
        return len(data)

    def _learn_topic(self, raw: bytes) -> str:
        try:
            topic = raw.decode()  # Keeps a byte-order mark (MQTT-1.5.3-3).
        except UnicodeDecodeError:  # MQTT-1.5.3-1
            raise ProtocolError("a topic that is not valid UTF-8") from None
        if not topic:  # MQTT-4.7.3-1
            raise ProtocolError("an empty topic")
        if "\0" in topic or "#" in topic or "+" in topic:  # MQTT-1.5.3-2, MQTT-3.3.2-2
            raise ProtocolError(f"a topic with a wildcard or U+0000 in it: {topic[:200]!r}")
        if self._cached_bytes > TOPIC_CACHE_BYTES:
            self._topics.clear()
            self._cached_bytes = 0
        self._topics[raw] = topic
        self._cached_bytes += 2 * len(raw) + _CACHE_ENTRY_OVERHEAD
        return topic
