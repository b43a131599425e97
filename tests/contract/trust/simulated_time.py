"""Real sockets on a simulated clock, which moves only when nothing is left to do.

So a timeout takes no time, a loaded machine changes no result, and every state in which KOM comes
to rest can be inspected.
"""

import asyncio
import concurrent.futures
import selectors
import socket
import time
from contextlib import suppress
from unittest import mock

_TURN = 1e-6
_HEAD_START = 2
_wrap_future = asyncio.wrap_future


class _Selector(selectors.PollSelector):
    """Unlike epoll, poll makes a pty hand over the bytes that are on their way."""

    def __init__(self):
        super().__init__()
        self.now, self.jobs, self.on_rest = 1000.0, 0, None
        with socket.create_server(("127.0.0.1", 0)) as listener:
            self._near = socket.create_connection(listener.getsockname())
            self._far = listener.accept()[0]
        self._near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def select(self, timeout=None):
        self.now += _TURN
        if (ready := super().select(0)) or timeout == 0:
            return ready
        if self.jobs:  # the clock stands still while a thread works
            return super().select(None)
        self._drain_loopback()
        if ready := super().select(0):
            return ready
        assert timeout is not None, "every task waits, and no timer is set"
        if self.on_rest is not None:
            self.on_rest(self.now + timeout)
        self.now += timeout
        return []

    def close(self):
        self._near.close()
        self._far.close()
        super().close()

    def _drain_loopback(self):
        """A busy kernel may put packets off. This one queues behind them."""
        self._near.send(b".")
        self._far.recv(1)


class SimulatedLoop(asyncio.SelectorEventLoop):
    def on_rest(self, inspect):
        """Call `inspect(until)` whenever everything is going to stay as it is until then."""
        self._selector.on_rest = inspect

    def await_thread(self, job, *, loop=None):
        """Stands in for `asyncio.wrap_future`, by which all work in threads is awaited."""

        def count_off():
            self._selector.jobs -= 1

        def on_done(_):
            with suppress(RuntimeError):  # the loop has ended meanwhile
                self.call_soon_threadsafe(count_off)

        # Letting it finish first takes the race out. One that needs the loop goes on beside it.
        concurrent.futures.wait([job], _HEAD_START)
        self._selector.jobs += 1
        awaitable = _wrap_future(job, loop=self)
        job.add_done_callback(on_done)
        return awaitable


class _Clock:
    """A library that is first imported during a run keeps this, so it must work afterwards too."""

    simulated = None

    def __init__(self, real):
        self._real = real

    def __call__(self):
        return (self.simulated or self._real)()


_CLOCKS = {name: _Clock(getattr(time, name)) for name in ("monotonic", "time", "time_ns")}


def run_simulated(main):
    selector = _Selector()
    loop = SimulatedLoop(selector)
    epoch = int(time.time()) - selector.now
    with (
        mock.patch("asyncio.wrap_future", loop.await_thread),
        mock.patch("asyncio.futures.wrap_future", loop.await_thread),
        mock.patch.multiple(time, **_CLOCKS),
        mock.patch.object(_CLOCKS["monotonic"], "simulated", lambda: selector.now),
        mock.patch.object(_CLOCKS["time"], "simulated", lambda: epoch + selector.now),
        mock.patch.object(_CLOCKS["time_ns"], "simulated", lambda: int(time.time() * 1e9)),
    ):
        try:
            return loop.run_until_complete(main())
        finally:
            for task in (left := asyncio.all_tasks(loop)):
                task.cancel()
            if left:
                loop.run_until_complete(asyncio.wait(left))
            loop.close()
