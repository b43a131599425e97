import pytest

from lines.mqtt.client import PublishError
from lines.mqtt.client.errors import ProtocolError
from lines.mqtt.client.events import Notice
from tests.lines.mqtt.client.rigs import SessionRig


def failed(future):
    return isinstance(future.exception(timeout=0), PublishError)


def test_qos_0_mqtt_2_3_1_5_mqtt_3_3_1_2_mqtt_3_3_2_1_mqtt_4_3_1_1(rig):
    future = rig.publish(b"x" * 125, 0, retain=True)
    rig.expect("31 80 01 00 01 74", b"x" * 125)
    assert not future.done()
    rig.session.outbox.written()
    assert future.result(0) is None


def test_qos_1_mqtt_4_3_2_1_mqtt_3_3_1_3_mqtt_4_1_0_2(rig):
    future = rig.publish(b"x", 1)
    rig.expect("32 06 00 01 74 00 01 78")
    rig.feed("40 02 00 02")
    assert not future.done()
    rig.feed("40 02 00 01")
    assert future.result(0) is None


def test_qos_2_mqtt_4_3_3_1_mqtt_3_6_1_1_mqtt_2_2_2_1(rig):
    future = rig.publish(b"x", 2)
    rig.expect("34 06 00 01 74 00 01 78")
    rig.feed("50 02 00 01")
    rig.expect("62 02 00 01")
    rig.connect(present=True).expect("62 02 00 01")
    assert not future.done()
    rig.feed("70 02 00 01")
    assert future.result(0) is None


@pytest.mark.parametrize(("qos", "answer"), [(1, "50"), (1, "70"), (2, "40"), (2, "70")])
def test_wrong_kind_of_answer(rig, qos, answer):
    rig.publish(b"x", qos)
    rig.sent()
    with pytest.raises(ProtocolError, match="was due"):
        rig.feed(answer, "02 00 01")


def test_ids_wrap_and_skip_those_in_use_mqtt_2_3_1_1_mqtt_2_3_1_2(rig):
    rig.session.subscriptions.want({"a": 0})
    rig.publish(b"", 1)
    rig.sent()
    rig.session.state.last_packet_id = 65534
    rig.publish(b"", 1)
    rig.publish(b"", 1)
    rig.expect("32 05 00 01 74 FF FF", "32 05 00 01 74 00 03")


def test_publication_fails_when_no_id_is_left(rig):
    rig.session.state.abandoned.update(range(1, 65536))
    future = rig.publish(b"", 1)
    rig.expect()
    assert failed(future)


def test_resend_mqtt_4_4_0_1_mqtt_4_6_0_1_mqtt_3_3_1_1_mqtt_2_3_1_3():
    rig = SessionRig(max_inflight=2).connect()
    for payload, qos in (b"a", 2), (b"b", 1), (b"c", 1):
        rig.publish(payload, qos)
    rig.expect("34 06 00 01 74 00 01 61", "32 06 00 01 74 00 02 62")
    rig.connect(present=True).expect("3C 06 00 01 74 00 01 61", "3A 06 00 01 74 00 02 62")
    rig.feed("40 02 00 02")
    rig.expect("32 06 00 01 74 00 03 63")
    assert rig.counters == {"sent": 3, "resent": 2}


def test_pubrels_follow_the_pubrecs_mqtt_4_6_0_4(rig):
    rig.publish(b"a", 2)
    rig.publish(b"b", 2)
    rig.sent()
    rig.feed("50 02 00 02 50 02 00 01")
    rig.expect("62 02 00 02 62 02 00 01")
    rig.connect(present=True).expect("62 02 00 02 62 02 00 01")


def test_state_belongs_to_one_client_id_mqtt_3_1_3_2(rig):
    rig.publish(b"a", 1)
    rig.sent()
    SessionRig("other").connect(present=True).expect()
    rig.connect(present=True).expect("3A 06 00 01 74 00 01 61")


