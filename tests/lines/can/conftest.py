from contextlib import AsyncExitStack

import pytest

from kom.driver import Driver
from lines.can.links import opening
from tests.lines.can.site import Kernel, Site, load
from tests.support.waiting import until


@pytest.fixture
async def start(tmp_path, monkeypatch):
    """Runs a line: over the stand-in for SocketCAN, unless it names an interface."""
    async with AsyncExitStack() as stack:

        async def start(body, connects=True):
            kernel = Kernel()
            if "interface:" not in body:
                monkeypatch.setattr(opening, "open_bus", kernel.open)
                stack.callback(lambda: kernel.peer.close())
            site = Site(await stack.enter_async_context(Driver(load(tmp_path, body))), kernel)
            await until(lambda: site.line.connected if connects else site.line.error)
            return site

        yield start
