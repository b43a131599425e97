"""CONNECT, CONNACK, DISCONNECT, and the packets that end a connection."""

import pytest

from kom.errors import LinkError
from lines.mqtt.client import TlsOptions, Will
from lines.mqtt.client.errors import ProtocolError
from tests.lines.mqtt.client.rigs import SessionRig
from tests.support.scripted_broker import wire

MQTT_4 = "00 04 4D 51 54 54 04"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        pytest.param(
            {},
            f"10 0D {MQTT_4} 00 00 3C 00 01 6B",
            id="MQTT-3.1.0-1 MQTT-3.1.2-1 MQTT-3.1.2-2 MQTT-3.1.2-3 MQTT-3.1.2-11 MQTT-3.1.2-13 "
            "MQTT-3.1.2-15 MQTT-3.1.2-18 MQTT-3.1.2-20 MQTT-3.1.3-5 MQTT-7.0.0-2",
        ),
        pytest.param(
            {"client_id": "", "clean_session": True, "keep_alive": 0},
            f"10 0C {MQTT_4} 02 00 00 00 00",
            id="MQTT-3.1.3-3",
        ),
        pytest.param(
            {"client_id": "é", "user_name": "ü"},
            f"10 12 {MQTT_4} 80 00 3C 00 02 C3 A9 00 02 C3 BC",
            id="MQTT-3.1.2-19 MQTT-3.1.3-4 MQTT-3.1.3-11",
        ),
        pytest.param(
            {"will": Will("é", b"\xff", 2, True), "user_name": "u", "password": "p"},
            f"10 1A {MQTT_4} F4 00 3C 00 01 6B 00 02 C3 A9 00 01 FF 00 01 75 00 01 70",
            id="MQTT-3.1.2-9 MQTT-3.1.2-21 MQTT-3.1.3-1 MQTT-3.1.3-10",
        ),
    ],
)
def test_connect_bytes(options, expected):
    assert SessionRig(**options).start() == wire(expected)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        pytest.param(lambda: Will("t", b"", 3), "QoS", id="MQTT-3.1.2-14"),
        pytest.param(lambda: SessionRig(password="p"), "user name", id="MQTT-3.1.2-22"),
        pytest.param(lambda: SessionRig(""), "clean session", id="MQTT-3.1.3-7"),
        pytest.param(lambda: SessionRig(keep_alive=65536), "keep-alive", id="keep-alive"),
        pytest.param(lambda: Will("t", bytes(65536)), "65535", id="will payload"),
    ],
)
def test_impossible_options(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_only_one_connect_and_nothing_else_before_connack_mqtt_3_1_0_2():
    rig = SessionRig()
    rig.session.subscriptions.want({"a": 0})
    assert rig.start() == wire(f"10 0D {MQTT_4} 00 00 3C 00 01 6B")
    rig.at(19)
    rig.expect()


@pytest.mark.parametrize(
    ("code", "words"),
    [(1, "3.1.1"), (2, "client id"), (3, "unavailable"), (4, "password"), (5, "not authorised")],
)
def test_refusal_is_explained_and_keeps_the_session_mqtt_3_2_2_4(rig, code, words):
    pending = rig.publish(b"x", 1)
    rig.sent()
    rig.start()
    with pytest.raises(LinkError, match=f"refused .*code {code}.*{words}"):
        rig.feed("20 02 00", bytes([code]))
    assert not pending.done()


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        pytest.param("30 03 00 01 74", "not a valid CONNACK", id="MQTT-3.2.0-1"),
        pytest.param(b"HTTP/1.1 400", "WebSocket", id="a web server"),
        pytest.param("20 02 01 00", "Session Present", id="MQTT-3.2.2-1"),
        pytest.param("20 02 02 00", "reserved", id="reserved flags"),
    ],
)
def test_bad_answer_to_connect(answer, words):
    rig = SessionRig(clean_session=True)
    rig.start()
    with pytest.raises(LinkError, match=words):
        rig.feed(answer)
    assert rig.events == []


@pytest.mark.parametrize(
    "packet",
    [
        pytest.param("30 03 00 01 FF", id="MQTT-1.5.3-1 not UTF-8"),
        pytest.param("30 05 00 03 ED A0 80", id="MQTT-1.5.3-1 surrogate"),
        pytest.param("30 03 00 01 00", id="MQTT-1.5.3-2"),
        pytest.param("60 02 00 01", id="MQTT-2.2.2-2 PUBREL"),
        pytest.param("41 02 00 01", id="MQTT-2.2.2-2 PUBACK"),
        pytest.param("32 05 00 01 74 00 00", id="MQTT-2.3.1-1 PUBLISH"),
        pytest.param("40 02 00 00", id="MQTT-2.3.1-1 PUBACK"),
        pytest.param("90 03 00 09 00", id="MQTT-2.3.1-7"),
        pytest.param("38 03 00 01 74", id="MQTT-3.3.1-2"),
        pytest.param("36 05 00 01 74 00 01", id="MQTT-3.3.1-4"),
        pytest.param("30 03 00 01 23", id="MQTT-3.3.2-2"),
        pytest.param("30 03 00 00 78", id="MQTT-4.7.3-1"),
        pytest.param("30 FF FF FF FF 01", id="MQTT-4.8.0-1 length"),
        pytest.param("30 03 00 09 74", id="MQTT-4.8.0-1 topic past the end"),
        pytest.param("32 03 00 01 74", id="MQTT-4.8.0-1 no id"),
        pytest.param("40 FF FF 7F", id="MQTT-4.8.0-1 huge PUBACK"),
        pytest.param("C0 00", id="MQTT-4.8.0-1 a client's packet"),
        pytest.param("20 02 00 00", id="MQTT-4.8.0-1 second CONNACK"),
    ],
)
def test_violation_ends_the_connection_after_the_good_messages(rig, packet):
    with pytest.raises(ProtocolError):
        rig.feed("32 06 00 01 74 00 01 78", packet)
    assert rig.payloads == [b"x"]
    rig.expect("40 02 00 01")


def test_disconnect_is_the_last_packet_mqtt_3_14_1_1_mqtt_3_14_4_2(rig):
    rig.publish(b"x", 0)
    rig.session.disconnect()
    rig.feed("62 02 00 01")
    rig.publish(b"y", 0)
    rig.at(1000)
    rig.expect("30 04 00 01 74 78", "E0 00")


def test_trace_shows_every_packet_and_no_secret():
    rig = SessionRig(user_name="u", password="secret", tls=TlsOptions(key_password="secret"))
    lines = []
    rig.session.trace = lines.append
    rig.session.subscriptions.want({"a/#": 1})
    rig.connect().sent()
    rig.feed("90 03 00 01 01", "33 B1 02 00 01 74 00 07", b"\n" + b"x" * 299)
    rig.publish(b"on", 0)
    rig.sent()
    assert lines == [
        "-> CONNECT client_id='k' clean_session=0 keep_alive=60 user_name='u' password=***",
        "<- CONNACK session_present=0 code=0",
        "-> SUBSCRIBE id=1 'a/#' qos=1",
        "<- SUBACK id=1 qos=1",
        f"<- PUBLISH 't' qos=1 id=7 retain payload='\\n{'x' * 199}'... (300 bytes)",
        "-> PUBACK id=7",
        "-> PUBLISH 't' qos=0 payload='on'",
    ]
    assert "secret" not in repr(rig.options)
