"""The running site: the table, the writer and the lines."""

import asyncio
import logging
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import asdict, replace
from typing import Self

from kom import times
from kom.config.apart import load_here
from kom.config.problems import ConfigError
from kom.config.site import LineDefinition, Site
from kom.config.standing import Standing
from kom.config.variables import Variables, with_cure_for_unset
from kom.errors import KomError
from kom.line import Line, LineContext
from kom.modes import Modes
from kom.reload import Decisions, Differences, changed_settings, update_line
from kom.stations import Station
from kom.store.store import Store
from kom.supervisor import supervise
from kom.table import PointTable
from kom.writes import Writer

STOP_GRACE = 3.0
"""Seconds that writes in flight get to finish when the driver stops."""

log = logging.getLogger("kom")


class Driver:
    """Building one opens nothing; `async with` runs its lines."""

    def __init__(self, site: Site, only_lines: Collection[str] = ()) -> None:
        for name in only_lines:
            if name not in site.lines:
                known = ", ".join(site.lines) or "none"
                raise KomError(f"{site.path} has no line named {name!r} (its lines: {known})")
        self.site = site
        self.load = load_here
        """How a reload reads the file."""
        self.table = PointTable()
        self.store = Store(site.state_dir, site.store, self.table)
        self.writer = Writer(self.store, self.table)
        self.modes = Modes(self.store)
        self.on_reloaded: list[Callable[[], object]] = []
        self.standing = Standing()
        self.on_standing: list[Callable[[], object]] = []
        """Called after every reload, a failed one too."""
        self._variables = Variables.at_start(site.environ)
        self._context = LineContext(self.table, self.writer, site.state_dir, self.store)
        self._only_lines = only_lines
        self.lines: dict[str, Line] = {
            name: self._build(definition) for name, definition in self._chosen(site).items()
        }
        self._supervisors: dict[str, asyncio.Task[None]] = {}
        self._changing = asyncio.Lock()

    async def __aenter__(self) -> Self:
        self.store.adapt(self.lines)
        try:
            await self.store.start()
        except KomError:
            await self.store.close()
            raise
        self._restore_decisions()
        self.store.memory.on_loaded.append(self._restore_decisions)
        for line in self.lines.values():
            self._start(line)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._changing.acquire()  # for good: no reload may follow
        await self.writer.stop(STOP_GRACE)
        await asyncio.gather(*(self._stop(line) for line in self.lines.values()))
        await self.store.close()

    async def reload(self, variables: Mapping[str, str] | None = None) -> Differences:
        """Apply the file as it is now. Raises ConfigError, and then nothing has changed.

        `variables` take the place of the environment, for later reloads too.
        """
        async with self._changing:
            try:
                found = await self._load_and_apply(variables)
            except ConfigError as error:
                log.error("the configuration has errors, so nothing was changed")
                for problem in error.problems:
                    log.error("%s", str(problem).replace("\n ", ";"))
                self._note_reload(list(map(str, error.problems)), self.standing.needs_restart)
                raise
            except Exception as error:
                log.exception("the reload failed unexpectedly")
                cause = f"an internal error ({type(error).__name__}) left it unfinished; restart"
                self._note_reload([cause], self.standing.needs_restart)
                raise
            self._note_reload([], found.needs_restart)
        if self.standing.warning:
            log.warning("%s", self.standing.warning)
        counts = [
            f"{len(names)} {key.replace('_', ' ')}" for key, names in asdict(found).items() if names
        ]
        log.info("reloaded: %s", ", ".join(counts) or "nothing has changed")
        return found

    async def _load_and_apply(self, given: Mapping[str, str] | None) -> Differences:
        variables = replace(self._variables, values=self.site.environ)
        if given is not None:
            variables = variables.replaced_by(given)
        try:
            site = await asyncio.to_thread(self.load, self.site.path, variables.values)
        except ConfigError as error:
            raise (with_cure_for_unset(error) if given is None else error) from None
        self._variables, site.environ = variables, variables.values
        found = await self._apply(site)
        found.needs_restart += variables.needs_restart
        for listener in self.on_reloaded:
            listener()
        return found

    def _note_reload(self, errors: list[str], needs_restart: list[str]) -> None:
        self.standing = Standing(errors, needs_restart, times.now())
        for listener in self.on_standing:
            listener()

    async def _apply(self, site: Site) -> Differences:
        found, decisions, wanted = Differences(), Decisions(), self._chosen(site)
        _keep_fixed_sections(self.site, site, found)
        self.site, self.store.config = site, site.store
        ending = [
            line
            for name, line in self.lines.items()
            if name not in wanted
            or changed_settings(line.config, wanted[name].config) - line.live_settings
        ]
        for line in ending:
            self.writer.recall(line, for_good=True)
        await asyncio.gather(*(self._stop(line, wanted.get(line.name)) for line in ending))
        former = {line.name: line for line in ending}
        for line in ending:
            for station in list(line.stations.values()):
                decisions.remove_station(station)
            del self.lines[line.name]
            if line.name in self.store.outboxes:
                self.store.outboxes[line.name].follow(None)  # its successor follows anew below
            (found.reconnected if line.name in wanted else found.removed).append(line.name)
        for name, definition in wanted.items():
            if name in self.lines:
                update_line(self.lines[name], definition, decisions, found)
                continue
            self.lines[name] = self._build(definition, decisions, former.get(name))
            self._start(self.lines[name])
            if name not in found.reconnected:
                found.added.append(name)
        self.lines = {name: self.lines[name] for name in wanted}
        self.table.reorder(self._stations())
        self.store.adapt(self.lines)
        self._restore_decisions()
        return found

    def _stations(self) -> Iterator[Station]:
        return (each for line in self.lines.values() for each in line.stations.values())

    def _restore_decisions(self) -> None:
        self.writer.restore_holds(self.lines)
        self.modes.restore(list(self._stations()))

    def _chosen(self, site: Site) -> dict[str, LineDefinition]:
        only = self._only_lines
        return {name: line for name, line in site.lines.items() if not only or name in only}

    def _build(
        self,
        definition: LineDefinition,
        decisions: Decisions | None = None,
        predecessor: Line | None = None,
    ) -> Line:
        line: Line = definition.protocol(definition.name, definition.config, self._context)
        for name, station in definition.stations.items():
            line.add_station(name, station)
        if decisions is not None:
            decisions.restore(line)
        if predecessor is not None and type(predecessor) is type(line):
            line.take_over_from(predecessor)
        line.compile()
        return line

    def _start(self, line: Line) -> None:
        task = asyncio.create_task(supervise(line), name=f"supervisor {line.name}")
        self._supervisors[line.name] = task

    async def _stop(self, line: Line, successor: LineDefinition | None = None) -> None:
        try:
            await line.wind_down(successor.config if successor else None)
        except Exception:
            line.log.exception("the line failed unexpectedly while it was being stopped")
        supervisor = self._supervisors.pop(line.name)
        supervisor.cancel()
        await asyncio.wait([supervisor])
        line.link_down("the line has been stopped")


def _keep_fixed_sections(old: Site, new: Site, found: Differences) -> None:
    """Listeners and the state folder are opened once. The API's token and limits may change."""
    is_fixed = {
        "api": (old.api.listen, old.api.tls) != (new.api.listen, new.api.tls),
        "sedona": old.sedona != new.sedona,
        "state_dir": old.state_dir != new.state_dir,
    }
    found.needs_restart += filter(is_fixed.get, is_fixed)
    new.sedona, new.state_dir = old.sedona, old.state_dir
    # A listener that other machines can reach keeps its token for as long as it is open.
    token = new.api.token or (None if old.api.listen.is_loopback else old.api.token)
    new.api = replace(new.api, listen=old.api.listen, tls=old.api.tls, token=token)
    found.changed += [key for key in ("api", "store") if getattr(old, key) != getattr(new, key)]
