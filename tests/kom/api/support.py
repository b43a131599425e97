"""A service on a fake line, with ways to talk to it properly and improperly."""

import asyncio
import json
import socket
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

import aiohttp
from yarl import URL

from kom.service import running
from tests.support.fake_line import fake_line, fake_site
from tests.support.waiting import until

POINTS = {
    "temp": {"type": "Ai", "unit": "°C"},
    "setpoint": {"type": "Ao", "min": -2000, "max": 100},
    "pump": "Do",
    "note": "TxtO",
    "since": "TiA",
}


class Api:
    def __init__(self, service, session):
        self.url = service.url
        self.port = urlsplit(service.url).port
        self.session = session
        self.driver = service.driver
        self.table = service.driver.table
        self.line = service.driver.lines["plant"]

    def point(self, name):
        return self.table.get(f"plant.boiler.{name}")

    def request(self, method, path, **options):
        return self.session.request(method, URL(self.url + path, encoded=True), **options)

    async def call(self, method, path, **options):
        async with self.request(method, path, **options) as response:
            return response.status, await response.json()

    async def get(self, path, **options):
        return await self.call("GET", path, **options)

    async def put(self, name, **body):
        return await self.call("PUT", f"/api/points/plant.boiler.{name}", json=body)

    async def metrics(self):
        from prometheus_client.parser import text_string_to_metric_families

        async with self.request("GET", "/metrics") as response:
            families = text_string_to_metric_families(await response.text())
        return {
            (sample.name, *(sample.labels[key] for key in sorted(sample.labels))): sample.value
            for family in families
            for sample in family.samples
        }

    @asynccontextmanager
    async def raw(self, data):
        """A connection with small buffers that has sent `data`, and reads only when asked."""
        connection = socket.socket()
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
        connection.connect(("127.0.0.1", self.port))
        reader, writer = await asyncio.open_connection(sock=connection)
        writer.write(data)
        try:
            yield reader
        finally:
            writer.transport.abort()

    @asynccontextmanager
    async def events(self, query=""):
        async with self.request("GET", f"/api/events{query}") as response:
            assert (response.status, response.content_type) == (200, "text/event-stream")
            yield Events(response.content)
            response.close()


class Events:
    def __init__(self, content):
        self._content = content
        self._buffer = bytearray()

    async def block(self):
        """The next event or comment; None at the end of the stream."""
        while (end := self._buffer.find(b"\n\n")) < 0:
            if not (data := await asyncio.wait_for(self._content.readany(), 15)):
                return None
            self._buffer += data
        block = self._buffer[:end].decode()
        del self._buffer[: end + 2]
        return block

    async def next(self, expected):
        event, data = (await self.block()).split("\n")
        assert event == f"event: {expected}"
        return json.loads(data.removeprefix("data: "))


@asynccontextmanager
async def serving(points=POINTS, line_settings=None, **api_settings):
    line = fake_line("plant", {"boiler": points}, **(line_settings or {}))
    async with aiohttp.ClientSession() as session, running(fake_site(line, **api_settings)) as kom:
        api = Api(kom, session)
        await until(lambda: api.line.connected)
        yield api


def numbered(count):
    return {f"p{number}": "Ci" for number in range(count)}


def answer_when_told(line):
    """Writes wait for the returned future."""
    answer = asyncio.get_running_loop().create_future()
    line.answer = lambda: answer
    return answer