def test_nothing_is_resent_into_a_lost_session():
    rig = SessionRig(max_inflight=1).connect()
    futures = [rig.publish(b"a", 1), rig.publish(b"b", 2)]
    rig.sent()
    rig.connect(present=False).expect()
    assert all(map(failed, futures))
    assert rig.counters["publish_dropped"] == 2


def test_clean_session_ends_with_its_connection_mqtt_3_1_2_6():
    rig = SessionRig(clean_session=True).connect()
    future = rig.publish(b"a", 1)
    rig.sent()
    rig.session.connection_lost()
    assert failed(future)
    rig.connect().expect()


def test_qos_0_does_not_outlive_its_connection(rig):
    unwritten = rig.publish(b"a", 0)
    rig.sent()
    queued = rig.publish(b"b", 0)
    rig.connect(present=True).expect()
    assert failed(unwritten)
    assert failed(queued)


@pytest.mark.parametrize("qos", [0, 1, 2])
def test_withdrawn_while_queued_is_never_sent(rig, qos):
    rig.publish(b"a", qos).cancel()
    rig.expect()


@pytest.mark.parametrize(("qos", "next_id"), [(1, "00 01"), (2, "00 02")])
def test_withdrawn_is_not_resent_and_a_qos_2_id_stays_taken(rig, qos, next_id):
    future = rig.publish(b"a", qos)
    rig.sent()
    future.cancel()
    rig.connect(present=True).expect()
    rig.feed("50 02 00 01")
    rig.session.state.last_packet_id = 0
    rig.publish(b"", 1)
    rig.expect("32 05 00 01 74", next_id)


def test_withdrawn_after_pubrec_is_not_released_again(rig):
    future = rig.publish(b"a", 2)
    rig.sent()
    rig.feed("50 02 00 01")
    rig.expect("62 02 00 01")
    future.cancel()
    rig.connect(present=True).expect()
    assert rig.session.state.abandoned == {1}


@pytest.mark.parametrize("cancel_first", [True, False])
def test_late_pubrec_is_not_answered(rig, cancel_first):
    future = rig.publish(b"a", 2)
    rig.sent()
    steps = [future.cancel, lambda: rig.feed("50 02 00 01")]
    for step in steps if cancel_first else reversed(steps):
        step()
    rig.expect()
    assert rig.session.state.abandoned == {1}


def test_deadline_holds_though_the_cancellation_is_late(rig):
    future = rig.publish(b"a", 2, deadline=5)
    rig.sent()
    rig.now = 5
    rig.feed("50 02 00 01")
    rig.expect()
    assert failed(future)


def test_withdrawn_does_not_hold_the_window():
    rig = SessionRig(max_inflight=1).connect()
    future = rig.publish(b"a", 1)
    rig.publish(b"b", 1)
    rig.expect("32 06 00 01 74 00 01 61")
    future.cancel()
    rig.expect("32 06 00 01 74 00 02 62")


def test_abandoned_ids_count_against_the_brokers_room(rig):
    rig.session.state.abandoned.update(range(100, 119))
    first, second = rig.publish(b"a", 2), rig.publish(b"b", 2)
    rig.expect("34 06 00 01 74 00 01 61")
    first.cancel()
    rig.feed("50 02 00 01")
    rig.expect()
    assert failed(second)
    assert rig.session.needs_renewal


def test_message_that_makes_the_broker_hang_up_is_given_up(rig):
    future = rig.publish(b"a", 2)
    for _ in range(3):
        assert rig.sent()
        assert "QoS 2 PUBLISH to t" in rig.session.on_hang_up()
        rig.connect(present=True)
    rig.expect()
    assert failed(future)


def test_what_the_broker_took_before_is_not_blamed(rig):
    rig.publish(b"a", 1)
    rig.publish(b"b", 1)
    rig.sent()
    rig.feed("40 02 00 01")
    assert rig.session.on_hang_up() is None


def test_many_abandoned_ids_are_warned_of_until_the_session_ends(rig):
    rig.session.state.abandoned.update(range(1, 11))
    rig.connect(present=True).connect(present=False)
    (notice,) = (event for event in rig.events if isinstance(event, Notice))
    assert "10 withdrawn QoS 2 messages" in notice.text
