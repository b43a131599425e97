"""The archive never implies a value that KOM did not vouch for."""

import asyncio
import shutil

import pytest

from kom import times
from kom.config.model import Mode
from kom.driver import Driver
from kom.points import Origin
from kom.store import archive
from tests.kom.store.test_store import execute, history, site_in, values
from tests.support.clock import on_virtual_time
from tests.support.waiting import until

KEPT = {"type": "Ai", "archive": True}
LOCAL = {"type": "Ao", "archive": True, "start_value": 4}


async def story(driver, name="p"):
    samples = (await history(driver, f"l.s.{name}", with_repeats=True))["samples"]
    return [each["value"] if each["valid"] else each["reason"] for each in samples]


async def connected_point(driver):
    await until(lambda: driver.lines["l"].connected)
    return driver.table.get("l.s.p")


async def crash_copy(driver, folder):
    await driver.store.committed()
    shutil.copytree(driver.store.folder, folder / "state")
    return folder


@pytest.mark.parametrize("points", [{"p": KEPT}, {"other": KEPT}, {"p": "Ai"}])
@on_virtual_time
async def test_a_crash_is_a_gap_from_the_last_sign_of_life(tmp_path, monkeypatch, points):
    loop = asyncio.get_running_loop()
    began = loop.time()
    monkeypatch.setattr(times, "now", lambda: 10**12 + round((loop.time() - began) * 1000))
    async with Driver(site_in(tmp_path)) as driver:
        (await connected_point(driver)).update(1.0, times.now())
        await asyncio.sleep(3600)
        assert driver.store.counters["commits"] < 16
        crashed, crashed_at = await crash_copy(driver, tmp_path / "crashed"), times.now()
    await asyncio.sleep(9000)
    for _ in range(2):
        async with Driver(site_in(crashed, points)) as driver:
            assert await story(driver) == [1, archive.CRASHED]
    ((stamp,),) = execute(crashed, "SELECT max(time) FROM samples")
    assert 0 <= crashed_at - stamp < 310_000


async def test_a_start_value_is_state_and_a_simulation_a_gap(tmp_path):
    async with Driver(site_in(tmp_path, {"p": LOCAL})) as driver:
        point = await connected_point(driver)
        assert await story(driver) == [4]
        point.station.set_mode(Mode.SIMULATED)
        await driver.writer.write(point, 99)
        first, gap = await story(driver)
        assert (first, "simulated" in gap) == (4, True)
    async with Driver(site_in(tmp_path, {"p": LOCAL})) as driver:
        assert (await story(driver))[2:] == [4]


async def test_a_reload_begins_and_ends_archiving(tmp_path):
    plain, kept = site_in(tmp_path, {"p": "Ai"}), site_in(tmp_path, {"p": KEPT})
    async with Driver(plain) as driver:
        (await connected_point(driver)).update(1.0, 10)
        for site in (kept, plain, kept, site_in(tmp_path, {"q": "Ai"})):
            driver.load = lambda *_, site=site: site
            await driver.reload()
            await driver.store.committed()
        found = await story(driver)
        assert (found[:3], len(found), type(found[3])) == ([1, archive.NOT_ARCHIVED, 1], 4, str)


async def test_dropped_samples_are_a_gap_and_then_the_present_state(tmp_path):
    async with Driver(site_in(tmp_path, max_pending=1000)) as driver:
        point = await connected_point(driver)
        for number in range(1200):
            point.update(float(number), number)
        assert await story(driver) == [*range(1000), archive.DROPPED, 1199]


async def test_a_replay_ends_a_gap_without_a_second_reading(tmp_path):
    async with Driver(site_in(tmp_path)) as driver:
        point = await connected_point(driver)
        point.update(1.0, 10)
        point.update(1.0, 20)
        point.interrupt("down", 30)
        point.set(1.0, 20, origin=Origin.RETAINED)
        assert await story(driver) == [1, "down", 1]
        last = (await history(driver))["samples"][-1]
        assert (last["restored"], last["time"] > "2020") == (True, True)
    for copy, ending in ((2.0, []), (1.0, [1])):
        async with Driver(site_in(tmp_path)) as driver:
            point, before = await connected_point(driver), await story(driver)
            point.remember(1.0, 20)
            point.invalidate("stale", times.now())
            with driver.table.transient():
                point.update(copy, times.now())
            assert await story(driver) == before + ending
            assert len((await history(driver)).get("repeats", [])) == len(ending)
    assert execute(tmp_path, "SELECT value FROM samples WHERE reason IS NULL") == [(1,)]


@pytest.mark.parametrize("offset", [-3_600_000, 5000, 3_600_000])
async def test_the_last_word_is_true_whatever_the_devices_clock(tmp_path, offset):
    async with Driver(site_in(tmp_path)) as driver:
        point = await connected_point(driver)
        point.update(1.0, times.now() + offset)
        point.interrupt("down", times.now())
        assert (await story(driver))[-1] == "down"
        for value in (2.0, 3.0, 4.0):
            point.update(value, times.now() + offset + 1)
            assert (await story(driver))[-1] == value
        assert await values(driver) == [1, 2, 3, 4]
        assert len((await history(driver)).get("repeats", [])) <= 1


@pytest.mark.parametrize("limit", [{"archive_max_age": 3600}, {"archive_max_size": 2**17}])
@on_virtual_time
async def test_expiry_keeps_the_value_in_force(tmp_path, limit):
    async with Driver(site_in(tmp_path, {"p": KEPT, "busy": KEPT}, **limit)) as driver:
        point, busy = await connected_point(driver), driver.table.get("l.s.busy")
        point.update(1.0, 1)
        point.update(2.0, 2)
        for number in range(10_000):
            busy.update(number + 0.5, 10 + number)
            if number % 1000 == 0:
                await asyncio.sleep(1000)
        point.update(3.0, 20_000)
        assert (await story(driver), len(await story(driver, "busy")) < 5000) == ([2, 3], True)


async def test_no_outbox_evicts_samples(tmp_path):
    site = site_in(tmp_path, archive_max_size=2**18)
    async with Driver(site) as driver:
        for number in range(1000):
            driver.table.get("l.s.p").update(number + 0.5, number)
    execute(
        tmp_path,
        "WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < 2000)"
        " INSERT INTO outbox SELECT 'renamed', i, 1, i, hex(zeroblob(500)), NULL, 0 FROM n",
    )
    async with Driver(site) as driver:
        point = await connected_point(driver)
        point.update(0.25, times.now())
        assert len(await values(driver)) == 1001
        for number in range(20_000):
            point.update(number + 0.5, times.now())
        assert 3000 < len(await values(driver)) < 10_000


async def test_a_lost_file_is_a_gap_and_then_the_present_state(tmp_path):
    async with Driver(site_in(tmp_path)) as driver:
        (await connected_point(driver)).update(1.0, 10)
        await driver.store.committed()
        await driver.store.read(lambda disk: disk.sql.execute("PRAGMA wal_checkpoint(TRUNCATE)"))
        with (tmp_path / "state/kom.db").open("r+b") as file:
            file.write(bytes((tmp_path / "state/kom.db").stat().st_size))
        await driver.store.read(lambda disk: disk.sql.execute("PRAGMA shrink_memory"))
        await driver.store.read(lambda disk: disk.sql.execute("SELECT * FROM samples").fetchall())
        assert await story(driver) == [archive.DAMAGED, 1]
