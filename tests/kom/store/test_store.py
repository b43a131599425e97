import asyncio
import resource
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from kom.config.model import Mode, StoreConfig
from kom.driver import Driver
from kom.store import database
from kom.store.database import StoreRefused
from kom.store.history import Query, read_history
from kom.table import glob_matcher, glob_selector
from kom.times import LATEST
from tests.support.clock import on_virtual_time
from tests.support.fake_line import fake_line, fake_site
from tests.support.waiting import until


def site_in(folder, points=None, **store):
    points = {"p": {"type": "Ai", "archive": True}, "out": "Co"} if points is None else points
    site = fake_site(fake_line("l", {"s": points}))
    return replace(site, state_dir=folder / "state", store=StoreConfig(**store))


async def history(driver, glob="*", **query):
    await driver.store.committed()
    whole = Query(glob_matcher(glob), (0, 0), LATEST, 10**6)._replace(**query)
    return read_history(driver.store.folder, whole)


async def values(driver):
    return [sample["value"] for sample in (await history(driver))["samples"] if sample["valid"]]


def execute(folder, statement):
    with closing(sqlite3.connect(folder / "state/kom.db")) as sql, sql:
        return sql.execute(statement).fetchall()


async def test_nothing_is_made_until_a_hold_needs_it_and_the_hold_returns_alone(tmp_path):
    site = site_in(tmp_path, {"out": "Co"})
    async with Driver(site) as driver:
        await until(lambda: driver.lines["l"].connected)
        await driver.writer.write(driver.table.get("l.s.out"), 1)
        await driver.store.committed()
        assert list(tmp_path.iterdir()) == []
        await driver.writer.write(driver.table.get("l.s.out"), 2, 8)
        assert execute(tmp_path, "SELECT key FROM state") == [("hold/l.s.out",)]
    async with Driver(site) as driver:
        point = driver.table.get("l.s.out")
        await until(lambda: driver.lines["l"].connected)
        assert (point.priority, point.value, driver.lines["l"].sent) == (8, None, [])
        driver.writer.release(point)
    async with Driver(site) as driver:
        assert driver.table.get("l.s.out").priority is None


@pytest.mark.parametrize(
    ("kind", "raw", "shown"),
    [
        ("Ai", 1.0, 1.0),
        ("Ci", 2**64 - 1, 2**64 - 1),
        ("Di", "on", True),
        ("TxtI", "'); DROP TABLE samples; --\0", "'); DROP TABLE samples; --\0"),
        ("TiA", 2**32, "2106-02-07T06:28:16.000Z"),
    ],
)
async def test_every_kind_of_value_comes_back(tmp_path, kind, raw, shown):
    async with Driver(site_in(tmp_path, {"p": {"type": kind, "archive": True}})) as driver:
        driver.table.get("l.s.p").update(raw, 5)
        (value,) = await values(driver)
        assert (value, type(value)) == (shown, type(shown))


async def test_changes_validity_and_late_samples_in_order_of_time(tmp_path):
    async with Driver(site_in(tmp_path)) as driver:
        point = driver.table.get("l.s.p")
        for stamp, raw in (
            (10, 1.0),
            (20, 1.0),
            (30, 2.0),
            (30, 1.0),
            (40, "x"),
            (41, "y"),
            (50, 3.0),
        ):
            point.update(raw, stamp)
        for _ in range(2):
            point.update_past(0.5, 5)
        point.station.set_mode(Mode.SIMULATED)
        await driver.writer.write(point, 99)
        first = await history(driver, limit=3)
        rest = await history(driver, after=tuple(map(int, first["next"].split("_"))))
        samples = first["samples"] + rest["samples"]
        assert [sample["value"] for sample in samples] == [0.5, 1, 2, 1, None, 3, None]
        assert (samples[4]["reason"], rest["next"]) == ("'x' is not a number", None)
        assert (await history(driver, "*.other"))["samples"] == []


async def test_a_value_repeated_with_its_old_time_after_a_restart_is_kept_once(tmp_path):
    for _ in range(2):
        async with Driver(site_in(tmp_path)) as driver:
            driver.table.get("l.s.p").update(1.0, 10)
            assert await values(driver) == [1]


@on_virtual_time
async def test_the_archive_is_limited_by_age_whatever_the_stamps_say(tmp_path):
    async with Driver(site_in(tmp_path, archive_max_age=3600)) as driver:
        for number in range(10):
            driver.table.get("l.s.p").update(float(number), number)
            await asyncio.sleep(1000)
        assert await values(driver) == [6, 7, 8, 9]


async def test_the_archive_is_limited_by_size(tmp_path):
    async with Driver(site_in(tmp_path, archive_max_size=2**18)) as driver:
        for number in range(30_000):
            driver.table.get("l.s.p").update(number + 0.5, number)
        kept = await values(driver)
        assert kept == [number + 0.5 for number in range(30_000 - len(kept), 30_000)]
        assert (len(kept) > 3000, driver.store.describe()["bytes"] <= 2**18) == (True, True)


