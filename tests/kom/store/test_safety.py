"""When a message may be acknowledged, and what that costs the flash."""

import asyncio
from contextlib import asynccontextmanager, contextmanager
from unittest import mock

import pytest

from kom.driver import Driver
from kom.store.disk import Disk, DiskError
from kom.store.history import Bookmark
from kom.table import glob_selector
from tests.kom.store.test_store import execute, history, site_in, values
from tests.support.clock import on_virtual_time
from tests.support.waiting import until


@asynccontextmanager
async def receiving(tmp_path, points=None, **settings):
    """Yields the driver, `receive(value)` as a line does it, and the values acknowledged."""
    async with Driver(site_in(tmp_path, points, **settings)) as driver:
        acknowledged = []

        def receive(value):
            before = driver.store.accepted
            driver.table.get("l.s.p").update(float(value), 1000 + value)
            samples = driver.store.accepted - before
            driver.store.when_safe(lambda: acknowledged.append(value), 1, samples)

        await until(lambda: driver.lines["l"].connected)
        await driver.store.committed()
        yield driver, receive, acknowledged


@contextmanager
def failing_disk():
    with mock.patch.object(Disk, "write", side_effect=DiskError("no space left")):
        yield


@on_virtual_time
async def test_acknowledgements_share_commits_and_none_precedes_its_own(tmp_path):
    async with receiving(tmp_path) as (driver, receive, acknowledged):
        before = driver.store.counters["commits"]
        for value in range(100):
            receive(value)
            await asyncio.sleep(0.1)
            stored = execute(tmp_path, "SELECT value FROM samples")
            assert set(acknowledged) <= {value for (value,) in stored}
        assert len(acknowledged) >= 80
        assert driver.store.counters["commits"] - before <= 5


@on_virtual_time
async def test_a_sample_that_no_broker_keeps_waits_one_interval_only(tmp_path):
    async with receiving(tmp_path) as (driver, receive, acknowledged):
        await asyncio.sleep(5)
        receive(1)
        driver.table.get("l.s.p").update(2.0, 2000)
        await asyncio.sleep(1.1)
        assert acknowledged == [1]


@on_virtual_time
async def test_short_trouble_acknowledges_nothing_unstored(tmp_path):
    async with receiving(tmp_path) as (driver, receive, acknowledged):
        with failing_disk():
            for value in range(10):
                receive(value)
                await asyncio.sleep(1)
            assert (acknowledged, bool(driver.store.error)) == ([], True)
        await asyncio.sleep(1.1)
        assert acknowledged == await values(driver) == list(range(10))
        assert driver.store.counters["unprotected"] == 0


@pytest.mark.parametrize(("choice", "passed"), [("live", [1, 2]), ("hold", [])])
@on_virtual_time
async def test_a_setting_decides_after_long_trouble(tmp_path, choice, passed):
    async with receiving(tmp_path, on_failure=choice) as (driver, receive, acknowledged):
        with failing_disk():
            receive(1)
            await asyncio.sleep(13)
            receive(2)
            assert (acknowledged, driver.store.counters["unprotected"]) == (passed, len(passed))
            (warning,) = driver.store.describe()["warnings"]
            assert ("2 messages were" if passed else "held back") in warning
        await asyncio.sleep(6)
        assert acknowledged == await values(driver) == [1, 2]


@on_virtual_time
async def test_a_healthy_uplink_writes_nothing_and_a_stuck_one_everything(tmp_path):
    async with receiving(tmp_path, {"p": "Ai"}) as (driver, receive, acknowledged):
        outbox = driver.store.outbox("l")
        outbox.follow(glob_selector("*"))
        outbox.is_flowing = True
        await driver.store.committed()
        before = driver.store.counters["commits"]
        for value in range(50):
            receive(value)
            await asyncio.sleep(0.7)
            assert value not in acknowledged
            outbox.confirm(0, outbox.last_id)
        assert (acknowledged, driver.store.counters["commits"]) == (list(range(50)), before)
        receive(50)
        await asyncio.sleep(2.1)
        assert (acknowledged[-1], execute(tmp_path, "SELECT value FROM outbox")) == (50, [(50,)])


@on_virtual_time
async def test_other_samples_do_not_crowd_out_those_that_are_owed(tmp_path):
    async with receiving(tmp_path, max_pending=20) as (driver, receive, acknowledged):
        with failing_disk():
            for value in range(100, 130):
                driver.table.get("l.s.p").update(float(value), 1000)
            with driver.store.owing():
                receive(7), receive(8)
            await asyncio.sleep(3)
            assert acknowledged == []
        await asyncio.sleep(2)
        assert {7, 8} <= set(await values(driver))


@on_virtual_time
async def test_a_file_that_is_deleted_while_in_use_is_made_anew(tmp_path):
    async with receiving(tmp_path) as (driver, receive, _):
        await driver.writer.write(driver.table.get("l.s.out"), 1, 3)
        for path in (tmp_path / "state").glob("kom.db*"):
            path.unlink()
        receive(5)
        assert await values(driver) == [5]
        assert ("hold/l.s.out",) in execute(tmp_path, "SELECT key FROM state")
        assert "deleted or replaced" in driver.store.describe()["warnings"][0]


async def test_a_reader_learns_that_samples_expired_before_it_resumed(tmp_path):
    async with receiving(tmp_path) as (driver, receive, _):
        receive(1)
        mark = Bookmark.parsed((await history(driver))["resume"])
        receive(2), receive(3)
        assert "incomplete" not in await history(driver, resume=mark)
        execute(tmp_path, "DELETE FROM samples WHERE value < 3")
        assert "expired" in (await history(driver, resume=mark))["incomplete"]
