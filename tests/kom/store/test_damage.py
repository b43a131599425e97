"""A damaged page costs what was on it, and never a hold."""

import os
import shutil
import sqlite3
from contextlib import AsyncExitStack, closing
from itertools import count
from pathlib import Path

import pytest

from kom.config.model import Mode
from kom.driver import Driver
from kom.store import database, disk, files, salvage
from kom.store.btree import Node
from kom.store.history import Query, read_history
from kom.store.pages import BadPage
from kom.store.wreck import Wreck
from kom.table import glob_matcher
from kom.times import LATEST
from kom.values import PointType
from tests.kom.store.test_failing_disk import no_room, started, state_after_restart
from tests.kom.store.test_store import site_in
from tests.support.waiting import until

PAGE = 4096
HOLDS = {"hold/l.s.out": 1, "mode/l.s": ["active", "stopped"]}
LONG = "".join(map(str, range(2600)))


def make_store(folder, samples=900, backlog=500):
    """With deleted rows on free pages, and values that span pages."""
    folder.mkdir()
    with closing(database.open_database(folder / "kom.db")) as sql:
        sql.executescript("""
            PRAGMA secure_delete = OFF; BEGIN;
            INSERT INTO points VALUES (1, 'l.s.a', 'Ai'), (2, 'l.s.b', 'TxtI');
            INSERT INTO state VALUES ('hold/l.s.out', CAST('1' AS BLOB)),
                ('mode/l.s', CAST('["active","stopped"]' AS BLOB));
            INSERT INTO receipts VALUES (1, 'l', x'0100000000000000');
        """)
        rows = [(n, 1, n, n + 0.5) for n in range(1, samples)] + [(samples, 2, samples, LONG)]
        sql.executemany("INSERT INTO samples VALUES (?, ?, ?, ?, NULL)", rows)
        rows = [(n, 1, n, n + 0.5) for n in range(1, backlog + 400)] + [(10**6, 2, 7, LONG)]
        sql.executemany("INSERT INTO outbox VALUES ('up', ?, ?, ?, ?, NULL, 0)", rows)
        sql.execute("COMMIT")
        sql.execute("DELETE FROM outbox WHERE id <= 400")


def zero(folder, number):
    with (folder / "kom.db").open("r+b") as file:
        file.seek((number - 1) * PAGE)
        file.write(bytes(PAGE))


def archived(folder):
    samples = read_history(folder, Query(glob_matcher("*"), (0, 0), LATEST, 10**6))["samples"]
    return {(each["name"], each["time"], each["value"]) for each in samples if each["valid"]}


async def contents(folder):
    async with started(folder) as store:
        outbox = store.outbox("up")
        assert await store.committed()
        await until(lambda: all(each["is_done"] for each in store.describe()["salvaged"]))
        backlog = {each for each in await outbox.read(0, 10**6) if each.reason is None}
        state = {key: store.memory.get(key) for key in HOLDS}
        return state, backlog, archived(folder), store.describe()


def damage_warnings(status):
    return [each for each in status["warnings"] if "damage" in each]


@pytest.fixture
async def folder(tmp_path, monkeypatch):
    monkeypatch.setattr("kom.store.store.RETRY_AFTER", 0.02)
    monkeypatch.setattr("kom.store.upkeep.RETRY_AFTER", 0.02)
    make_store(tmp_path / "state")
    await state_after_restart(tmp_path / "state")
    return tmp_path / "state"


@pytest.mark.parametrize("is_vacuumed", [False, True])
async def test_each_page_in_turn(folder, tmp_path, is_vacuumed):
    _, backlog, archive, status = await contents(folder)
    assert (len(backlog), len(archive), damage_warnings(status)) == (500, 900, [])
    if is_vacuumed:
        with closing(sqlite3.connect(folder / "kom.db")) as sql:
            sql.execute("VACUUM")
    wreck = Wreck(folder / "kom.db")
    free = wreck.pages.free()
    for number in [1] if is_vacuumed else range(1, wreck.pages.count + 1):
        copy = shutil.copytree(folder, tmp_path / str(number))
        zero(copy, number)
        damaged = (copy / "kom.db").read_bytes()
        state, backlog_left, archive_left, status = await contents(copy)
        assert (state, backlog_left <= backlog, archive_left <= archive) == (HOLDS, True, True)
        lost = len(backlog - backlog_left), len(archive - archive_left)
        try:
            Node(wreck.pages, number)
            on_page = [
                sum(row[reason] is None for row in wreck.rows_on(table, number))
                if number in wreck.pages_of(table)
                else 0
                for table, reason in (("outbox", 5), ("samples", 4))
            ]
            assert list(lost) == on_page, number
        except BadPage:
            assert sum(lost) <= 1, number  # a page of one long value, or a free one
        if number not in free:
            (warning,) = damage_warnings(status)
            assert "nothing was lost" not in warning or not sum(lost), number
        assert all(Path(kept).read_bytes() == damaged for kept in status["set_aside"])


