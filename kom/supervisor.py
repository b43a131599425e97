"""Keeping one line connected for as long as it is wanted."""

import asyncio
import time
from contextlib import suppress
from typing import NoReturn

from kom.backoff import Backoff
from kom.errors import LinkError
from kom.line import Line

STABLE_AFTER = 10.0
"""Seconds a connection must last to reset the delays: an accept alone proves nothing."""


async def supervise(line: Line) -> NoReturn:
    """Runs until cancelled. No failure of the line gets past this function."""
    companion = asyncio.create_task(_accompany(line), name=f"companion {line.name}")
    try:
        await _keep_connected(line)
    finally:
        companion.cancel()
        await asyncio.wait([companion])


async def _accompany(line: Line) -> None:
    while True:
        try:
            return await line.accompany()
        except Exception:
            line.counters["crashes"] += 1
            line.log.exception("the line's background work failed unexpectedly and will restart")
        await asyncio.sleep(line.config.reconnect_delay)


async def _keep_connected(line: Line) -> NoReturn:
    backoff = Backoff(line.config.reconnect_delay, line.config.max_reconnect_delay)
    while True:
        if not line.wanted:
            line.link_down("every station is stopped or simulated")
            line.log.info("disconnected: %s", line.error)
            await _until_wanted_is(line, True)
            backoff.reset()
        reason = await _connect_once(line)
        if reason is None:
            line.link_down("the connection was closed on request")
            continue
        if line.connected_since is not None:
            line.counters["disconnects"] += 1
            if time.monotonic() - line.connected_since >= STABLE_AFTER:
                backoff.reset()
        line.link_down(reason)
        line.last_error = reason
        delay = backoff.next_delay() if line.early_retry is None else line.early_retry
        line.log.warning("%s; next attempt in %.1f s", reason, delay)
        with suppress(TimeoutError):
            await asyncio.wait_for(_until_wanted_is(line, False), delay)


async def _connect_once(line: Line) -> str | None:
    """Why the connection ended; None if it was no longer wanted."""
    connection = asyncio.create_task(_run(line), name=f"line {line.name}")
    unwanted = asyncio.create_task(_until_wanted_is(line, False))
    try:
        await asyncio.wait((connection, unwanted), return_when=asyncio.FIRST_COMPLETED)
    finally:
        connection.cancel()
        unwanted.cancel()
        await asyncio.wait((connection, unwanted))
    return None if connection.cancelled() else connection.result()


async def _run(line: Line) -> str:
    try:
        await line.run()
    except LinkError as error:
        return str(error)
    except Exception as error:
        # A bug in one protocol must cost that line a reconnect and nothing more.
        line.counters["crashes"] += 1
        line.log.exception("the line failed unexpectedly and will restart")
        return f"internal error: {type(error).__name__}"
    return "internal error: the line ended by itself"


async def _until_wanted_is(line: Line, wanted: bool) -> None:
    while line.wanted != wanted:
        line.demand_changed.clear()
        await line.demand_changed.wait()
