"""An event loop whose clock jumps to the next timer, so that hours of waiting take no time."""

import asyncio
import functools
import selectors
from unittest import mock


class _JumpingSelector(selectors.DefaultSelector):
    now = 1000.0

    def select(self, timeout=None):
        assert timeout is not None, "every task waits, and no timer is set"
        self.now += timeout
        return super().select(0)


def on_virtual_time(test):
    """Run an async test that does no I/O. `asyncio.sleep` then only moves the clock."""

    @functools.wraps(test)
    def run(*arguments, **fixtures):
        selector = _JumpingSelector()
        with (
            mock.patch("time.monotonic", lambda: selector.now),
            asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selector)) as runner,
        ):
            runner.run(test(*arguments, **fixtures))

    return run
