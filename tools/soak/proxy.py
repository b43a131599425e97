"""A TCP relay on loopback that can cut its connections or leave them half open."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass


@dataclass(eq=False)
class _Link:
    ends: tuple[asyncio.StreamWriter, asyncio.StreamWriter]
    is_doomed: bool = False
    is_silent: bool = False


class Proxy:
    def __init__(self, target: int) -> None:
        self._target = target
        self._links: set[_Link] = set()

    async def start(self) -> int:
        self._server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        return int(self._server.sockets[0].getsockname()[1])

    def cut(self) -> None:
        """Each connection passes on half of what comes next, in either direction, and ends."""
        for link in self._links:
            link.is_doomed = True

    def leave_half_open(self) -> None:
        """The far side is closed. The driver's side stays open, and hears nothing ever again."""
        for link in self._links:
            link.is_silent = True
            link.ends[1].transport.abort()

    async def _relay(self, near: asyncio.StreamReader, to_near: asyncio.StreamWriter) -> None:
        try:
            far, to_far = await asyncio.open_connection("127.0.0.1", self._target)
        except OSError:
            to_near.transport.abort()
            return
        link = _Link((to_near, to_far))
        self._links.add(link)
        with suppress(asyncio.CancelledError):
            await asyncio.gather(_pump(link, near, to_far), _pump(link, far, to_near))
        self._links.remove(link)
        to_near.close()


async def _pump(link: _Link, source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
    with suppress(OSError):
        while data := await source.read(65536):
            if not link.is_silent and not sink.is_closing():
                sink.write(data[: len(data) // 2] if link.is_doomed else data)
                if link.is_doomed:
                    break
                await sink.drain()
    for end in () if link.is_silent else link.ends:
        end.close()
