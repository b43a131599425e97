"""The small state is known at start, whatever ails the file."""

import json
import resource
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import asynccontextmanager, closing, contextmanager

import pytest

from kom.config.model import StoreConfig
from kom.driver import Driver
from kom.errors import WriteHeld
from kom.store.database import StoreRefused
from kom.store.store import Store
from kom.table import PointTable
from tests.kom.store.test_store import site_in
from tests.support.waiting import until

STATE = {"hold/a": 3, "hold/b": 8}
START_AND_TELL = """
import asyncio, json, pathlib, sys
from tests.kom.store.test_failing_disk import started
async def main():
    async with started(pathlib.Path(sys.argv[1])) as store:
        print(json.dumps([store.memory.with_prefix(""), store.memory.is_complete, store.error]))
asyncio.run(main())
"""


@asynccontextmanager
async def started(folder):
    store = Store(folder, StoreConfig(), PointTable())
    try:
        await store.start()
        yield store
    finally:
        await store.close()


@pytest.fixture(params=["closed", "killed"])
async def folder(request, tmp_path, monkeypatch):
    """After a kill the state is in the WAL alone."""
    monkeypatch.setattr("kom.store.store.RETRY_AFTER", 0.02)
    async with started(tmp_path / "closed") as store:
        for key, value in STATE.items():
            store.memory.put(key, value)
        await store.committed()
        shutil.copytree(store.folder, tmp_path / "killed", ignore=shutil.ignore_patterns("*-shm"))
    return tmp_path / request.param


@contextmanager
def no_room():
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


async def state_after_restart(folder):
    async with started(folder) as store:
        return store.memory.with_prefix("")


async def test_with_no_room_to_write(folder):
    with no_room():
        store = Store(folder, StoreConfig(), PointTable())
        await store.start()
        memory = store.memory
        found = memory.with_prefix(""), memory.is_complete, store.error is not None
        memory.put("hold/a", None)
        unsaved = await store.committed(), memory.is_saved("hold/a"), memory.is_saved("hold/b")
    await until(lambda: memory.is_saved("hold/a"))
    await store.close()
    assert (found, unsaved) == ((STATE, True, True), (False, False, True))
    assert await state_after_restart(folder) == {"hold/b": 8}


@pytest.mark.parametrize(
    "fault", ['mount -o remount,ro "$2"', 'cat /dev/zero > "$2/filler" 2> /dev/null || true']
)
def test_on_a_file_system_that_is_read_only_or_full(folder, tmp_path, fault):
    apart = ["unshare", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or subprocess.run([*apart, "true"]).returncode:
        pytest.skip("needs a mount namespace")
    script = f'mkdir "$2"; mount -t tmpfs -o size=1m disk "$2"; cp "$1"/* "$2"; {fault}'
    script += '; exec "$3" -c "$4" "$2"'
    arguments = [folder, tmp_path / "disk", sys.executable, START_AND_TELL]
    told = subprocess.check_output([*apart, "sh", "-ec", script, "sh", *arguments])
    state, is_complete, error = json.loads(told)
    assert (state, is_complete, "cannot write" in error) == (STATE, True, True)


@pytest.mark.parametrize("locking", ["NORMAL", "EXCLUSIVE"])
async def test_beside_a_program_that_holds_the_file(folder, locking):
    store = Store(folder, StoreConfig(), PointTable())
    with closing(sqlite3.connect(folder / "kom.db", isolation_level=None)) as other:
        other.executescript(f"PRAGMA locking_mode = {locking}; BEGIN EXCLUSIVE; DELETE FROM state")
        began = time.monotonic()
        await store.start()
        assert time.monotonic() - began < 3
        assert (store.memory.with_prefix(""), "locked" in store.error) == (STATE, True)
        assert (folder / "kom.db-wal").exists()
    await until(lambda: store.error is None)
    await store.close()


async def test_a_late_load_is_announced_and_loses_to_what_was_changed_before(folder):
    file, away = folder / "kom.db", folder / "away"
    file.rename(away)
    file.mkdir()  # unreadable even for root
    async with started(folder) as store:
        memory, loads = store.memory, []
        memory.on_loaded += [lambda: 1 / 0, lambda: loads.append(memory.with_prefix(""))]
        assert (memory.is_complete, memory.with_prefix("")) == (False, {})
        memory.put("hold/a", None)
        memory.put("hold/c", 1)
        await store.in_thread(lambda: (file.rmdir(), away.rename(file)))
        await until(lambda: memory.is_saved("hold/a"))
        assert (memory.is_complete, loads) == (True, [{"hold/b": 8, "hold/c": 1}])
    assert await state_after_restart(folder) == {"hold/b": 8, "hold/c": 1}


async def test_a_change_is_unsaved_until_its_commit_has_ended(tmp_path):
    async with started(tmp_path) as store:
        memory = store.memory
        memory.put("hold/a", 1)
        await store.committed()
        with closing(sqlite3.connect(tmp_path / "kom.db", isolation_level=None)) as other:
            other.execute("BEGIN IMMEDIATE")
            memory.put("hold/a", 2)
            store.commit_soon()
            await until(lambda: not memory._changed)
            assert not memory.is_saved("hold/a")
        assert (await store.committed(), memory.is_saved("hold/a")) == (True, True)


@pytest.mark.parametrize("rest", [b"", b"\x55"], ids=["cut off", "overwritten"])
async def test_the_state_of_a_damaged_file_goes_into_its_successor(folder, rest):
    await state_after_restart(folder)
    whole, kept = (folder / "kom.db").read_bytes(), 2 * 4096  # the schema and the state
    (folder / "kom.db").write_bytes(whole[:kept] + rest * (len(whole) - kept))
    async with started(folder) as store:
        assert (len(store.describe()["set_aside"]), store.error) == (1, None)
    assert await state_after_restart(folder) == STATE


async def test_one_garbled_value_costs_one_value(folder):
    with closing(sqlite3.connect(folder / "kom.db")) as sql, sql:
        sql.execute("UPDATE state SET value = x'ff' WHERE key = 'hold/a'")
    assert await state_after_restart(folder) == {"hold/b": 8}
    with no_room():
        found = await state_after_restart(folder)
    assert found == {"hold/b": 8}


async def test_a_newer_format_is_refused_on_a_full_disk_too(folder):
    with closing(sqlite3.connect(folder / "kom.db")) as sql:
        sql.execute("PRAGMA user_version = 99")
    with pytest.raises(StoreRefused, match="format 99"), no_room():
        await state_after_restart(folder)


async def test_a_hold_stands_after_a_restart_on_a_full_disk(tmp_path):
    site = site_in(tmp_path, {"out": "Co"})
    async with Driver(site) as driver:
        await until(lambda: driver.lines["l"].connected)
        await driver.writer.write(driver.table.get("l.s.out"), 1, 8)
    with no_room():
        async with Driver(site) as driver:
            await until(lambda: driver.lines["l"].connected)
            with pytest.raises(WriteHeld):
                await driver.writer.write(driver.table.get("l.s.out"), 2, 9)
            await driver.writer.write(driver.table.get("l.s.out"), 3, 8)
    assert driver.lines["l"].sent == [("l.s.out", 3)]