async def test_an_interior_page_deep_in_a_large_archive_costs_nothing(tmp_path):
    make_store(folder := tmp_path / "state", samples=120_000)
    wreck = Wreck(folder / "kom.db")
    inner = wreck.pages_of("samples")[2]
    assert not Node(wreck.pages, inner).is_leaf
    zero(folder, inner)
    site = site_in(tmp_path)
    async with Driver(site) as driver:
        await until(lambda: driver.store.describe()["salvaged"])
        driver.table.get("l.s.p").update(1.0, 10)
        assert await driver.store.committed()
        assert "are being copied" in str(driver.store.describe()["warnings"])
    async with Driver(site) as driver:
        await until(lambda: driver.store.describe()["salvaged"][0]["is_done"])
        assert "nothing was lost" in damage_warnings(driver.store.describe())[0]
    with closing(sqlite3.connect(folder / "kom.db")) as sql:
        assert sql.execute("SELECT count(*) FROM samples WHERE value").fetchone()[0] == 120_001


@pytest.mark.parametrize("is_released", [False, True])
@pytest.mark.parametrize("is_killed", [False, True])
@pytest.mark.parametrize("page", [1, 2, None], ids=["header", "state", "emptied"])
async def test_holds_and_modes_stand_unless_released(tmp_path, page, is_killed, is_released):
    site = site_in(tmp_path / "first", {"out": "Co"})
    async with Driver(site) as driver:
        await until(lambda: driver.lines["l"].connected)
        point = driver.table.get("l.s.out")
        await driver.writer.write(point, 1, 1)
        if is_released:
            driver.writer.release(point)
        driver.modes.choose(point.station, Mode.SIMULATED, persist=True)
        driver.store.memory.put("session", {"password": "secret"})
        await driver.store.committed()
        if is_killed:
            shutil.copytree(site.state_dir, tmp_path / "state", ignore=lambda *_: ["kom.db-shm"])
    folder = tmp_path / "state" if is_killed else site.state_dir.rename(tmp_path / "state")
    assert "secret" not in (folder / "holds.json").read_text()
    zero(folder, page) if page else os.truncate(folder / "kom.db", 0)
    for _ in range(2):
        async with Driver(site_in(tmp_path, {"out": "Co"})) as driver:
            point = driver.table.get("l.s.out")
            assert (point.priority, point.station.mode) == (None if is_released else 1, "simulated")


@pytest.mark.parametrize("priority", [2, None])
async def test_a_damaged_journal_undoes_no_change_of_a_hold(folder, tmp_path, priority):
    async with started(folder) as store:
        store.memory.put("hold/l.s.out", priority)
        await store.committed()
        killed = shutil.copytree(folder, tmp_path / "killed", ignore=lambda *_: ["kom.db-shm"])
    with (killed / "kom.db-wal").open("r+b") as journal:
        journal.write(bytes(PAGE))
    state, *_, status = await contents(killed)
    assert (state["hold/l.s.out"], "commits are lost" in str(status)) == (priority, True)


async def test_a_release_by_a_version_without_the_second_copy_stands(folder, tmp_path):
    with closing(sqlite3.connect(folder / "kom.db", isolation_level=None)) as sql:
        sql.execute("DELETE FROM state")
        killed = shutil.copytree(folder, tmp_path / "killed", ignore=lambda *_: ["kom.db-shm"])
    assert await state_after_restart(killed) == {}
    zero(killed, 2)
    assert await state_after_restart(killed) == {}


async def test_the_second_copy_changes_only_with_the_holds(folder):
    spare = folder / "holds.json"
    before = spare.stat()
    async with started(folder) as store:
        store.memory.put("session", 1)
        await store.committed()
        assert spare.stat().st_mtime_ns == before.st_mtime_ns
        (folder / "holds.json.new").mkdir()
        store.memory.put("hold/l.s.out", None)
        assert (await store.committed(), spare.exists()) == (True, False)
        assert "no second copy" in str(store.describe()["warnings"])


