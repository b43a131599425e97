"""`kom run` with an `mqtt-publish` line, a Mosquitto, and paho as device and subscriber."""

import json
import time
from contextlib import contextmanager
from signal import SIGKILL
from types import SimpleNamespace

import pytest

from lines.mqtt.sender import NOT_SENT
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_observer import observing
from tests.support.running import KomProcess
from tests.support.waiting import until

SITE = """
lines:
  l:
    protocol: mqtt
    host: 127.0.0.1:{plain}
    payload_type: json
    stations:
      s:
        address: dev
        missing: keep
        points:
          a: {{type: Ai, address: JA=a}}
          t: {{type: TxtI, address: JA=t}}
          o: {{type: Ao, address: JA=o, topic: dev/o, payload: "{{value}}", max: 100}}
  up:
    protocol: mqtt-publish
    host: {hosts}
    max_reconnect_delay: 50ms
    retain: true
"""


@contextmanager
def running(tmp_path, *settings, broker_settings=(), first_host=""):
    with (
        Mosquitto(tmp_path, settings=broker_settings) as broker,
        observing(broker.plain_port, "#") as peer,
    ):
        text = SITE.format(plain=broker.plain_port, hosts=f"{first_host}127.0.0.1:{broker.port}")
        with KomProcess(text + "".join(f"    {each}\n" for each in settings), tmp_path) as kom:

            def heard(topic):
                return [json.loads(data or "null") for name, data in peer.messages if name == topic]

            def say(topic, retain=False, **fields):
                peer.client.publish(topic, json.dumps(fields), 1, retain).wait_for_publish(15)

            def reload(old, new):
                kom.path.write_text(kom.path.read_text().replace(old, new))
                assert kom.cli("reload").returncode == 0

            yield SimpleNamespace(
                kom=kom, broker=broker, peer=peer, heard=heard, say=say, reload=reload
            )


async def connected(rig):
    await until(lambda: all(line["connected"] for line in rig.kom.lines()))


def last(rig, topic, key="value"):
    return ([{}, *rig.heard(topic)][-1] or {}).get(key)


async def retained(broker):
    with observing(broker.plain_port, "#") as late:
        late.client.publish("end", "", 1)
        await until(lambda: ("end", b"") in late.messages)
        return {name: json.loads(data) for name, data in late.messages if data.startswith(b"{")}


async def test_the_broker_keeps_nothing_that_kom_does_not_vouch_for(tmp_path):
    with running(tmp_path, "publish: [l.s.a]", "topic: old/{point}") as rig:
        await connected(rig)
        rig.say("dev", a=1, t="x")
        await until(lambda: last(rig, "old/a") == 1)
        rig.reload("[l.s.a]", "[l.s.a, l.s.t]")
        await until(lambda: last(rig, "old/t") == "x")
        rig.reload("old/", "new/")
        await until(lambda: last(rig, "new/t") == "x")
        valid = {name for name, each in (await retained(rig.broker)).items() if each["valid"]}
        assert valid == {"new/a", "new/t"}

        rig.kom.stop(SIGKILL)
        rig.kom.start()
        await until(lambda: last(rig, "new/a", "valid") is last(rig, "new/t", "valid") is False)
        rig.reload("retain: true", "retain: false")
        await until(lambda: None in rig.heard("new/t"))
        assert "new/a" not in await retained(rig.broker)


async def test_a_broker_that_takes_over_gets_the_steady_points(tmp_path):
    with (
        Mosquitto(tmp_path) as first,
        observing(first.plain_port, "kom/l/s/a") as early,
        running(
            tmp_path,
            "publish: l.s.a",
            "payload: '{\"v\": {value}}'",
            first_host=f"127.0.0.1:{first.port},",
        ) as rig,
    ):
        await connected(rig)
        rig.say("dev", a=1)
        await until(lambda: ("kom/l/s/a", b'{"v": 1.0}') in early.messages)
        rig.say("dev", t="a later message shows that the acknowledgement has had time")
        await until(lambda: rig.kom.point("l.s.t")["valid"])
        first.kill()
        await until(lambda: last(rig, "kom/l/s/a", "v") == 1)


