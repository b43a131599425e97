"""A protocol without I/O, for testing the core and the API."""

import asyncio
import itertools
import tempfile
from contextlib import asynccontextmanager
from pathlib import Path

from pydantic import TypeAdapter

from kom.config.model import ApiConfig, LineConfig, PointConfig, StationConfig
from kom.config.site import LineDefinition, Site, StationDefinition
from kom.driver import Driver
from kom.line import Line
from kom.writes import Delivery
from tests.support.waiting import until


class FakeLine(Line):
    """Connects at once unless `refusal` is set. `answer` decides what becomes of a write."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.attempts = 0
        self.refusal = None
        self.sent = []
        self._failures = asyncio.Queue()

    def compile(self):
        pass

    async def run(self):
        self.attempts += 1
        if self.refusal:
            raise self.refusal
        self.link_up("a fake peer")
        for station in self.stations.values():
            station.mark_up()
        raise await self._failures.get()

    def fail(self, error):
        self._failures.put_nowait(error)

    async def write(self, point, raw):
        self.sent.append((point.name, raw))
        return await self.answer()

    async def answer(self):
        return Delivery.CONFIRMED


_STATE, _SITES = tempfile.TemporaryDirectory(), itertools.count()
_ADAPTERS = {cls: TypeAdapter(cls) for cls in (ApiConfig, LineConfig, PointConfig, StationConfig)}


def fake_line(name, stations, **settings):
    """`stations` maps names to points; a point is its type, or a dict of settings."""

    def point(spec):
        spec = {"type": spec} if isinstance(spec, str) else spec
        return _ADAPTERS[PointConfig].validate_python({"address": "x", **spec})

    defaults = {"protocol": "fake", "reconnect_delay": 0.01}
    return LineDefinition(
        name,
        FakeLine,
        _ADAPTERS[LineConfig].validate_python(defaults | settings),
        {
            station: StationDefinition(StationConfig(), {n: point(p) for n, p in points.items()})
            for station, points in stations.items()
        },
    )


def fake_site(*lines, **api):
    return Site(
        path=Path("stations.yaml"),
        api=_ADAPTERS[ApiConfig].validate_python({"listen": "127.0.0.1:0", **api}),
        state_dir=Path(_STATE.name) / str(next(_SITES)),
        lines={line.name: line for line in lines},
    )


@asynccontextmanager
async def one_station(points, **settings):
    """A connected driver with the station `l.s`. Yields the driver, the line and the points."""
    async with Driver(fake_site(fake_line("l", {"s": points}, **settings))) as driver:
        line = driver.lines["l"]
        await until(lambda: line.connected)
        yield driver, line, *line.stations["s"].points
