import pytest
from hypothesis import given
from hypothesis import strategies as st

from lines.mqtt.client import Endpoint
from lines.mqtt.client.decoder import Oversized
from tests.lines.mqtt.client.rigs import SessionRig
from tests.support.scripted_broker import publish_packet, wire

BOTH_QOS = pytest.mark.parametrize(("qos", "ack"), [(1, "40 02 00 05"), (2, "50 02 00 05")])


def message(payload, qos, packet_id=5, dup=False):
    return publish_packet("t", payload, qos, packet_id, dup=dup)


def test_answers_by_qos_mqtt_3_3_4_1_mqtt_2_3_1_6(rig):
    rig.feed("31 04 00 01 74 61", "32 06 00 01 74 12 34 62", "34 06 00 01 74 AB CD 63")
    assert rig.messages == [("t", b"a", 0, 1), ("t", b"b", 0x1234, 2), ("t", b"c", 0xABCD, 4)]
    rig.expect("40 02 12 34", "50 02 AB CD")


def test_control_packets_do_not_split_a_batch(rig):
    rig.events.clear()
    rig.feed(message(b"a", 0), "D0 00 62 02 00 09", message(b"b", 0))
    assert [len(event) for event in rig.events] == [2]


def test_qos_1_id_is_new_after_its_puback_mqtt_4_3_2_2(rig):
    rig.feed(message(b"a", 1))
    rig.feed(message(b"a", 1, dup=True))
    assert rig.payloads == [b"a", b"a"]
    rig.expect("40 02 00 05" * 2)


def test_qos_2_is_delivered_once_mqtt_4_3_3_2(rig):
    rig.feed(message(b"a", 2), message(b"a", 2, dup=True), "62 02 00 05" * 2, message(b"b", 2))
    assert rig.payloads == [b"a", b"b"]
    rig.expect("50 02 00 05" * 2, "70 02 00 05" * 2, "50 02 00 05")


@pytest.mark.parametrize(
    ("present", "payloads"),
    [
        pytest.param(True, [b"a"], id="MQTT-3.1.2-4 MQTT-4.1.0-1"),
        pytest.param(False, [b"a", b"a"], id="session lost"),
    ],
)
def test_qos_2_across_a_reconnect(rig, present, payloads):
    rig.feed(message(b"a", 2))
    rig.connect(present).feed(message(b"a", 2, dup=True))
    assert rig.payloads == payloads
    rig.expect("50 02 00 05")


def test_another_brokers_ids_do_not_hide_new_messages(rig):
    rig.feed(message(b"a", 2, 5), message(b"b", 2, 6))
    rig.connect(present=True, endpoint=Endpoint("127.0.0.1", 1884))
    rig.feed(message(b"c", 2, 5), message(b"b", 2, 6, dup=True))
    assert rig.payloads == [b"a", b"b", b"c"]


@given(st.permutations(range(5)))
def test_acks_keep_arrival_order_mqtt_4_6_0_2_mqtt_4_6_0_3(release_order):
    rig = SessionRig().connect()
    rig.hold = True
    rig.feed(*(message(b"", 1 + number % 2, 9 - number) for number in range(5)))
    acks = wire("40 02 00 09", "50 02 00 08", "40 02 00 07", "50 02 00 06", "40 02 00 05")
    held, sent = {0, 1, 2, 3, 4, 5}, b""
    for number in release_order:
        rig.tickets[number].release()
        rig.tickets[number].release()
        held.remove(number)
        sent += rig.sent()
        assert sent == acks[: 4 * min(held)]


def test_later_acks_wait_behind_a_deferred_one(rig):
    rig.hold = True
    rig.feed(message(b"", 0), message(b"", 1, 1))
    rig.hold = False
    rig.feed(message(b"", 1, 2))
    rig.expect()
    rig.tickets[1].release()
    rig.expect("40 02 00 01 40 02 00 02")


@BOTH_QOS
@pytest.mark.parametrize("release_first", [False, True])
def test_redelivery_of_a_deferred_message_is_not_handed_over(rig, qos, ack, release_first):
    rig.hold = True
    rig.feed(message(b"a", qos))
    rig.connect(present=True)
    steps = [lambda: rig.feed(message(b"a", qos, dup=True)), rig.tickets[0].release]
    for step in reversed(steps) if release_first else steps:
        rig.expect()
        step()
    rig.expect(ack)
    assert rig.payloads == [b"a"]


def test_other_message_under_a_remembered_id_is_handed_over(rig):
    rig.hold = True
    rig.feed(message(b"a", 1))
    rig.connect(present=True).feed(message(b"b", 1, dup=True))
    assert rig.payloads == [b"a", b"b"]


@BOTH_QOS
def test_ticket_of_a_lost_session_does_nothing(rig, qos, ack):
    rig.hold = True
    rig.feed(message(b"a", qos))
    rig.connect(present=False).feed(message(b"b", qos))
    rig.tickets[0].release()
    rig.expect()
    rig.tickets[1].release()
    rig.expect(ack)


@BOTH_QOS
def test_message_that_the_caller_failed_on_is_handed_over_again(rig, qos, ack):
    (first,) = next(rig.session.receive(message(b"a", qos), 0))
    rig.session.inbox.defer(first)
    rig.expect()
    rig.connect(present=True).feed(message(b"a", qos, dup=True))
    assert rig.payloads == [b"a"]
    rig.expect(ack)


@BOTH_QOS
def test_oversized_is_acknowledged_and_reported_in_order_mqtt_4_5_0_2(qos, ack):
    rig = SessionRig(max_packet_size=10).connect()
    rig.events.clear()
    rig.feed(message(b"12345", 1, 4), message(b"123456", qos), message(b"z", 0))
    assert rig.events == [
        [("t", b"12345", 4, 2)],
        Oversized(("t", b"", 5, qos * 2), 11),
        [("t", b"z", 0, 0)],
    ]
    rig.expect("40 02 00 04", ack)
    assert rig.counters == {"oversized": 1}
