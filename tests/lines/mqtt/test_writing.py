import pytest

from kom.errors import WriteFailed, WriteRejected, WriteTimeout

OUTPUTS = """
payload_type: json
%s
stations:
  s:
    address: data
    station_will_topic: gone
    points:
      topic: {type: TxtO, address: OUT_TOPIC, start_value: cmd}
      value: {type: TxtO, address: OUT_VALUE, start_value: never sent}
      setpoint: {type: Ao, address: JA=sp, topic: sp/set, payload: '{"sp": {value}}', scale: 0.1}
      label: {type: TxtO, payload: '{"label": "{value}"}'}
      relay: {type: Do, address: JA=relay, topic: relay, payload_on: OPEN, payload_off: SHUT}
      clock: {type: ToA, topic: clock}
      shown: {type: Ao, address: JA=shown}
"""


@pytest.mark.parametrize(
    ("point", "value", "topic", "payload"),
    [
        ("value", "čau", "cmd", "čau"),
        ("setpoint", 21.7, "sp/set", '{"sp": 217}'),
        ("label", 'a", "x": "\n', "cmd", r'{"label": "a\", \"x\": \"\n"}'),
        ("relay", "on", "relay", "OPEN"),
        ("clock", 1648731311, "clock", "2022-03-31T12:55:11.000Z"),
    ],
)
async def test_what_a_write_publishes(start, point, value, topic, payload):
    rig = await start(OUTPUTS % "")
    assert await rig.written(f"s.{point}", value) == (topic, payload.encode(), 0, 0, False, False)


async def test_out_topic_sends_nothing_and_outlives_the_connection(start):
    rig = await start(OUTPUTS % "publish_retain: YES")
    await rig.write("s.topic", "other")
    with pytest.raises(WriteRejected):
        await rig.write("s.topic", "wild/#")
    await rig.reconnect()
    assert await rig.written("s.value", "x") == ("other", b"x", 0, 0, True, False)


async def test_qos_2_is_complete_at_pubcomp(start):
    rig = await start(OUTPUTS % "publish_qos: QoS_2")
    write = rig.write("s.value", "x")
    packet_id = (await rig.peer.read_publish()).packet_id.to_bytes(2)
    rig.peer.send("50 02", packet_id)
    await rig.peer.expect("62 02", packet_id)
    assert not write.done()
    rig.peer.send("70 02", packet_id)
    await write
    assert rig.point("s.value").value == "x"


async def test_a_write_past_its_deadline_is_not_resent(start):
    rig = await start(OUTPUTS % "publish_qos: 1\nwrite_timeout: 200ms")
    with pytest.raises(WriteTimeout):
        await rig.write("s.value", "late")
    await rig.reconnect(session_present=True)
    write = rig.write("s.value", "next")
    assert (await rig.peer.read_publish()).payload == b"next"
    write.cancel()


async def test_reading_an_output_back_never_writes_even_when_retained(start):
    rig = await start(OUTPUTS % "")
    await rig.feed("data", '{"sp": 300, "relay": "SHUT"}', retain=True)
    assert (rig.values("s")["setpoint"], rig.values("s")["relay"]) == (30, False)
    assert (await rig.written("s.value", "first")).payload == b"first"


async def test_writes_that_cannot_work_are_refused(start):
    rig = await start(OUTPUTS % "payload_encoding: iso-8859-1")
    with pytest.raises(WriteRejected, match="no topic"):
        await rig.write("s.shown", 1)
    with pytest.raises(WriteRejected, match="'č' does not exist in iso-8859-1"):
        await rig.write("s.value", "čau")
    await rig.feed("gone", "")
    with pytest.raises(WriteFailed, match="will was received"):
        await rig.write("s.value", "x")
    assert rig.line.counters["sent"] == 0


async def test_d2000s_connection_parameters_reach_the_wire(start):
    rig = await start("""
        client_id: gw
        user_name: u
        password: 007
        clean_session_flag: YES
        keep_alive: 2m
        will_flag: YES
        will_qos: QoS_1
        will_retain: YES
        will_topic: w
        will_message: bye
        topic_filter: [a/+, b/#]
        subscribe_qos: QoS_2
        """)
    assert rig.peer.connect == b"\0\4MQTT\4\xee\0\x78\0\2gw\0\1w\0\3bye\0\1u\0\x03007"
    assert rig.filters == {"a/+": 2, "b/#": 2}
