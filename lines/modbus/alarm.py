"""Sleeping to the microsecond without blocking the loop.

asyncio rounds up to whole milliseconds, which costs a fast RTU bus a tenth of its capacity.
"""

import asyncio
import os
import struct
import sys
import time

_ONCE = struct.Struct("@4l")  # an itimerspec: no interval, then seconds and nanoseconds


class Alarm:
    """A Linux timerfd. Without one, it sleeps as asyncio does."""

    def __init__(self, *, precise: bool) -> None:
        self._descriptor = -1
        self._rang = asyncio.Event()
        if precise and sys.platform == "linux":
            try:
                import ctypes
            except ImportError:  # a pared-down Python
                return
            self._libc = ctypes.CDLL(None)
            flags = os.O_NONBLOCK | os.O_CLOEXEC
            self._descriptor = self._libc.timerfd_create(time.CLOCK_MONOTONIC, flags)
        if self._descriptor >= 0:
            asyncio.get_running_loop().add_reader(self._descriptor, self._ring)

    async def sleep(self, seconds: float) -> None:
        setting = _ONCE.pack(0, 0, *divmod(max(int(seconds * 1e9), 0) + 1, 10**9))
        if self._descriptor < 0 or self._libc.timerfd_settime(self._descriptor, 0, setting, None):
            await asyncio.sleep(seconds)
        else:
            self._rang.clear()
            await self._rang.wait()

    def close(self) -> None:
        if self._descriptor >= 0:
            asyncio.get_running_loop().remove_reader(self._descriptor)
            os.close(self._descriptor)

    def _ring(self) -> None:
        os.read(self._descriptor, 8)
        self._rang.set()
