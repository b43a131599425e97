"""The running site: the table, the writer and the lines."""

import asyncio
from collections.abc import Collection
from typing import Self

from kom.config.site import LineDefinition, Site
from kom.errors import KomError
from kom.line import Line, LineContext
from kom.supervisor import supervise
from kom.table import PointTable
from kom.writes import Writer


class Driver:
    """Building one opens nothing; `async with` runs its lines."""

    def __init__(self, site: Site, only_lines: Collection[str] = ()) -> None:
        for name in only_lines:
            if name not in site.lines:
                known = ", ".join(site.lines) or "none"
                raise KomError(f"{site.path} has no line named {name!r} (its lines: {known})")
        self.site = site
        self.table = PointTable()
        self.writer = Writer()
        self._context = LineContext(self.table, self.writer, site.state_dir)
        self.lines: dict[str, Line] = {
            name: self._build(definition)
            for name, definition in site.lines.items()
            if not only_lines or name in only_lines
        }
        self._supervisors: dict[str, asyncio.Task[None]] = {}

    async def __aenter__(self) -> Self:
        for line in self.lines.values():
            self._supervisors[line.name] = asyncio.create_task(
                supervise(line), name=f"supervisor {line.name}"
            )
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.gather(*(self._stop(line) for line in self.lines.values()))

    def _build(self, definition: LineDefinition) -> Line:
        line = definition.protocol(definition.name, definition.config, self._context)
        for name, station in definition.stations.items():
            line.add_station(name, station)
        line.compile()
        return line

    async def _stop(self, line: Line) -> None:
        supervisor = self._supervisors.pop(line.name)
        supervisor.cancel()
        await asyncio.wait([supervisor])
        line.link_down("the line has been stopped")
