"""Each write and flush of a commit fails in turn. Run as a program, under the shim."""

import asyncio
import ctypes
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from kom.driver import Driver
from kom.store.spare import Spare
from kom.table import glob_selector
from tests.kom.store.test_store import site_in
from tests.support.programs import require
from tests.support.waiting import until


@pytest.mark.parametrize("duration", ["once", "lasting"])
def test_nothing_acknowledged_is_lost_or_doubled(tmp_path, duration):
    shim, source = tmp_path / "shim.so", Path(__file__).with_name("failing_io.c")
    subprocess.run([require("gcc", "gcc"), "-shared", "-fPIC", "-o", shim, source], check=True)
    env = os.environ | {"LD_PRELOAD": str(shim), "FAILING_FOLDER": str(tmp_path / "live")}
    command = [sys.executable, "-m", __name__, tmp_path, duration]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr[-3000:]
    assert int(done.stdout) > 10


def on_disk(folder, copy):
    """What a kill would leave: the archive's values, the outbox's, and the hold."""
    shutil.copytree(folder, copy, ignore=lambda *_: ["kom.db-shm"])
    with closing(sqlite3.connect(copy / "kom.db")) as sql:
        assert sql.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        queries = (
            "SELECT value FROM samples WHERE reason IS NULL ORDER BY id",
            "SELECT value FROM outbox WHERE reason IS NULL ORDER BY id",
            "SELECT CAST(value AS INTEGER) FROM state WHERE key = 'hold/x'",
        )
        return [[value for (value,) in sql.execute(query)] for query in queries]


async def fails(root, shim, number, is_lasting):
    """Whether the commit has that many calls."""
    site = site_in(root / "live" / str(number), {"p": {"type": "Ci", "archive": True}})
    driver = Driver(site)
    kept, point = driver.store, driver.table.get("l.s.p")
    kept.outbox("l").follow(glob_selector("*"))

    async def commit(value):
        point.update(value, value)
        kept.memory.put("hold/x", value)
        return await kept.committed()

    async with driver:
        await until(lambda: driver.lines["l"].connected)
        assert await commit(1)
        shim.fail_call(number, is_lasting)
        is_acknowledged = await commit(2)
        has_failed = bool(ctypes.c_int.in_dll(shim, "failures").value)
        found = await kept.in_thread(lambda: on_disk(site.state_dir, root / f"{number}-killed"))
        shim.fail_call(0, 0)
        before, after = [[1], [1], [1]], [[1, 2], [1, 2], [2]]
        assert found == after or (found == before and not is_acknowledged), (number, found)
        kept.touch()
        await until(lambda: kept.error is None or kept._agenda.hurry())
        assert await commit(3)
        assert len(kept.outbox("l")) == 3, number
        assert kept.describe()["set_aside"] == [], number
    assert on_disk(site.state_dir, root / f"{number}-closed") == [[1, 2, 3], [1, 2, 3], [3]], number
    assert Spare(site.state_dir).read().rows == {"hold/x": b"3"}
    return has_failed


async def main(root, duration):
    shim = ctypes.CDLL(os.environ["LD_PRELOAD"])
    number = 1
    while await fails(Path(root), shim, number, duration == "lasting"):
        number += 1
    return number


if __name__ == "__main__":
    print(asyncio.run(main(*sys.argv[1:])))
