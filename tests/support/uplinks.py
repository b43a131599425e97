"""An uplink that faces a scripted broker, above a line without I/O."""

from contextlib import asynccontextmanager
from textwrap import dedent, indent
from types import SimpleNamespace

from kom.config.loader import load_site
from kom.driver import Driver
from tests.support.fake_line import fake_line
from tests.support.running import write_site
from tests.support.scripted_broker import ScriptedBroker
from tests.support.waiting import until

POINTS = {"volts": {"type": "Ai", "unit": "V"}, "pump": "Do", "step": "Co"}


@asynccontextmanager
async def uplink(settings, tmp_path, hosts=1):
    """The line `up` over the points `bus.m.*`. Nobody has accepted its connection yet."""
    async with ScriptedBroker() as broker, ScriptedBroker() as second:
        host = ", ".join(f"127.0.0.1:{each.port}" for each in (broker, second)[:hosts])
        body = f"host: '{host}'\nmax_reconnect_delay: 10ms\n{dedent(settings)}"
        site = load_site(write_site("lines:\n  up:\n" + indent(body, "    "), tmp_path))
        site.lines["bus"] = fake_line("bus", {"m": POINTS})
        async with Driver(site) as driver:
            await until(lambda: driver.lines["bus"].connected)
            points = {point.short_name: point for point in driver.table if "bus." in point.name}
            yield SimpleNamespace(
                driver=driver,
                line=driver.lines["up"],
                bus=driver.lines["bus"],
                broker=broker,
                second=second,
                **points,
            )
            for each in (broker, second):
                await each.__aexit__()
