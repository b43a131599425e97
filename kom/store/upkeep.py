"""The file's chores between commits: checking it, salvaging its archive, trimming its journal."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

from kom.store.agenda import Agenda
from kom.store.disk import CHECK_EVERY, Disk

RETRY_AFTER = 2.0

InThread = Callable[[Callable[[], Any]], Awaitable[Any]]
"""Runs a call in the store's thread."""


def start_upkeep(disk: Disk, in_thread: InThread, agenda: Agenda) -> "asyncio.Task[None]":
    return asyncio.create_task(_keep_up(disk, in_thread, agenda), name="store upkeep")


async def _keep_up(disk: Disk, in_thread: InThread, agenda: Agenda) -> None:
    loop, called = asyncio.get_running_loop(), asyncio.Event()
    disk.on_chore = partial(loop.call_soon_threadsafe, called.set)
    while True:
        called.clear()
        if disk.is_open and disk.is_check_due:
            finding = await asyncio.to_thread(disk.check)
            await in_thread(partial(disk.act_on, finding))
        if disk.is_salvage_due or (disk.has_archive_to_copy and not disk.is_open):
            agenda.touch()
            agenda.hurry()  # a commit opens the file
        if disk.has_archive_to_copy:
            await asyncio.to_thread(disk.look_ahead)
        began = time.monotonic()
        if disk.has_chores and await in_thread(disk.do_chore):
            await asyncio.sleep(time.monotonic() - began)  # half of the time is the lines'
            continue
        with suppress(TimeoutError):
            async with asyncio.timeout(RETRY_AFTER if disk.has_chores else CHECK_EVERY / 24):
                await called.wait()
