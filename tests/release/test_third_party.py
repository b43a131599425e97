"""Protocols written for the release work unchanged, installed beside a real `kom run`."""

import os
import socket
from contextlib import ExitStack
from pathlib import Path

import pytest

from kom.client import Refused
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_observer import observing
from tests.support.running import KomProcess
from tests.support.waiting import until

DEVICES = ("readings", "history", "states", "writes", "queue")
DEVICE = """
  NAME:
    protocol: acme
    port: PORT
    write_timeout: 500ms
    reconnect_delay: 10ms
    stations:
      s:
        points:
          temp: {type: Ai, address: t, scale: 0.5, archive: true}
          flow: {type: Ai, address: f}
          plain: {type: Ao, address: p, scale: 0.5}
          clamped: {type: Ao, address: c, kind: clamped}
          sleepy: {type: Ao, address: z, kind: sleepy}
          locked: {type: Ao, address: l, kind: locked}
      watched: {silence: 1s, points: {temp: {type: Ai, address: t}}}
"""
BROKER_LINES = """
  broker:
    protocol: acme-mqtt
    host: 127.0.0.1:PORT
    stations: {s: {points: {speed: {type: Ao, address: acme/speed}}}}
  up: {protocol: acme-uplink, host: "127.0.0.1:PORT", publish: broker.*}
"""


@pytest.fixture(scope="module")
def kom(tmp_path_factory):
    """One driver, with a line for each test."""
    folder = tmp_path_factory.mktemp("site")
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(folder))
        servers = {n: stack.enter_context(socket.create_server(("127.0.0.1", 0))) for n in DEVICES}
        text = "lines:" + BROKER_LINES.replace("PORT", str(broker.port))
        for name, server in servers.items():
            server.settimeout(15)
            text += DEVICE.replace("NAME", name).replace("PORT", str(server.getsockname()[1]))
        paths = [str(Path(__file__).with_name("third_party")), os.environ.get("PYTHONPATH")]
        env = {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
        process = stack.enter_context(KomProcess(text, folder, env=env))
        process.broker, process.servers = broker, servers
        yield process
        assert "Traceback" not in process.log()


class Device:
    def __init__(self, kom, name):
        self.kom, self.name = kom, name
        self.socket = kom.servers[name].accept()[0]
        self.socket.settimeout(15)

    async def say(self, *rows):
        """Returns once the line has taken them."""
        wanted = self.line()["counters"]["received"] + len(rows)
        self.socket.sendall("".join(f"{row}\n" for row in rows).encode())
        await until(lambda: self.line()["counters"]["received"] == wanted)

    def line(self):
        return self.kom.client.request("GET", f"/api/lines/{self.name}")

    def states(self):
        return [station["state"] for station in self.line()["stations"]]

    def shows(self, point, *keys):
        found = self.kom.point(f"{self.name}.{point}")
        return tuple(found.get(key) for key in keys or ("value", "reason"))

    def write(self, point, value, priority=None):
        return self.kom.client.write(f"{self.name}.{point}", value, priority)


@pytest.fixture
def device(kom, request):
    found = Device(kom, next(name for name in DEVICES if name in request.node.name))
    yield found
    found.socket.close()


async def test_readings(device):
    await device.say("is s t 43")
    assert device.shows("s.temp") == (21.5, None)
    await device.say("all s 44 7")
    assert (device.shows("s.temp"), device.shows("s.flow")) == ((22, None), (7, None))
    await device.say("broken s t", "is s f nonsense", "is s what 1", "new s extra 3")
    assert device.shows("s.temp") == (22, "the sensor is broken")
    assert device.shows("s.flow", "value", "valid") == (7, False)
    assert device.shows("s.extra") == (3, None)
    assert device.line()["counters"]["strangers"] == 1


async def test_history(device, kom):
    await device.say("at s t 4 1600000002000", "was s t 2 1600000001000")
    assert device.shows("s.temp", "value", "valid", "time") == (2, True, "2020-09-13T12:26:42.000Z")

    def archived():
        path = "/api/history?match=history.*&until=2021-01-01T00:00:00Z"
        return [sample["value"] for sample in kom.client.request("GET", path)["samples"]]

    await until(lambda: archived() == [1, 2])


async def test_states(device, kom):
    await device.say("is s f 1", "is watched t 1")
    await until(lambda: device.states() == ["StOn", "StCommErr"])
    assert device.shows("watched.temp") == (1, "no data for 1 s")
    await device.say("gone s")
    assert device.shows("s.flow") == (1, "it said goodbye")
    await device.say("is s f 2")
    kom.client.set_mode("states", "s", "off")
    await device.say("is s f 3")
    assert device.shows("s.flow", "value", "valid") == (2, False)
    kom.client.set_mode("states", "s", "on")
    await device.say("is s f 4")
    assert device.shows("s.flow") == (4, None)
    device.socket.close()
    await until(lambda: device.line()["counters"].get("farewells"))
    assert device.shows("s.flow", "value", "valid") == (4, False)
    again = Device(kom, "states")
    with again.socket:
        await again.say("is s f 5")
        assert again.shows("s.flow") == (5, None)


async def test_writes(device):
    await device.say("is s f 1")
    point, is_queued = device.write("s.plain", 21)
    assert (point["value"], point["valid"], is_queued) == (21, True, False)
    assert device.socket.recv(100) == b"p 42\n"
    assert device.write("s.clamped", 250)[0]["value"] == 100
    assert device.socket.recv(100) == b"c 250.0\n"
    with pytest.raises(Refused, match="the key switch is off") as refusal:
        device.write("s.locked", 1)
    assert refusal.value.status == 502
    # This device never reports its outputs, so they must outlast the write's deadline.
    await device.say("is watched t 1")
    await until(lambda: device.states() == ["StOn", "StCommErr"])
    assert (device.shows("s.plain"), device.shows("s.clamped")) == ((21, None), (100, None))


async def test_queue(device):
    keys = "s.sleepy", "value", "valid", "pending", "priority"
    await device.say("is s z 1")
    assert device.write("s.sleepy", 2, 8)[1]
    assert device.shows(*keys) == (1, True, 2, 8)
    await device.say("did s z")
    assert device.shows(*keys) == (2, True, None, 8)
    device.write("s.sleepy", 3, 4)
    await device.say("cannot s z")
    assert device.shows(*keys) == (2, True, None, 8)


async def test_a_broker_line_and_an_uplink(kom):
    await until(lambda: all(line["connected"] for line in kom.lines()[:2]))
    with observing(kom.broker.port, "acme/#") as observer:
        kom.broker.publish("acme/speed", "12")
        await until(lambda: ("acme/up", b"broker.s.speed 12.0") in observer.messages)
        kom.client.write("broker.s.speed", 13)
        await until(lambda: ("acme/speed/set", b"13.0") in observer.messages)
