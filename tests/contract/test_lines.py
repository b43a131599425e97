"""What every protocol with stations must do. Each brings a rig: the module `rigs/NAME.py`.

A rig module has an async context manager `rig(tmp_path)`, which yields an object with:

    yaml              a site with the line `l`, its station `s`, an Ai `reading` and a Co `command`
    await report(n)   the device gives `reading` the whole number n
    commands()        the values that the device has been sent, in order
    await vanish()    the peer dies without a word
    await reappear()  it is back under the same address
    calls_in          optional: True for a device that sleeps, whose writes wait for its next call

It also brings a device for test_trust.py, which plays generated mishaps.
"""

import asyncio
import importlib
import os
import pkgutil
import re
from types import SimpleNamespace

import pytest

from kom.config.loader import load_site
from kom.config.model import Mode
from kom.driver import Driver
from kom.errors import WriteError
from tests.contract import rigs
from tests.support.running import write_site
from tests.support.waiting import until


@pytest.fixture(params=[module.name for module in pkgutil.iter_modules(rigs.__path__)])
async def device(request, tmp_path):
    module = importlib.import_module(f"{rigs.__name__}.{request.param}")
    async with module.rig(tmp_path) as rig:
        yield rig


@pytest.fixture
async def site(device, tmp_path):
    async with Driver(load_site(write_site(device.yaml, tmp_path))) as driver:
        line = driver.lines["l"]
        reading, command = (driver.table.get(f"l.s.{name}") for name in ("reading", "command"))
        site = SimpleNamespace(
            line=line, station=reading.station, reading=reading, command=command, driver=driver
        )
        await flows(device, site, 1)
        yield site


def calls_in(device):
    return getattr(device, "calls_in", False)


async def flows(device, site, number):
    await until(lambda: site.line.connected)
    await device.report(number)
    await until(lambda: site.reading.valid and site.reading.value == number)


async def commanded(device, site, number):
    """A device that calls in gets its commands when it reports."""
    await site.driver.writer.write(site.command, number)
    await flows(device, site, number + 100)
    await until(lambda: number in device.commands())


async def test_a_value_arrives_and_is_counted(device, site):
    received = site.line.counters["received"]
    await flows(device, site, 42)
    assert (site.station.state, site.line.error) == ("StOn", None)
    assert site.line.counters["received"] > received


async def test_each_write_is_sent_once(device, site):
    await commanded(device, site, 7)
    await commanded(device, site, 8)
    assert device.commands() == [7, 8]


async def test_a_dead_peer_invalidates_and_the_line_recovers_by_itself(device, site):
    await device.vanish()
    await until(lambda: not site.reading.valid)
    assert site.reading.value == 1
    assert site.station.state in ("StCommErr", "StHardErr")
    await device.reappear()
    await flows(device, site, 2)
    assert (site.station.state, site.line.counters["crashes"]) == ("StOn", 0)


async def test_a_failed_write_is_never_sent_later(device, site):
    await device.vanish()
    await until(lambda: not site.reading.valid)
    if calls_in(device):
        await site.driver.writer.write(site.command, 7)
        await until(lambda: site.line.counters["writes_failed"] and site.command.pending is None)
    else:
        with pytest.raises(WriteError):
            await site.driver.writer.write(site.command, 7)
    await device.reappear()
    await flows(device, site, 2)
    await commanded(device, site, 8)
    assert device.commands() == [8]


async def test_stopping_the_last_station_disconnects_and_leaks_nothing(device, site):
    def resources():
        return len(os.listdir("/proc/self/fd")) + len(asyncio.all_tasks())  # noqa: PTH208

    before = resources()
    for number in range(2, 8):
        site.station.set_mode(Mode.OFF)
        await until(lambda: calls_in(device) or not site.line.connected)
        assert not site.reading.valid
        site.station.set_mode(Mode.ON)
        await flows(device, site, number)
    await until(lambda: resources() <= before + 2)
    assert device.commands() == []


async def test_a_reload_that_replaces_a_point_keeps_the_connection_and_sends_nothing(device, site):
    await commanded(device, site, 7)
    connects, path = site.line.counters["connects"], site.driver.site.path
    path.write_text(re.sub(r'\breading(?="?: *\{)', "renamed", path.read_text()))
    assert (await site.driver.reload()).added == ["l.s.renamed"]
    site.reading = site.driver.table.get("l.s.renamed")
    await flows(device, site, 3)
    assert (site.driver.lines["l"].counters["connects"], device.commands()) == (connects, [7])
