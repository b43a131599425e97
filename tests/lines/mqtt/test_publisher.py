import json

from tests.support.uplinks import uplink
from tests.support.waiting import until

SETTINGS = "protocol: mqtt-publish\npublish: '*.volts'\ntopic: site/{station}/{point}"


async def online(rig):
    peer = await rig.broker.handshake()
    assert peer.connect.endswith(b"\0\x0akom/status\0\7offline")
    status = await peer.read_publish()
    assert (*status[:3], status.retain) == ("kom/status", b"online", 1, True)
    peer.send("40 02", status.packet_id.to_bytes(2))
    return peer


async def test_in_order_and_again_until_acknowledged(tmp_path):
    async with uplink(SETTINGS, tmp_path) as rig:
        rig.volts.update(1.5, 1000)
        rig.pump.update(True, 1000)
        rig.volts.update("?", 2000)
        peer = await online(rig)
        state = await peer.read_publish()
        assert json.loads(state.payload)["reason"] == "no value received yet"
        peer.send("40 02", state.packet_id.to_bytes(2))
        first, second = [await peer.read_publish() for _ in range(2)]
        assert (first.topic, first.qos) == ("site/m/volts", 1)
        assert json.loads(first.payload) == {
            "name": "bus.m.volts",
            "value": 1.5,
            "valid": True,
            "reason": None,
            "time": "1970-01-01T00:00:01.000Z",
            "unit": "V",
        }
        peer.send("40 02", first.packet_id.to_bytes(2))
        peer.close()
        rig.volts.update(3.0, 3000)
        peer = await online(rig)
        again = [await peer.read_publish() for _ in range(2)]
        assert (again[0].payload, json.loads(again[1].payload)["value"]) == (second.payload, 3)
        for each in again:
            peer.send("40 02", each.packet_id.to_bytes(2))
        await until(lambda: len(rig.line.outbox) == 0)
