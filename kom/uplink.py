"""What every uplink shares: choosing points, and taking commands for some of them."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from typing import Annotated

from kom.commands import Requester
from kom.config.fields import Finding, Integer, Size, within
from kom.config.site import LineDefinition
from kom.errors import WriteError
from kom.line import Line
from kom.points import Point
from kom.table import glob_matcher
from kom.writes import Delivery

Priority = Annotated[Integer, within(0, 16)]
OutboxSize = Annotated[Size, within(4096)]


def refuse_stations(definition: LineDefinition) -> Iterable[Finding]:
    if definition.stations:
        yield Finding("an uplink has no stations: it sends other lines' points", "stations")


def chosen_points(config: object, *keys: str) -> Iterable[tuple[str, str]]:
    """For `Line.references`: the globs under these keys."""
    return ((key, glob) for key in keys for glob in getattr(config, key))


class Commands:
    """Writes that a peer asks for. The line's settings have `writable` and `command_priority`."""

    def __init__(self, line: Line) -> None:
        self._line = line
        self.requester = Requester(f"the peer of line {line.name}", line.config.protocol)
        self._running: set[asyncio.Task[None]] = set()

    def may_write(self, point: Point) -> bool:
        is_listed = glob_matcher(*self._line.config.writable)(point.name)
        return bool(is_listed) and point.config.type.is_output

    async def write(self, point: Point, value: object, priority: int | None = None) -> Delivery:
        """Raises WriteError. Without a `priority`, the line's `command_priority` applies."""
        priority = self._line.config.command_priority if priority is None else priority
        self._line.counters["commands"] += 1
        return await self._line.context.writer.write(point, value, priority, self.requester)

    def refuse(self, name: str, value: object, cause: str) -> None:
        self._line.complain("commands_refused", "%.300s: %s", name, cause)
        self._line.context.writer.refuse(name, value, cause, self.requester)

    def start(self, point: Point, value: object) -> None:
        """For a protocol that has no answer to a command. It outlives the connection."""
        if not self.may_write(point):
            self.refuse(point.name, value, "it is not a writable output")
        elif len(self._running) >= self._line.config.max_pending_writes:
            self.refuse(point.name, value, "too many commands wait")
        else:
            task = asyncio.create_task(self._write_quietly(point, value))
            self._running.add(task)
            task.add_done_callback(self._running.discard)

    async def _write_quietly(self, point: Point, value: object) -> None:
        with suppress(WriteError):  # the writer has logged it
            await self.write(point, value)
            return
        self._line.counters["commands_failed"] += 1
