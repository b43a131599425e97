"""One readable line per packet. Passwords never appear."""

from collections.abc import Iterator
from io import BytesIO

from lines.mqtt.client import codec
from lines.mqtt.client.codec import Message
from lines.mqtt.client.decoder import Control, Item, Oversized, read_length

_BYTES_SHOWN = 200


def describe_received(item: Item) -> Iterator[str]:
    if isinstance(item, list):
        for message in item:
            _, payload, _, _ = message
            yield f"<- {_publish_header(message)} payload={_cut(payload)}"
    elif isinstance(item, Oversized):
        yield f"<- {_publish_header(item.message)} skipped, {item.size} bytes"
    elif isinstance(item, Control):
        yield f"<- {_describe(*item)}"
    else:
        yield f"<- malformed: {item}"


def describe_sent(data: bytes) -> Iterator[str]:
    """Describe whole packets from their bytes, so that the trace shows what really left."""
    position = 0
    while header := read_length(data, position):
        size, body = header
        yield f"-> {_describe(data[position], data[body : body + size])}"
        position = body + size


def _describe(first_byte: int, body: bytes) -> str:
    fields = BytesIO(body)
    if first_byte & 0xF0 == codec.PUBLISH:
        topic = _sized(fields).decode()
        packet_id = _number(fields) if first_byte & codec.QOS_MASK else 0
        header = _publish_header((topic, b"", packet_id, first_byte & 0x0F))
        return f"{header} payload={_cut(fields.read())}"
    if first_byte == codec.CONNECT:
        return _connect(fields)
    if first_byte == codec.CONNACK:
        return f"CONNACK session_present={body[0]} code={body[1]}"
    words = [codec.NAMES[first_byte]]
    if body:
        words.append(f"id={_number(fields)}")
    if first_byte == codec.SUBACK:
        words += ("refused" if code > 2 else f"qos={code}" for code in fields.read())
    while fields.tell() < len(body):
        words.append(repr(_sized(fields).decode()))
        if first_byte == codec.SUBSCRIBE:
            words.append(f"qos={fields.read(1)[0]}")
    return " ".join(words)


def _connect(fields: BytesIO) -> str:
    _sized(fields)  # The protocol's name.
    _level, flags = fields.read(2)
    keep_alive = _number(fields)
    text = (
        f"CONNECT client_id={_sized(fields).decode()!r} "
        f"clean_session={int(bool(flags & codec.CLEAN_SESSION_FLAG))} keep_alive={keep_alive}"
    )
    if flags & codec.WILL_FLAG:
        text += f" will_topic={_sized(fields).decode()!r} will_payload={_cut(_sized(fields))}"
    if flags & codec.USER_NAME_FLAG:
        text += f" user_name={_sized(fields).decode()!r}"
    if flags & codec.PASSWORD_FLAG:
        text += " password=***"
    return text


def _publish_header(message: Message) -> str:
    topic, _, packet_id, flags = message
    return (
        f"PUBLISH {topic[:_BYTES_SHOWN]!r} qos={(flags & codec.QOS_MASK) >> 1}"
        + (f" id={packet_id}" if packet_id else "")
        + (" retain" if flags & codec.RETAIN else "")
        + (" dup" if flags & codec.DUP else "")
    )


def _cut(payload: bytes) -> str:
    shown = repr(payload[:_BYTES_SHOWN]).removeprefix("b")
    return shown if len(payload) <= _BYTES_SHOWN else f"{shown}... ({len(payload)} bytes)"


def _number(fields: BytesIO) -> int:
    return int.from_bytes(fields.read(2))


def _sized(fields: BytesIO) -> bytes:
    return fields.read(_number(fields))
