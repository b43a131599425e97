from itertools import count

import pytest

from tests.lines.mqtt.client.rigs import SessionRig
from tests.support.scripted_broker import publish_packet

SUBACK, PINGRESP = "90 03 00 01 01", "D0 00"
ids = count(1)


def messages(*payloads, qos=1):
    return b"".join(publish_packet("t", payload, qos, next(ids)) for payload in payloads)


def resumed(present=True):
    rig = SessionRig()
    rig.session.subscriptions.want({"t": 1})
    rig.connect(present).sent()
    return rig


def answer_ping(rig, *before):
    assert rig.sent().endswith(b"\xc0\0")
    rig.feed(*before, PINGRESP)


@pytest.mark.parametrize("present", [False, True])
def test_nothing_queued(present):
    rig = resumed(present)
    rig.feed(SUBACK, messages(b"live"))
    assert (rig.payloads, rig.backlog) == ([b"live"], [])


def test_backlog_goes_on_behind_the_suback_and_no_batch_mixes():
    rig = resumed()
    rig.feed(messages(b"a"), SUBACK)
    answer_ping(rig, messages(b"b"), messages(b"unqueued", qos=0), messages(b"c"))
    rig.sent()
    rig.feed(PINGRESP, messages(b"live"))
    assert rig.backlog == [b"a", b"b", b"c"]
    assert rig.payloads == [b"a", b"b", b"unqueued", b"c", b"live"]


def test_live_traffic_that_leaves_room_in_the_window_ends_it():
    rig = resumed()
    rig.feed(messages(*[b""] * 4), SUBACK)
    for size in 4, 4, 2, 1, 2:
        assert rig.session.is_catching_up
        answer_ping(rig, messages(*[b""] * size))
    assert not rig.session.is_catching_up


def test_rounds_are_bounded(monkeypatch):
    monkeypatch.setattr("lines.mqtt.client.catch_up.MAX_ROUNDS", 5)
    rig = resumed()
    rig.feed(messages(b""), SUBACK)
    for _ in range(4):
        answer_ping(rig, messages(b""))
    assert not rig.session.is_catching_up


@pytest.mark.parametrize("is_released", [False, True])
def test_with_a_held_message_only_room_that_we_made_brings_backlog(is_released):
    rig = resumed()
    rig.hold = True
    rig.feed(messages(b"a"), SUBACK)
    answer_ping(rig)
    rig.expect()
    if is_released:
        rig.tickets[0].release()
        rig.sent()
    rig.feed(messages(b"b"))
    assert rig.backlog == ([b"a", b"b"] if is_released else [b"a"])
