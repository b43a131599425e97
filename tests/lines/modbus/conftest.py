from contextlib import AsyncExitStack

import pytest

from tests.lines.modbus.site import Site
from tests.support.modbus_bus import Bus


@pytest.fixture
async def start(tmp_path):
    """Gives a bus and a site on it. Nothing is sent before the test's next await."""
    sites = []
    async with AsyncExitStack() as stack:

        async def start(transport, points=None, units=(1,), **line):
            bus = Bus(transport, tmp_path, units)
            stack.callback(bus.unplug)
            sites.append(Site(tmp_path, points, **bus.settings, **line))
            return bus, await stack.enter_async_context(sites[-1])

        yield start
    assert not any(site.line.counters["crashes"] for site in sites)
