import threading

from kom.config.loader import load_site
from kom.driver import Driver
from kom.store.disk import Disk
from tests.kom.store.test_store import values
from tests.lines.mqtt.site import Rig, line_yaml
from tests.support.running import write_site
from tests.support.scripted_broker import ScriptedBroker

BODY = """
ping_interval: 100ms
publish_qos: 2
stations:
  s: {address: t, points: {v: {type: Ai, address: IN_DATA, archive: true}, o: {type: Ao, topic: o}}}
"""


async def test_the_acknowledgement_waits_for_the_commit_and_the_value_does_not(start, monkeypatch):
    rig, disk_may_go, write = await start(BODY), threading.Event(), Disk.write
    monkeypatch.setattr(Disk, "write", lambda *call: disk_may_go.wait(15) and write(*call))
    await rig.feed("t", "1", qos=1, packet_id=7)
    await rig.peer.expect("c0 00")
    assert rig.values("s") == {"v": 1}
    disk_may_go.set()
    while (packet := await rig.peer.read_packet()) == (0xC0, b""):
        pass
    assert packet == (0x40, b"\0\7")


async def test_after_a_restart_a_redelivery_is_live_but_not_stored_again(tmp_path):
    async with ScriptedBroker() as broker:
        path, packet_ids = (
            write_site(line_yaml(BODY.replace("100ms", "0"), broker.port), tmp_path),
            [],
        )
        for is_second in (False, True):
            async with Driver(load_site(path)) as driver:
                rig = Rig(driver, broker)
                await rig.connect(session_present=is_second)
                write = rig.write("s.o", 1)
                packet_ids.append((await rig.peer.read_publish()).packet_id)
                write.cancel()
                await rig.feed("t", "1", qos=1, packet_id=1, dup=is_second)
                await rig.feed("t", "2", qos=2, packet_id=2, dup=is_second)
                assert (rig.values("s"), await values(driver)) == ({"v": 2}, [1, 2])
                if is_second:  # the same id with another payload is another message
                    await rig.feed("t", "3", qos=1, packet_id=1, dup=True)
                    assert await values(driver) == [1, 2, 3]
                rig.peer.close()
    assert packet_ids[0] != packet_ids[1]


async def test_a_filter_dropped_while_the_driver_was_down_is_unsubscribed(tmp_path):
    async with ScriptedBroker() as broker:
        for topic_filter in ("old", "t"):
            path = write_site(
                line_yaml(f"topic_filter: {topic_filter}" + BODY, broker.port), tmp_path
            )
            async with Driver(load_site(path)) as driver:
                if topic_filter == "old":
                    rig = Rig(driver, broker)
                    await rig.connect()
                    rig.peer.close()
                else:
                    peer = await broker.handshake(session_present=True)
                    packets = dict([await peer.read_packet() for _ in range(2)])
                    assert packets[0xA2][2:] == b"\0\3old"
                    peer.close()


async def test_a_new_sessions_message_is_no_copy_of_an_old_one(start):
    rig = await start(BODY.replace("100ms", "0"))
    await rig.feed("t", "1", qos=1, packet_id=1)
    await rig.feed("t", "0", qos=1, packet_id=2)
    await rig.reconnect(session_present=False)
    await rig.feed("t", "1", qos=1, packet_id=1, dup=True)
    assert await values(rig.driver) == [1, 0, 1]
