"""An event loop whose clock jumps to the next timer, so that hours of waiting take no time."""

import asyncio
import functools
import selectors
from unittest import mock


class _JumpingSelector(selectors.DefaultSelector):
    now, jobs = 1000.0, 0

    def select(self, timeout=None):
        if self.jobs:  # the clock stands still while a thread works
            return super().select(None if timeout is None or timeout > 0 else 0)
        assert timeout is not None, "every task waits, and no timer is set"
        self.now += timeout
        return super().select(0)


class _VirtualLoop(asyncio.SelectorEventLoop):
    def run_in_executor(self, *call):
        def finished(_):
            self._selector.jobs -= 1

        self._selector.jobs += 1
        job = super().run_in_executor(*call)
        job.add_done_callback(finished)
        return job

    async def shutdown_default_executor(self, *arguments):
        self._selector.jobs += 1
        await super().shutdown_default_executor(*arguments)
        self._selector.jobs -= 1


def on_virtual_time(test):
    """Run an async test that does no I/O. `asyncio.sleep` then only moves the clock."""

    @functools.wraps(test)
    def run(*arguments, **fixtures):
        selector = _JumpingSelector()
        with (
            mock.patch("time.monotonic", lambda: selector.now),
            asyncio.Runner(loop_factory=lambda: _VirtualLoop(selector)) as runner,
        ):
            runner.run(test(*arguments, **fixtures))

    return run
