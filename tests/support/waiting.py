"""Waiting for conditions, never for fixed times."""

import asyncio
import inspect
import socket
import time


async def until(condition, timeout=15.0):
    """Return the first true result of `condition()`, which may be a coroutine function."""
    deadline = time.monotonic() + timeout
    while True:
        result = condition()
        if inspect.isawaitable(result):
            result = await result
        if result:
            return result
        if time.monotonic() > deadline:
            where = f"{condition.__code__.co_filename}:{condition.__code__.co_firstlineno}"
            raise AssertionError(f"still false after {timeout} s: the condition at {where}")
        await asyncio.sleep(0.005)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
