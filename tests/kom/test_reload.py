import asyncio
import signal
from contextlib import AsyncExitStack
from pathlib import Path

import pytest

from kom.config.loader import load_site
from kom.config.model import Mode
from kom.config.problems import ConfigError
from kom.driver import Driver
from kom.reload import Differences
from tests.lines.mqtt.site import line_yaml, mqtt_line
from tests.support.mosquitto import Mosquitto
from tests.support.running import KomProcess
from tests.support.waiting import until

BODY = """
payload_type: json
topic_filter: a/#
stations:
  s:
    address: a/s
    points:
      v: {type: Ai, address: JA=v, unit: V}
      out: {type: Ao, topic: cmd, start_value: 1}
  t: {address: a/t, points: {v: {type: Ai, address: JA=v}}}
"""


@pytest.fixture
async def rig(tmp_path):
    """Both stations have a value, and `out` is held at priority 5."""
    async with AsyncExitStack() as stack:
        rig = await stack.enter_async_context(mqtt_line(BODY, tmp_path))
        for topic in ("a/s", "a/t"):
            await rig.feed(topic, '{"v": 1}')
        await rig.written("s.out", 7, 5)
        yield rig


async def edit(rig, old, new):
    path = rig.driver.site.path
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))
    return await rig.driver.reload()


async def is_undisturbed(rig):
    """The next thing on the same connection is the acknowledgement of this probe.

    Only a subscription, which asks for the retained messages again, may come before it.
    """
    await rig.feed("a/probe", "", qos=1, packet_id=9)
    packet = await rig.peer.read_packet()
    packet = await rig.peer.read_packet() if packet[0] == 0x82 else packet
    return packet == (0x40, b"\0\x09") and rig.point("s.out").priority == 5


async def test_a_new_point_joins_on_the_same_connection(rig):
    found = await edit(
        rig, "v: {", "w: {type: Ao, address: JA=w, topic: w, start_value: 3}\n          v: {"
    )
    assert found == Differences(added=["l.s.w"])
    assert (rig.values("s"), await is_undisturbed(rig)) == ({"w": 3, "v": 1, "out": 7}, True)
    await rig.feed("a/s", '{"v": 2, "w": 4}')
    assert [point.value for point in rig.driver.table] == [4, 2, 7, 1]


@pytest.mark.parametrize(
    ("old", "new", "found", "valid"),
    [
        ("unit: V", "unit: kV", Differences(changed=["l.s.v"]), {"v": 1, "out": 7}),
        ("unit: V", "scale: 2", Differences(changed=["l.s.v"]), {"out": 7}),
        ("topic: cmd", "topic: other", Differences(changed=["l.s.out"]), {"v": 1, "out": 1}),
        ("address: a/s", "address: a/x", Differences(changed=["l.s"]), {"out": 1}),
        ("t: {address", "u: {address", Differences(["l.u"], ["l.t"]), {"v": 1, "out": 7}),
        ("json", "JSON", Differences(), {"v": 1, "out": 7}),
    ],
)
async def test_only_what_a_change_makes_untrue_is_dropped(rig, old, new, found, valid):
    assert await edit(rig, old, new) == found
    assert (rig.values("s"), await is_undisturbed(rig)) == (valid, True)
    assert {station.state for station in rig.line.stations.values()} == {"StOn"}


async def test_a_changed_filter_is_unsubscribed_and_subscribed(rig):
    assert await edit(rig, "a/#", "a/+") == Differences(changed=["l"])
    packets = dict([await rig.peer.read_packet() for _ in range(2)])
    assert {kind: body[2:] for kind, body in packets.items()} == {
        0xA2: b"\0\3a/#",
        0x82: b"\0\3a/+\1",
    }
    assert await is_undisturbed(rig)


async def test_a_bad_file_changes_nothing(rig):
    with pytest.raises(ConfigError):
        await edit(rig, "unit: V", "unti: kV")
    assert (rig.values("s"), await is_undisturbed(rig)) == ({"v": 1, "out": 7}, True)


async def test_a_new_connection_keeps_holds_and_modes_but_no_simulated_hold(rig):
    rig.line.stations["s"].set_mode(Mode.SIMULATED)
    await rig.driver.writer.write(rig.point("s.out"), 8, 1)
    reload = asyncio.create_task(edit(rig, "port:", "keep_alive: 5\n    port:"))
    await rig.peer.expect("e0 00")
    rig.peer.close()
    assert await reload == Differences(reconnected=["l"])
    rig.line = rig.driver.lines["l"]
    await rig.connect()
    assert [station.state for station in rig.line.stations.values()] == ["StSimul", "StOn"]
    rig.line.stations["s"].set_mode(Mode.ON)
    assert await is_undisturbed(rig)


async def test_a_listener_waits_for_a_restart_but_its_token_does_not(rig):
    found = await edit(rig, "lines:", "api: {listen: '127.0.0.1:1', token: x}\nlines:")
    assert found == Differences(changed=["api"], needs_restart=["api"])
    assert (rig.driver.site.api.token.text, rig.driver.site.api.listen.port) == ("x", 8021)


async def test_reloading_the_shipped_site_changes_nothing():
    driver = Driver(load_site(Path(__file__).parents[2] / "stations.yaml", {}))
    assert await driver.reload() == Differences()


async def test_by_command_and_by_signal(tmp_path):
    with Mosquitto(tmp_path) as broker, KomProcess(line_yaml(BODY, broker.port), tmp_path) as kom:
        await until(lambda: kom.lines()[0]["connected"])
        text = kom.path.read_text()
        kom.path.write_text(text.replace("unit", "unti"))
        refused = kom.cli("reload")
        assert (refused.returncode, "did you mean unit" in refused.stderr) == (2, True)
        kom.path.write_text(text.replace("unit: V", "unit: kV"))
        assert kom.cli("reload").stdout.startswith("changed l.s.v\n")
        kom.path.write_text(text)
        kom.signal(signal.SIGHUP)
        await until(lambda: kom.point("l.s.v")["unit"] == "V")
        assert kom.lines()[0]["counters"]["connects"] == 1
