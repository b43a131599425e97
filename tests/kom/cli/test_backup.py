"""`kom backup`, and restoring as the manual says."""

import asyncio
import shutil
import sqlite3
from contextlib import closing

from tests.kom.api.support import serving
from tests.kom.cli.test_client_commands import kom, stranger
from tests.kom.store.test_damage import HOLDS, contents, make_store, zero
from tests.kom.store.test_failing_disk import state_after_restart
from tests.support.running import run_kom

TOKEN = "a-token-of-some-length"


async def test_a_running_store_is_copied_as_of_one_commit_and_restored(tmp_path):
    file = tmp_path / "copy.db"
    async with serving({"n": {"type": "Ci", "archive": True}}, token=TOKEN) as api:
        store = api.driver.store
        store.memory.put("portal/database", {"password": "secret"})
        assert (await kom(api.url, "backup", file)).returncode == 1
        assert list(tmp_path.iterdir()) == []
        backup, number = asyncio.create_task(kom(api.url, "backup", file, KOM_TOKEN=TOKEN)), 0
        while not backup.done():
            api.point("n").update(number := number + 1, number)
            store.memory.put("count", number)
            assert await store.committed()
    assert (backup.result().returncode, "portal/database" in backup.result().stderr) == (0, True)
    assert (file.stat().st_mode & 0o777, b"secret" in file.read_bytes()) == (0o600, False)
    assert not list(store.folder.glob("backup*"))
    (tmp_path / "state").mkdir()
    shutil.copy(file, tmp_path / "state/kom.db")
    state = await state_after_restart(tmp_path / "state")
    with closing(sqlite3.connect(file)) as sql:
        assert sql.execute("SELECT count(value) FROM samples").fetchone() == (state["count"],)


async def test_a_stopped_store_is_copied_and_nothing_is_replaced_unasked(tmp_path):
    make_store(state := tmp_path / "state")
    (restored := tmp_path / "restored").mkdir()
    file = restored / "kom.db"
    command = "backup", file, "--state-dir", state
    file.write_text("mine")
    assert ("--force" in run_kom(*command).stderr, file.read_text()) == (True, "mine")
    assert run_kom(*command, "--force").returncode == 0
    found = (await contents(restored))[:3]
    assert (found, found[0]) == ((await contents(state))[:3], HOLDS)
    assert "belongs to a store" in run_kom(*command, "--force").stderr


def test_a_damaged_store_gives_no_copy(tmp_path):
    make_store(state := tmp_path / "state")
    zero(state, 5)
    done = run_kom("backup", tmp_path / "copy", "--state-dir", state)
    assert (done.returncode, "malformed" in done.stderr) == (1, True)
    assert list(tmp_path.iterdir()) == [state]


async def test_half_a_copy_is_not_kept(tmp_path):
    reply = b"HTTP/1.1 200 OK\r\nContent-Type: application/vnd.sqlite3\r\n"
    reply += b"Content-Length: 9\r\n\r\nS"
    async with stranger(reply) as (url, _):
        assert (await kom(url, "backup", tmp_path / "copy")).returncode == 3
    assert list(tmp_path.iterdir()) == []