async def test_a_station_in_one_message_and_a_text_that_is_too_large(tmp_path):
    limit = ["max_packet_size 2000"]
    with running(tmp_path, "publish: 'l.*'", "group_by: station", broker_settings=limit) as rig:

        def values():
            points = last(rig, "kom/l/s", "points") or {}
            return [each["reason"] or each["value"] for each in map(points.get, "at") if each]

        await connected(rig)
        rig.say("dev", a=1, t="x")
        await until(lambda: values() == [1, "x"])
        assert last(rig, "kom/l/s", "name") == "l.s"
        rig.say("dev", t="x" * 1900)
        rig.say("dev", a=2)
        await until(lambda: values() == [2, NOT_SENT])
        rig.say("dev", t="y")
        await until(lambda: values() == [2, "y"])
        assert "closes the connection in answer to it" in rig.kom.log()


async def test_commands(tmp_path):
    settings = "publish: l.s.a", "writable: 'l.*'", "command_topic: set/{name}"
    with running(tmp_path, *settings, "command_priority: 9") as rig:

        async def outcome(name="l.s.o", **order):
            before = len(rig.heard(f"set/{name}/result"))
            rig.say(f"set/{name}", **order)
            await until(lambda: len(rig.heard(f"set/{name}/result")) > before)
            assert last(rig, f"set/{name}/result", "id") == order.get("id")
            return last(rig, f"set/{name}/result", "outcome")

        await connected(rig)
        assert await outcome(value=1, id="first", time=time.time()) == "done"
        assert rig.kom.point("l.s.o")["priority"] == 9
        assert await outcome(value=1, id="first") == "done"
        assert last(rig, "set/l.s.o/result", "duplicate") is True
        for order in (
            {"value": 2, "id": "first"},
            {"value": 2, "priority": 12},
            {"value": 2, "priority": "1"},
            {"value": 101, "id": [1]},
            {"value": 2, "time": time.time() - 60},
            {"value": 2, "expires": "2020-01-01T00:00:00Z"},
            {"value": 2, "valid": True},
            {"value": 2, "name": "l.s.a"},
            {"value": 2, "name": "l.s.none"},
            {},
        ):
            assert await outcome(**order) == "not done"
        assert "l.s.o = 1 at priority 9, by the peer of line up via mqtt-publish" in rig.kom.log()

        rig.kom.stop(SIGKILL)
        rig.say("set/l.s.o", value=3)
        rig.say("set/l.s.o", value=4, retain=True)
        rig.kom.start()
        await until(lambda: "retained" in last(rig, "set/l.s.o/result", "error"))
        await connected(rig)
        await outcome(value=1, id="first")
        assert await outcome(value=5, priority=0) == "done"
        await until(lambda: 5 in rig.heard("dev/o"))
        assert rig.heard("dev/o") == [1, 5]


@pytest.mark.parametrize(
    ("limit", "ours"), [("max_packet_size 2000", "1MiB"), ("message_size_limit 2000", 2000)]
)
async def test_a_text_past_the_brokers_limit_costs_itself(limit, ours, tmp_path):
    settings = "publish: 'l.*'", f"max_message_size: {ours}"
    with running(tmp_path, *settings, broker_settings=[limit]) as rig:
        await connected(rig)
        for number in range(10):
            rig.say("dev", a=number, t=str(number) * 1950)
        await until(lambda: last(rig, "kom/l/s/a") == 9)
        await until(lambda: rig.kom.lines()[1]["counters"].get("set_aside") == 10)
        await until(lambda: last(rig, "kom/l/s/t", "reason") == NOT_SENT)
        numbers = [each["value"] for each in rig.heard("kom/l/s/a") if each["valid"]]
        assert list(dict.fromkeys(numbers)) == list(range(10))
        assert len(numbers) < 15
        assert rig.kom.lines()[1]["counters"]["connects"] < 8
