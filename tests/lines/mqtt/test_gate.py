import pytest

from kom.config.model import Mode
from kom.errors import WriteRejected
from tests.support.waiting import until

GATED = """
%s
stations:
  s:
    address: t
    station_will_topic: gone
    points:
      data: {type: TxtI, address: IN_DATA}
      id: {type: Ci, address: IN_ID}
      ack: {type: Co, address: ACK_ID}
  free: {address: free, points: {data: {type: TxtI, address: IN_DATA}}}
"""


async def test_the_next_message_and_the_acknowledgement_wait_while_pings_go_on(start):
    rig = await start(GATED % "ping_interval: 100ms")
    rig.peer.publish("t", b"one", qos=1, packet_id=1)
    rig.peer.publish("t", b"two", qos=2, packet_id=2)
    rig.peer.publish("free", b"three", qos=1, packet_id=3)
    await until(lambda: rig.values("free") == {"data": "three"})
    await rig.peer.expect("c0 00")
    assert (rig.values("s"), rig.line.counters["received"]) == ({"data": "one", "id": 1}, 2)
    with pytest.raises(WriteRejected, match="has the id 1, not 2"):
        await rig.write("s.ack", 2)
    await rig.write("s.ack", 1)
    await rig.peer.expect("40 02 00 01")
    assert rig.values("s") == {"data": "two", "id": 2, "ack": 1}
    await rig.write("s.ack", 2)
    await rig.peer.expect("50 02 00 02", "40 02 00 03")
    assert rig.line.counters["received"] == 3
    with pytest.raises(WriteRejected, match="no message is waiting"):
        await rig.write("s.ack", 2)


async def test_a_flood_at_qos_0_is_bounded_and_counted(start):
    rig = await start(GATED % "max_held_messages: 5")
    for number in range(100):
        rig.peer.publish("t", b"%d" % number)
    await until(lambda: rig.line.counters["held_dropped"] == 95)
    for number in range(5):
        assert rig.values("s")["data"] == str(number)
        await rig.write("s.ack", 0)
    assert rig.line.counters["received"] == 5


async def test_a_flood_at_qos_1_waits_at_the_broker_and_loses_nothing(start):
    rig = await start(GATED % "max_held_size: 100KiB")
    for number in range(1, 201):
        rig.peer.publish("t", b"x" * 20_000, qos=1, packet_id=number)
    (gate,) = rig.line._dispatcher.gates.values()
    for number in range(1, 201):
        await until(lambda number=number: rig.values("s").get("id") == number)
        assert len(gate) < 40
        await rig.write("s.ack", number)
    assert rig.line.counters["held_dropped"] == 0


async def test_a_held_message_survives_a_reconnect_and_is_shown_once(start):
    rig = await start(GATED % "")
    await rig.feed("t", "one", qos=1, packet_id=1)
    await rig.reconnect(session_present=True)
    rig.peer.publish("t", b"one", qos=1, packet_id=1, dup=True)
    await rig.feed("free", "marker")
    assert rig.values("s") == {"data": "one", "id": 1}
    await rig.write("s.ack", 1)
    while (packet := await rig.peer.read_packet()) == (0xC0, b""):
        pass
    assert packet == (0x40, b"\0\1")
    with pytest.raises(WriteRejected):
        await rig.write("s.ack", 1)


async def test_messages_older_than_a_will_do_not_revive_the_station(start):
    rig = await start(GATED % "")
    await rig.feed("t", "one")
    rig.peer.publish("t", b"two")
    await rig.feed("gone", "")
    await rig.write("s.ack", 0)
    assert rig.values("s")["data"] == "two"
    await rig.write("s.ack", 0)
    assert (rig.line.stations["s"].state, rig.point("s.data").valid) == ("StHardErr", False)


async def test_a_stopped_station_lets_its_acknowledgements_go(start):
    rig = await start(GATED % "")
    await rig.feed("t", "one", qos=1, packet_id=1)
    rig.line.stations["s"].set_mode(Mode.OFF)
    await rig.peer.expect("40 02 00 01")
    assert rig.line.counters["held_dropped"] == 1


async def test_held_messages_outlast_a_reload_that_replaces_their_station(start):
    rig = await start(GATED % "")
    await rig.feed("t", "one", qos=1, packet_id=1)
    rig.peer.publish("t", b"two", qos=1, packet_id=2)
    await rig.feed("free", "marker")
    path = rig.driver.site.path
    path.write_text(path.read_text().replace("address: t\n", "address: t\n        timeout: 1h\n"))
    await rig.driver.reload()
    assert rig.values("s") == {"data": "one", "id": 1}
    await rig.write("s.ack", 1)
    assert rig.values("s")["data"] == "two"


async def test_a_device_that_goes_on_speaking_keeps_the_waiting_message_on_show(start):
    rig = await start((GATED % "").replace("address: t\n", "address: t\n    timeout: 200ms\n"))
    await rig.feed("t", "one")
    await until(lambda: not rig.values("s"))
    changes = rig.record_changes()
    rig.peer.publish("t", b"two")
    await until(lambda: rig.line.stations["s"].counters["received"] == 2)
    assert ("data", "one") in changes and ("data", "two") not in changes
