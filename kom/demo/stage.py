"""What a simulator is given. Simulators join through the `kom.simulators` entry points."""

import asyncio
import socket
from collections.abc import Coroutine
from contextlib import AsyncExitStack
from importlib.metadata import entry_points
from tempfile import TemporaryDirectory
from typing import Any


class Stage(AsyncExitStack):
    """Holds the simulated devices; leaving it stops them, the last one first."""

    def __init__(self) -> None:
        super().__init__()
        self.variables: dict[str, str] = {}
        """The environment of the demo's stations.yaml, and the only one that it sees."""

    async def start_simulators(self) -> None:
        self.variables["KOM_STATE_DIR"] = self.enter_context(TemporaryDirectory(prefix="kom-demo-"))
        for entry in sorted(entry_points(group="kom.simulators"), key=lambda each: each.name):
            await entry.load()(self)

    def claim_port(self, variable: str, preferred: int = 0) -> int:
        """A free port, so that the demo never talks to a real service on this machine."""
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind(("127.0.0.1", preferred))
            except OSError:
                probe.bind(("127.0.0.1", 0))
            port: int = probe.getsockname()[1]
        self.variables[variable] = str(port)
        return port

    def spawn(self, device: Coroutine[Any, Any, object]) -> None:
        self.push_async_callback(_stop, asyncio.create_task(device))


async def _stop(task: asyncio.Task[object]) -> None:
    task.cancel()
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()
