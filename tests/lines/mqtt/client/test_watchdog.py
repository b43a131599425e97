from math import inf

import pytest

from kom.errors import LinkError
from tests.lines.mqtt.client.rigs import SessionRig

MESSAGE = "30 03 00 01 74"


def times_out(rig, deadline, missing):
    rig.at(deadline - 0.1)
    with pytest.raises(LinkError, match=f"did not send {missing} within 20 s"):
        rig.at(deadline)


def test_incoming_traffic_does_not_replace_the_ping_mqtt_3_1_2_23_mqtt_3_1_2_24(rig):
    rig.at(50)
    rig.feed(MESSAGE)
    rig.expect()
    assert rig.session.next_deadline() < 60
    rig.at(rig.session.next_deadline())
    rig.expect("C0 00")


def test_silent_broker_is_pinged_although_we_are_sending():
    rig = SessionRig(ping_interval=5).connect()
    rig.at(4)
    rig.publish(b"", 0)
    rig.sent()
    rig.at(5)
    rig.expect("C0 00")
    rig.at(6)
    rig.expect()
    times_out(rig, 25, "PINGRESP")


def test_answered_ping_clears_the_timeout(rig):
    rig.at(54)
    rig.expect("C0 00")
    rig.feed("D0 00")
    assert rig.session.next_deadline() == 108


def test_zero_turns_every_timer_off():
    rig = SessionRig(keep_alive=0, ping_interval=0, reply_timeout=0).connect()
    rig.feed("30")
    assert rig.session.next_deadline() == inf


def test_connack_timeout():
    rig = SessionRig()
    rig.start()
    times_out(rig, 20, "CONNACK")


def test_suback_timeout_while_messages_flow(rig):
    rig.session.subscriptions.want({"a": 0})
    rig.sent()
    rig.at(15)
    rig.feed(MESSAGE)
    times_out(rig, 20, "SUBACK")


def test_unsuback_timeout(rig):
    rig.session.subscriptions.want({"a": 0})
    rig.sent()
    rig.feed("90 03 00 01 00")
    rig.session.subscriptions.want({})
    rig.sent()
    times_out(rig, 20, "UNSUBACK")


def test_half_a_packet_times_out_only_without_progress(rig):
    rig.session.subscriptions.want({"a": 0})
    rig.sent()
    rig.feed("30 7F 00")
    rig.at(19)
    rig.feed("01")
    times_out(rig, 39, "the rest of a packet")


def test_skipped_acknowledgement_times_out_and_is_not_asked_for_again(rig):
    future = rig.publish(b"", 1)
    rig.sent()
    rig.at(10)
    rig.expect("C0 00")
    rig.feed("D0 00")
    rig.at(15)
    rig.feed(MESSAGE, "30")
    times_out(rig, 20, "an acknowledgement of a QoS 1 PUBLISH to t")
    assert "quotas" in str(future.exception(0))
    rig.connect(present=True).expect()


def test_acknowledgement_may_be_stuck_behind_traffic_and_a_dead_link_resends(rig):
    rig.publish(b"", 1)
    rig.sent()
    rig.at(10)
    rig.sent()
    rig.at(15)
    rig.feed(MESSAGE)
    times_out(rig, 35, "an acknowledgement of .*")
    rig.connect(present=True).expect("3A 05 00 01 74 00 01")


def test_pubcomp_and_withdrawn_messages_have_a_timeout_too(rig):
    future = rig.publish(b"", 2)
    rig.sent()
    rig.at(5)
    rig.feed("50 02 00 01")
    rig.sent()
    future.cancel()
    times_out(rig, 25, "an acknowledgement of a QoS 2 PUBLISH to t")


def test_broker_that_answers_slowly_but_in_turn_is_given_time(rig):
    rig.publish(b"", 1)
    rig.publish(b"", 1)
    rig.sent()
    rig.at(10)
    rig.sent()
    rig.feed("D0 00")
    rig.at(15)
    rig.feed("40 02 00 01")
    times_out(rig, 35, "an acknowledgement of .*")


def test_slow_upload_is_given_time(rig):
    rig.publish(b"", 1)
    rig.sent()
    rig.session.watchdog.still_uploading(19)
    times_out(rig, 39, "an acknowledgement of .*")


def test_pause_suspends_timeouts_but_not_pings(rig):
    rig.feed("30 7F 00")
    rig.session.watchdog.set_paused(True, 0)
    for now in 54, 108, 162:
        rig.at(now)
        rig.expect("C0 00")
    rig.session.watchdog.set_paused(False, 170)
    times_out(rig, 190, "the rest of a packet")
