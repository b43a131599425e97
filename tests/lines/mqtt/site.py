"""An MQTT line, loaded from YAML, facing a scripted broker."""

import asyncio
from contextlib import asynccontextmanager
from textwrap import dedent, indent

from kom.config.loader import load_site
from kom.driver import Driver
from tests.support.running import write_site
from tests.support.scripted_broker import ScriptedBroker
from tests.support.waiting import until


def line_yaml(body, port=1883):
    head = f"protocol: mqtt\nhost: 127.0.0.1\nport: {port}\nreconnect_delay: 10ms\n"
    return "lines:\n  l:\n" + indent(head + dedent(body).lstrip("\n"), "    ")


class Rig:
    def __init__(self, driver, broker):
        self.driver, self.broker, self.line = driver, broker, driver.lines["l"]

    async def connect(self, session_present=False):
        self.peer = await self.broker.handshake(session_present)
        self.filters = await self.peer.grant()
        await until(lambda: self.line.connected)

    async def reconnect(self, session_present=False):
        self.peer.close()
        await until(lambda: not self.line.connected)
        await self.connect(session_present)

    async def feed(self, topic, payload, **options):
        """Publish, and return when the line has applied the message."""
        received = self.line.counters["received"]
        data = payload.encode() if isinstance(payload, str) else payload
        self.peer.publish(topic, data, **options)
        await until(lambda: self.line.counters["received"] > received)

    def point(self, name):
        return self.driver.table.get(f"l.{name}")

    def values(self, station):
        """The valid points of a station."""
        points = self.line.stations[station].points
        return {point.short_name: point.describe()["value"] for point in points if point.valid}

    def write(self, name, value):
        return asyncio.create_task(self.driver.writer.write(self.point(name), value))

    async def written(self, name, value, priority=None):
        """Write at QoS 0, confirm it as a broker does, and return what was published."""
        write = asyncio.create_task(self.driver.writer.write(self.point(name), value, priority))
        published = await self.peer.read_publish()
        await self.peer.expect("c0 00")
        self.peer.send("d0 00")
        await write
        return published

    def record_changes(self):
        changes = []
        self.driver.table.watch(lambda _: True, lambda p: changes.append((p.short_name, p.value)))
        return changes


@asynccontextmanager
async def mqtt_line(body, tmp_path):
    async with ScriptedBroker() as broker:
        site = load_site(write_site(line_yaml(body, broker.port), tmp_path))
        async with Driver(site) as driver:
            rig = Rig(driver, broker)
            await rig.connect()
            yield rig
            rig.peer.close()  # or the line would wait for the broker to hang up
