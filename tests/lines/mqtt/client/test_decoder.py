import tracemalloc
from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from kom.errors import LinkError
from lines.mqtt.client import decoder
from lines.mqtt.client.decoder import Control, Decoder, Oversized
from lines.mqtt.client.errors import ProtocolError
from tests.lines.mqtt.client.rigs import SessionRig
from tests.support.scripted_broker import publish_packet, wire

LIMIT = 20_000
CUTS = st.lists(st.integers(0, 60) | st.integers(0, 70_000), max_size=20)


@st.composite
def publications(draw):
    topic = draw(st.text(st.sampled_from("ab/é€"), min_size=1, max_size=8))
    size = draw(st.integers(0, 140) | st.integers(16_360, 16_390) | st.integers(19_980, 20_010))
    payload = (bytes(range(256)) * 80)[:size]
    qos, retain = draw(st.integers(0, 2)), draw(st.booleans())
    packet_id, dup = (draw(st.integers(1, 65535)), draw(st.booleans())) if qos else (0, False)
    data = publish_packet(topic, payload, qos, packet_id, retain, dup)
    flags = 8 * dup + 2 * qos + retain
    body_size = 2 + len(topic.encode()) + 2 * bool(qos) + size
    if body_size > LIMIT:
        return data, Oversized((topic, b"", packet_id, flags), body_size)
    return data, (topic, payload, packet_id, flags)


CONTROLS = st.sampled_from(
    [
        (wire("D0 00"), Control(0xD0, b"")),
        (wire("62 02 01 02"), Control(0x62, b"\1\2")),
        (wire("90 04 00 01 00 80"), Control(0x90, b"\0\1\0\x80")),
    ]
)
PACKETS = st.lists(publications() | CONTROLS, max_size=8)
NEARLY_MQTT = st.lists(st.sampled_from(wire("00 01 02 03 05 30 32 3C 40 61 62 90 D0 FF"))).map(
    bytes
)


def decode(stream, cuts=(), limit=LIMIT):
    reader, found = Decoder(limit), []
    for start, end in pairwise([0, *sorted(cuts), None]):
        for item in reader.feed(stream[start:end]):
            if isinstance(item, ProtocolError):
                return [*found, "fault"]
            found += item if isinstance(item, list) else [item]
    return found


@given(PACKETS, CUTS)
def test_any_split_gives_the_same_packets_mqtt_7_1_2_1(packets, cuts):
    assert decode(b"".join(data for data, _ in packets), cuts) == [item for _, item in packets]


@given(st.binary() | NEARLY_MQTT, st.sampled_from([3, LIMIT]))
def test_garbage_reads_the_same_whole_and_byte_by_byte(garbage, limit):
    assert decode(garbage, range(len(garbage)), limit) == decode(garbage, (), limit)


@given(PACKETS, st.binary() | NEARLY_MQTT)
def test_garbage_ends_in_a_link_error_and_loses_nothing_before_it(packets, garbage):
    rig = SessionRig(max_packet_size=LIMIT).connect()
    rig.session.trace = lambda line: None
    wanted = [(data, item) for data, item in packets if type(item) is tuple and not item[2]]
    try:
        rig.feed(*(data for data, _ in wanted), garbage)
    except LinkError as error:
        assert "the broker violated" in str(error)
    assert rig.messages[: len(wanted)] == [item for _, item in wanted]


def test_four_byte_length():
    payload = bytes(2_097_149)
    assert decode(wire("30 80 80 80 01 00 01", b"t", payload), [3], 1 << 22) == [
        ("t", payload, 0, 0)
    ]


def test_byte_order_mark_is_kept_mqtt_1_5_3_3():
    assert decode(wire("30 06 00 04 EF BB BF 61")) == [("\ufeffa", b"", 0, 0)]


def test_oversized_packet_is_not_buffered():
    reader, chunk = Decoder(1000), bytes(65536)
    tracemalloc.start()
    try:
        items = reader.feed(wire("32 85 80 80 40 00 01 74 00 09"))
        for _ in range(2048):
            items += reader.feed(chunk)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert items == [Oversized(("t", b"", 9, 2), 2**27 + 5)]
    assert peak < 500_000


def test_topic_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(decoder, "TOPIC_CACHE_BYTES", 10_000)
    reader = Decoder(LIMIT)
    topics = [f"t/{number}" for number in range(5000)]
    (messages,) = reader.feed(b"".join(publish_packet(topic, b"") for topic in topics))
    assert [message[0] for message in messages] == topics
    assert len(reader._topics) < 100
