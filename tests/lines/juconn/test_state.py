"""The portal keeps no value that KOM does not vouch for, and one bad value costs only itself."""

import asyncio
import re
import threading
from contextlib import asynccontextmanager, closing, nullcontext, suppress
from dataclasses import replace

import pytest

from lines.juconn import gateway as gateway_module
from lines.juconn import realtime
from lines.juconn.host_facts import HostFacts
from tests.lines.juconn.site import IDS, Portal, gateway, site_text
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_observer import observing
from tests.support.running import write_site
from tests.support.waiting import until

VOLTS, NOTE = "U: {point: bus.m.volts, type: voltage}", "N: {point: bus.m.note}"
INVALID = "", "0"


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(realtime, "SETTLE", 0.05)
    monkeypatch.setattr(realtime, "WATCH_EVERY", 0.01)


def section(send_time, *sensors):
    listed = ", ".join(sensors)
    return f"realtime: {{send_time: {send_time}, update_rate: 10ms, sensors: {{{listed}}}}}\n"


def sent(portal, sensor):
    return re.findall(rf'<{sensor} _="(.*?)" state="(.)"', "".join(portal.all("/data")))


async def holds(portal, sensor, reading):
    """Plays the portal, which accepts every init, until that is the sensor's last reading."""
    answered = vars(portal).setdefault("answered", set())

    def is_so():
        for request_id in set(re.findall(r'request_id _="(.*?)"', "".join(portal.all("Init")))):
            if request_id not in answered:
                answered.add(request_id)
                result = {"error_code": 0, "response_id": request_id}
                portal.send("c/fp/g/gatewayInitResult", result)
        return sent(portal, sensor)[-1:] == [reading]

    await until(is_so)


async def test_validity_does_not_wait_for_a_slow_cycle(start, portal):
    async with start(IDS, section("1h", VOLTS)) as kom:
        await holds(portal, "volts", INVALID)
        kom.feed(volts=1)
        await holds(portal, "volts", ("1.0", "1"))
        kom.point("volts").invalidate("gone", 0)
        await holds(portal, "volts", ("1.0", "0"))
    assert len(portal.all("/data")) == 3


async def test_a_requested_value_is_withdrawn_also_after_a_restart(start, portal):
    settings = IDS, section("on_request", VOLTS)
    async with start(*settings) as kom:
        kom.feed(volts=1)
        send = kom.driver.table.get("cloud.CloudConn.SendRealtimeData")
        await kom.driver.writer.write(send, "")
        await holds(portal, "volts", ("1.0", "1"))
        kom.point("volts").invalidate("gone", 0)
        await holds(portal, "volts", ("1.0", "0"))
        kom.feed(volts=2)
        await kom.driver.writer.write(send, "")
        await holds(portal, "volts", ("2.0", "1"))
    async with start(*settings):
        await holds(portal, "volts", INVALID)


async def test_a_reload_states_a_new_sensor_and_withdraws_a_removed_one(
    start, portal, broker, tmp_path
):
    async with start(IDS, section(-1, VOLTS)) as kom:
        kom.feed(volts=1, note="steady")
        await holds(portal, "volts", ("1.0", "1"))
        write_site(site_text(broker.port, (IDS, section(-1, NOTE))), tmp_path)
        load, bus = kom.driver.load, kom.driver.site.lines["bus"]

        def load_with_bus(*arguments):
            site = load(*arguments)
            site.lines["bus"] = bus
            return site

        kom.driver.load = load_with_bus
        await kom.driver.reload()
        await holds(portal, "note", ("steady", "1"))
        await holds(portal, "volts", INVALID)
    async with start(IDS):
        await holds(portal, "note", INVALID)


async def test_republish_repeats_steady_values_without_writing_them(start, portal):
    async with start(IDS, section(-1, VOLTS), "republish: 20ms") as kom:
        kom.feed(volts=1)
        await holds(portal, "volts", ("1.0", "1"))
        store = kom.driver.store
        store.config = replace(store.config, commit_interval=0.2)
        await store.committed()
        await until(lambda: not kom.line.outbox and not store.is_dirty)
        count, commits = len(sent(portal, "volts")), store.counters["commits"]
        await until(lambda: len(sent(portal, "volts")) > count + 30)
        assert store.counters["commits"] <= commits + 1


async def test_a_change_that_was_dropped_from_the_outbox_is_made_up_for(start, portal):
    async with start(IDS, section(-1, VOLTS, NOTE)) as kom:
        kom.feed(volts=1, note="a")
        outbox = kom.line.outbox
        await until(lambda: len(outbox))
        outbox.confirm(0, outbox.last_id)
        kom.feed(note="b")
        await holds(portal, "volts", ("1.0", "1"))


@asynccontextmanager
async def swallowing_large_packets(port):
    """A relay to the broker on this port, which makes it seem to ignore them. Gives its port."""

    async def forward(reader, writer, largest):
        with suppress(OSError, EOFError), closing(writer):
            while packet := await reader.readexactly(2):
                while packet[-1] & 128:
                    packet += await reader.readexactly(1)
                size = sum((byte & 127) << 7 * n for n, byte in enumerate(packet[1:]))
                packet += await reader.readexactly(size)
                writer.write(packet if size <= largest else b"")

    async def relay(reader, writer):
        answers, onward = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(forward(reader, onward, 2000), forward(answers, writer, 2**28))

    with closing(await asyncio.start_server(relay, "127.0.0.1", 0)) as server:
        yield server.sockets[0].getsockname()[1]


@pytest.mark.parametrize(("qos", "is_silent"), [(0, False), (1, False), (1, True)])
async def test_an_oversized_value_costs_only_its_sensor(tmp_path, qos, is_silent):
    sensors = section("100ms", VOLTS, NOTE, "L: {point: bus.m.lat}")
    settings = IDS, sensors, f"qos: {qos}\nreply_timeout: 500ms"
    with (
        Mosquitto(tmp_path, settings=["max_packet_size 2000"]) as broker,
        observing(broker.port, "#") as observer,
    ):
        portal = Portal(observer)
        way = swallowing_large_packets(broker.port) if is_silent else nullcontext(broker.port)
        async with way as port, gateway(tmp_path, port, *settings) as kom:
            kom.feed(volts=1, note="x" * 3000, lat="y" * 500)
            await holds(portal, "volts", ("1.0", "1"))
            kom.feed(volts=2)
            await holds(portal, "volts", ("2.0", "1"))
            assert set(sent(portal, "note")) == {INVALID}
            assert sent(portal, "lat")[-1] == ("y" * 500, "1")
            assert kom.line.counters["values_left_out"] > 1
            kom.feed(note="short")
            await holds(portal, "note", ("short", "1"))
    ids = list(map(int, re.findall(r'message_id _="(\d+)', "".join(portal.all("/data")))))
    assert ids == list(range(1, len(ids) + 1))


async def test_a_hung_disk_holds_up_no_point(start, portal, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(HostFacts, "read", lambda *_: released.wait(30) and {})
    monkeypatch.setattr(gateway_module, "FACTS_TIMEOUT", 0.02)
    try:
        async with start(IDS, section("20ms", VOLTS, "F: {path: /FreeFileSize}")) as kom:
            kom.feed(volts=1)
            await holds(portal, "volts", ("1.0", "1"))
            assert sent(portal, "FreeFileSize")[-1] == INVALID
    finally:
        released.set()