async def test_two_drivers_cannot_share_a_folder(tmp_path):
    async with Driver(site_in(tmp_path)):
        with pytest.raises(StoreRefused, match="another driver"):
            await Driver(site_in(tmp_path)).__aenter__()


async def test_a_newer_file_is_refused_untouched_and_an_older_one_is_migrated(
    tmp_path, monkeypatch
):
    async with Driver(site_in(tmp_path)) as driver:
        driver.table.get("l.s.p").update(1.0, 10)
    with monkeypatch.context() as patch:
        patch.setattr(database, "MIGRATIONS", [*database.MIGRATIONS, "CREATE TABLE later (x)"])
        async with Driver(site_in(tmp_path)) as driver:
            assert (await values(driver), execute(tmp_path, "SELECT * FROM later")) == ([1], [])
    before = (tmp_path / "state/kom.db").read_bytes()
    with pytest.raises(StoreRefused, match="has format 2"):
        await Driver(site_in(tmp_path)).__aenter__()
    assert (tmp_path / "state/kom.db").read_bytes() == before


@pytest.mark.parametrize("intact", [0, 4096])
async def test_a_damaged_file_is_set_aside(tmp_path, intact):
    async with Driver(site_in(tmp_path)):
        pass
    path = tmp_path / "state/kom.db"
    damaged = path.read_bytes()[:intact].ljust(path.stat().st_size, b"\x55")
    path.write_bytes(damaged)
    async with Driver(site_in(tmp_path)) as driver:
        driver.table.get("l.s.p").update(1.0, 10)
        assert await values(driver) == [1]
        (kept,) = driver.store.describe()["set_aside"]
    assert (tmp_path / kept).read_bytes() == damaged


@on_virtual_time
async def test_a_full_disk_stops_nothing_and_what_waited_is_written_later(tmp_path):
    async with Driver(site_in(tmp_path, max_pending=4000)) as driver:
        point, limits = driver.table.get("l.s.p"), resource.getrlimit(resource.RLIMIT_FSIZE)
        await until(lambda: driver.lines["l"].connected)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1, limits[1]))
        try:
            for number in range(5000):
                point.update(float(number), number)
            assert not await driver.store.committed()
            await driver.writer.write(driver.table.get("l.s.out"), 1, 8)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert (point.value, "cannot write" in driver.store.describe()["error"]) == (4999, True)
        await until(lambda: driver.store.error is None)
        assert (await values(driver), driver.store.counters["archive_dropped"]) == (
            [*range(4000), 4999],
            1000,
        )
        assert execute(tmp_path, "SELECT key FROM state") == [("hold/l.s.out",)]


@on_virtual_time
async def test_a_folder_that_cannot_be_made_is_reported_and_tried_again(tmp_path):
    (tmp_path / "state").touch()
    async with Driver(site_in(tmp_path)) as driver:
        driver.table.get("l.s.p").update(1.0, 10)
        assert driver.store.error is not None
        (tmp_path / "state").unlink()
        await until(lambda: driver.store.error is None)
        assert await values(driver) == [1]


def with_outbox(folder, **store):
    driver = Driver(site_in(folder, {"p": "Ci"}, **store))
    outbox = driver.store.outbox("up")
    outbox.follow(glob_selector("*"))
    return driver, outbox, driver.table.get("l.s.p")


async def drained(outbox):
    found, after = [], 0
    while records := await outbox.read(after, 700):
        found += [record.value for record in records if record.reason is None]
        after = records[-1].id
    return found


async def test_an_outbox_keeps_its_order_over_disk_memory_and_a_restart(tmp_path):
    driver, outbox, point = with_outbox(tmp_path)
    async with driver:
        for number in range(1, 6001):
            point.update(number, number)
            if number == 5000:
                await driver.store.committed()
        outbox.confirm(1, 100)
        outbox.confirm(4901, 5900)
        expected = [*range(101, 4901), *range(5901, 6001)]
        assert await drained(outbox) == expected
    driver, outbox, point = with_outbox(tmp_path)
    async with driver:
        point.update(7000, 1)
        assert await drained(outbox) == [*expected, 7000]


async def test_what_is_confirmed_in_time_never_reaches_the_disk(tmp_path):
    driver, outbox, point = with_outbox(tmp_path)
    async with driver:
        point.update(1, 1)
        outbox.confirm(1, 1)
        await driver.store.committed()
        assert (execute(tmp_path, "SELECT * FROM points"), len(outbox)) == ([], 0)


async def test_a_full_outbox_drops_its_oldest_and_counts_them(tmp_path):
    driver, outbox, point = with_outbox(tmp_path)
    outbox.max_size = 4800
    async with driver:
        for number in range(1000):
            point.update(number, number)
        await driver.store.committed()
        kept = await drained(outbox)
        assert (kept, 90 <= len(kept) <= 100) == ([*range(1000 - len(kept), 1000)], True)
        assert driver.store.counters["outbox_dropped"] == 1000 - len(kept) == 1000 - len(outbox)
