import pytest

from kom.errors import LinkError
from lines.mqtt.client.events import Connected, Notice, Ready, Subscribed
from tests.lines.mqtt.client.rigs import SessionRig


def subscribing(filters):
    rig = SessionRig()
    rig.session.subscriptions.want(filters)
    return rig.connect()


def kinds(rig):
    return [type(event) for event in rig.events]


def test_subscribe_bytes_mqtt_3_8_1_1_mqtt_3_8_3_1_mqtt_3_8_3_4():
    rig = subscribing({"é": 2, "#": 0})
    rig.expect("82 0B 00 01 00 02 C3 A9 02 00 01 23 00")
    assert kinds(rig) == [Connected]
    rig.feed("30 03 00 01 74", "90 04 00 01 02 00", "31 03 00 01 74")
    assert kinds(rig) == [Connected, list, Subscribed, Ready, list]


def test_no_filters_no_packets_mqtt_3_8_3_3_mqtt_3_10_3_2():
    rig = subscribing({})
    rig.expect()
    assert kinds(rig) == [Connected, Subscribed, Ready]


def test_only_the_difference_is_sent_mqtt_3_10_1_1_mqtt_3_10_3_1():
    rig = subscribing({"a": 0, "b": 0, "c": 0, "d": 0})
    rig.sent()
    rig.session.subscriptions.want({"c": 0, "d": 1})
    rig.expect("A2 08 00 02 00 01 61 00 01 62", "82 06 00 03 00 01 64 01")
    rig.session.subscriptions.want({"c": 0, "d": 1})
    rig.expect()


def test_filter_that_comes_and_goes_before_any_answer():
    rig = subscribing({"a": 0})
    for filters in {}, {"a": 0}:
        rig.session.subscriptions.want(filters)
        rig.sent()
    rig.session.subscriptions.want({})
    rig.expect("A2 05 00 04 00 01 61")


@pytest.mark.parametrize(
    ("present", "expected"),
    [(True, "A2 05 00 03 00 01 61 82 06 00 04 00 01 62 00"), (False, "82 06 00 03 00 01 62 00")],
)
def test_reconnect_subscribes_again_and_repeats_a_lost_unsubscribe(present, expected):
    rig = subscribing({"a": 0, "b": 0})
    rig.feed("90 04 00 01 00 00")
    rig.session.subscriptions.want({"b": 0})
    rig.sent()
    rig.connect(present).expect(expected)


def test_ready_waits_for_every_packet():
    rig = subscribing({str(number): 0 for number in range(9)})
    rig.feed("90 0A 00 01", bytes(8))
    assert Ready not in kinds(rig)
    rig.feed("90 03 00 02 00")
    assert Ready in kinds(rig)


def test_refusal_and_lower_qos_are_warnings_mqtt_3_9_3_1_mqtt_3_8_4_6():
    rig = subscribing({"a": 1, "b": 2})
    rig.feed("90 04 00 01 80 01")
    assert kinds(rig) == [Connected, Notice, Notice, Subscribed, Ready]
    assert "refused to subscribe to a;" in rig.events[1].text
    assert "b (QoS 1 instead of 2)" in rig.events[2].text
    assert rig.session.subscriptions.refused == {"a"}


def test_optional_filters_may_all_be_refused():
    rig = SessionRig()
    rig.session.subscriptions.want({"#": 1}, required=False)
    rig.connect().feed("90 03 00 01 80")
    assert kinds(rig) == [Connected, Notice, Subscribed, Ready]
    assert rig.session.subscriptions.refused == {"#"}


def test_asking_again_shares_packets_and_a_refusal_is_silent():
    rig = subscribing({"a": 1})
    rig.feed("90 03 00 01 01")
    rig.sent()
    rig.events.clear()
    rig.session.subscriptions.ask_again(["b", "a"])
    rig.session.subscriptions.ask_again(["c", "b"])
    rig.expect(
        "82 06 00 02 00 01 61 01",
        "82 0A 00 03 00 01 62 00 00 01 63 00",
        "A2 08 00 04 00 01 62 00 01 63",
    )
    rig.feed("90 03 00 02 01", "90 04 00 03 80 00", "B0 02 00 04")
    assert kinds(rig) == [Subscribed]
    assert (rig.session.subscriptions.refused, rig.session.state.subscribed) == (set(), {"a"})


@pytest.mark.parametrize("code", ["00", "80"])
def test_asking_again_repeats_no_warning(code):
    rig = subscribing({"a": 1, "b": 1})
    rig.feed("90 04 00 01 01", code)
    rig.session.subscriptions.ask_again(["b"])
    rig.sent()
    rig.feed("90 03 00 02", code)
    assert kinds(rig).count(Notice) == 1


def test_loss_while_asking_again_leaves_no_filter():
    rig = subscribing({})
    for _ in range(2):
        rig.session.subscriptions.ask_again(["b"])
        rig.sent()
    rig.feed("90 03 00 01 00", "B0 02 00 02", "90 03 00 03 00")
    rig.connect(present=True).expect("A2 05 00 05 00 01 62")


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        pytest.param("90 04 00 01 80 80", r"refused every subscription \(a, b\)", id="all refused"),
        pytest.param("90 03 00 01 00", "1 codes for 2 filters", id="MQTT-3.8.4-5"),
        pytest.param("90 04 00 01 00 03", "reserved code", id="MQTT-3.9.3-2"),
        pytest.param("B0 02 00 01", "nothing awaits", id="wrong kind"),
    ],
)
def test_fatal_answers(answer, words):
    with pytest.raises(LinkError, match=words):
        subscribing({"a": 1, "b": 2}).feed(answer)
