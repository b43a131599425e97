"""An MQTT line behind a relay that can fail, and a device on the same Mosquitto."""

import asyncio
from contextlib import asynccontextmanager
from itertools import count

from kom.config.loader import load_site
from kom.driver import Driver
from tests.lines.mqtt.site import line_yaml
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_observer import observing
from tests.support.relay import Relay
from tests.support.running import write_site
from tests.support.waiting import until

_MARKER = (
    "\n      marker: {address: marker, timeout: 1h, points: {n: {type: Ci, address: IN_DATA}}}"
)


class BrokerSite:
    def __init__(self, tmp_path, relay, device):
        self._tmp_path, self.relay, self.device = tmp_path, relay, device
        self._markers = count(1)
        self.driver = None
        self.shown = []
        """Every valid value that any point of the station `s` has had, as (name, value)."""

    async def start(self, body):
        text = line_yaml("max_reconnect_delay: 20ms\n" + body, self.relay.port)
        self._path = write_site(text.replace("stations:", "stations:" + _MARKER), self._tmp_path)
        self.driver = Driver(load_site(self._path))
        self.driver.table.watch(lambda point: point.station.name == "s", self._note)
        await self.driver.__aenter__()
        await self.settled()

    def _note(self, point):
        if point.valid:
            self.shown.append((point.short_name, point.value))

    @property
    def line(self):
        return self.driver.lines["l"]

    @property
    def station(self):
        return self.line.stations["s"]

    def point(self, name="v"):
        return self.driver.table.get(f"l.s.{name}")

    def state(self, name="v"):
        """The value and its origin; None while it is invalid."""
        point = self.point(name)
        return (point.value, point.origin) if point.valid else None

    async def publish(self, topic, payload, retain=False, qos=0):
        """Returns once the broker has it."""
        self.device.client.publish(topic, str(payload), qos, retain)
        sent = self.device.client.publish("$flush", "", 1)
        await asyncio.to_thread(sent.wait_for_publish, 15)

    async def say(self, topic, payload, retain=False):
        await self.publish(topic, payload, retain)
        await self.settled()

    async def settled(self):
        """Returns once KOM has dealt with all that the broker had for it."""
        await until(lambda: self.line.connected)
        await self.line.client.round_trip()
        await self.publish("marker", number := next(self._markers))
        await until(lambda: self.driver.table.get("l.marker.n").value == number)
        await until(lambda: not self.line._dispatcher._waiting)

    @asynccontextmanager
    async def outage(self):
        self.relay.refuse()
        self.relay.cut()
        await until(lambda: not self.line.connected)
        yield
        self.relay.refuse(False)
        await self.settled()

    async def reconnect(self):
        async with self.outage():
            pass

    async def reload(self, old, new):
        assert old in self._path.read_text()
        self._path.write_text(self._path.read_text().replace(old, new, 1))
        await self.driver.reload()
        await self.settled()

    async def write(self, name, value):
        return await self.driver.writer.write(self.point(name), value)


@asynccontextmanager
async def broker_site(tmp_path):
    with (
        Mosquitto(tmp_path) as broker,
        Relay(broker.port) as relay,
        observing(broker.plain_port, "e/cmd/#") as device,
    ):
        site = BrokerSite(tmp_path, relay, device)
        try:
            yield site
        finally:
            if site.driver is not None:
                await site.driver.__aexit__()
