"""KOM as the portal sees it: the settings that hold, the identity, and the tree of paths."""

import asyncio
import logging
from collections.abc import Callable
from typing import Protocol

from kom.table import PointTable
from lines.juconn.cloudconn import BadDatabase
from lines.juconn.host_facts import HostFacts
from lines.juconn.lifecycle import LifeCycle
from lines.juconn.overrides import Overrides
from lines.juconn.paths import Paths, Tree
from lines.juconn.settings import JuconnConfig
from lines.juconn.status import Status

MODEL = ("realtime", "controllers", "virtual_devices", "gateway_details", "data_format")
"""The settings that an init describes."""
FACTS_TIMEOUT = 5.0


class Complain(Protocol):
    def __call__(self, counter: str, template: str, *details: object) -> None: ...


class Gateway:
    """`config` is the file's; `settings` has the portal's database on top of it."""

    def __init__(
        self,
        cycle: LifeCycle,
        overrides: Overrides,
        table: PointTable,
        facts: HostFacts,
        *,
        log: logging.Logger,
        complain: Complain,
        reconsider: Callable[[], None],
    ) -> None:
        self.config = self.settings = cycle.config
        self.cycle, self.overrides, self.table = cycle, overrides, table
        self.log, self.complain = log, complain
        self.reconsider = reconsider
        """Something may have changed: wakes whoever follows it."""
        self.changing = asyncio.Lock()
        """Held while the portal's changes are made and answered."""
        self.status: Status
        self._facts = facts
        self._reading_facts: asyncio.Future[Tree] | None = None
        self._paths: Paths | None = None
        self._basis: object = None

    @property
    def broker_settings(self) -> JuconnConfig:
        """A rollout always goes to the configured broker."""
        return (
            self.settings if self.cycle.is_rolling_out else self.overrides.assigned(self.settings)
        )

    @property
    def paths(self) -> Paths:
        if self._paths is None or self._paths.revision != self.table.revision:
            self._paths = Paths(self.table, self.config, self.status)
        return self._paths

    @property
    def units(self) -> dict[str, str | None]:
        sources = (each.source for one in self.settings.realtime for each in one.sensors.values())
        points = {name: self.table.get(name) or self.paths.point_at(name) for name in sources}
        return {name: point.config.unit for name, point in points.items() if point}

    @property
    def is_sampling(self) -> bool:
        """Before the rollout nobody is owed any data."""
        is_running = self.status.points["ProgramMode"].value == "Run"
        return is_running and self.status.station.active and self.cycle.identity is not None

    async def read_facts(self) -> Tree:
        """None of them if the host takes too long, as with a hung disk."""
        if self._reading_facts is None or self._reading_facts.done():
            loop = asyncio.get_running_loop()
            self._reading_facts = loop.run_in_executor(None, self._facts.read, self.settings)
        done, _ = await asyncio.wait([self._reading_facts], timeout=FACTS_TIMEOUT)
        if not done:
            self.complain("warnings", "the host's facts took more than %g s", FACTS_TIMEOUT)
        return done.pop().result() if done else {}

    def adopt(self, config: JuconnConfig, status: Status) -> None:
        """The file has been read."""
        self.config, self.status, self._paths = config, status, None
        self.reconsider()

    def refresh(self) -> None:
        basis = self.config, self.overrides.database
        if basis == self._basis:
            return
        self._basis, old = basis, self.settings
        try:
            self.settings = self.overrides.settings(self.config)
        except BadDatabase as error:
            self.settings = self.config
            self.complain("warnings", "ignoring the portal's stored database: %s", error)
        if self.settings is not self.config:
            self.log.warning(
                "the portal's CloudConn database takes the place of the file's settings"
            )
        self.cycle.config = self.settings
        keys = (*MODEL, "gateway_id", "customer_id")
        if any(getattr(old, key) != getattr(self.settings, key) for key in keys):
            self.cycle.start_over()
        self.reconsider()

    def forget_identity(self) -> None:
        self.log.warning("the stored ids are deleted; a new rollout follows")
        self.cycle.forget_identity()
        self.overrides.forget_assignment()

    def set_program_mode(self, mode: str) -> None:
        self.log.warning("the portal has set the program mode to %s", mode)
        self.status.show(ProgramMode=mode)