async def test_with_no_room_at_all_the_holds_stand_and_the_salvage_follows(folder):
    zero(folder, 2)
    async with AsyncExitStack() as stack:
        with no_room():
            store = await stack.enter_async_context(started(folder))
        assert (store.memory.with_prefix(""), bool(store.error)) == (HOLDS, True)
        await until(lambda: store.error is None and store.describe()["set_aside"])


async def test_with_little_room_a_file_that_works_stays_in_use(folder, monkeypatch):
    monkeypatch.setattr(salvage, "SLICE_PAGES", 2)
    monkeypatch.setattr(files, "RESERVE", 2**60)
    zero(folder, Wreck(folder / "kom.db").pages_of("samples")[2])
    async with started(folder) as store:
        status = store.describe()
        assert (status["error"], status["set_aside"]) == (None, [])
        assert "waits for room" in damage_warnings(status)[0]
    zero(folder, 1)
    async with started(folder) as store:
        assert (store.error, "wait for room" in str(store.describe()["warnings"])) == (None, True)
        monkeypatch.setattr(files, "RESERVE", 0)
        await until(lambda: store.describe()["salvaged"][0]["is_done"])
        assert "1 page of the archive (about" in damage_warnings(store.describe())[0]
    assert 650 < len(archived(folder)) < 900


@pytest.mark.parametrize("finder", ["check", "query"])
async def test_a_running_outbox_keeps_its_numbers(folder, monkeypatch, finder):
    monkeypatch.setattr(disk, "CHECKED_AT_ONCE", 0)
    page = Wreck(folder / "kom.db").pages_of("samples")[2]
    if finder == "check":
        zero(folder, page)
    async with started(folder) as store:
        outbox = store.outbox("up")
        await store.committed()
        outbox.add("l.s.a", PointType.AI, 1, 1.0)
        outbox.confirm(401, 500)
        before = await outbox.read(0, 10**6) + await outbox.read(10**6, 9)
        if finder == "query":
            await store.committed()
            zero(folder, page)
            store.report_damage("malformed")
        await until(lambda: store.describe()["set_aside"])
        await store.committed()
        assert await outbox.read(0, 10**6) + await outbox.read(10**6, 9) == before
        assert len(outbox) == len(before) == 401


async def test_a_crash_at_any_step_of_a_salvage_loses_nothing_more(folder, tmp_path, monkeypatch):
    """What the folder holds before each flush or rename is what a crash there would leave."""
    monkeypatch.setattr(salvage, "SLICE_PAGES", 3)
    async with started(folder) as store:
        store.memory.put("hold/l.s.out", 2)
        await store.committed()
        killed = shutil.copytree(folder, tmp_path / "killed", ignore=lambda *_: ["kom.db-shm"])
    (killed / "holds.json").unlink()
    zero(killed, 5)
    moments, numbers = [], count()

    def copying_first(call):
        def copy_and_call(*arguments):
            moments.append(shutil.copytree(killed, tmp_path / str(next(numbers))))
            return call(*arguments)

        return copy_and_call

    with monkeypatch.context() as patch:
        for name in ("fsync", "rename", "replace"):
            patch.setattr(os, name, copying_first(getattr(os, name)))
        *expected, _ = await contents(killed)
    assert (expected[0]["hold/l.s.out"], len(expected[2]), len(moments) > 10) == (2, 900, True)
    for moment in moments:
        *found, status = await contents(moment)
        assert (found, len(status["salvaged"])) == (expected, 1), moment


async def test_a_reader_that_keeps_the_journal_growing_is_reported(folder, caplog):
    async with started(folder) as store:
        with closing(sqlite3.connect(folder / "kom.db")) as other:
            cursor = other.execute("SELECT * FROM samples")
            for number in range(3):
                store.memory.put("large", str(number) * 3 * 2**20)
                assert await store.committed()
            assert "past its 8 MiB" in str(store.describe()["warnings"])
            assert caplog.text.count("past its 8 MiB") == 1
            cursor.close()
        await until(lambda: "journal" not in str(store.describe()["warnings"]))
        assert (folder / "kom.db-wal").stat().st_size <= database.JOURNAL_LIMIT
