"""Carrying out TiXML statements: Get, Set, SetConfig, Reset and CloudSendRealtimeData."""

import re
import traceback
from collections.abc import Awaitable, Callable, Iterable
from enum import IntEnum
from pathlib import Path
from xml.etree.ElementTree import Element

from kom.errors import Outcome, WriteError
from kom.keeping import Keeper
from kom.points import Point
from kom.uplink import Commands
from kom.values import quoted
from kom.writes import Delivery, Writer
from lines.juconn.cloudconn import BadDatabase
from lines.juconn.documents import leaf, node
from lines.juconn.gateway import Gateway
from lines.juconn.paths import PROGRAM_MODE
from lines.juconn.realtime import Realtime
from lines.juconn.sensors import numbered, steps_of


class ErrNo(IntEnum):
    """Only the first is in the manual. The others are KOM's own."""

    PATH_NOT_FOUND = -2196
    MALFORMED = -9001
    WRONG_SERIAL_NUMBER = -9002
    UNSUPPORTED = -9003
    NOT_PERMITTED = -9004
    FAILED = -9005
    """Not done."""
    ALREADY_RUN = -9006
    OUTCOME_UNKNOWN = -9007
    NOT_STORED = -9008
    """Done, but a restart would undo it."""


class Failure(Exception):
    def __init__(self, number: ErrNo, message: str) -> None:
        super().__init__(message)
        self.number = number

    def element(self, statement: Element | None) -> Element:
        """As short or as long as the statement's `ver` asks; with no statement, in words."""
        verbosity = "y" if statement is None else statement.get("ver", "n").lower()
        if verbosity not in ("y", "v"):
            return leaf("Error", int(self.number))
        summary = leaf("ErrNo", int(self.number)), leaf("ErrMsg", str(self))
        origin = []
        if verbosity == "v" and (frames := traceback.extract_tb(self.__traceback__)):
            origin = [
                leaf("Line", frames[-1].lineno),
                leaf("Module", Path(frames[-1].filename).name),
            ]
        kind = leaf("Class", "Request" if statement is None else statement.tag[:100])
        return node("Error", *summary, node("ErrorCause", *summary, *origin, kind))


def _not_found() -> Failure:
    return Failure(ErrNo.PATH_NOT_FOUND, "path to key not found")


def is_pending(answer: Element) -> bool:
    """Whether it answers a Set that waits for its device to call in."""
    return answer.tag == "Set" and "pending" in answer.attrib


class Statements:
    def __init__(
        self,
        gateway: Gateway,
        commands: Commands,
        writer: Writer,
        realtime: Realtime,
        store: Keeper,
    ) -> None:
        self._gateway, self._commands, self._writer = gateway, commands, writer
        self._realtime, self._store = realtime, store
        self._handlers: dict[str, Callable[[Element], Awaitable[Element]]] = {
            "Get": self._get,
            "Set": self._set,
            "SetConfig": self._set_config,
            "Reset": self._reset,
            "CloudSendRealtimeData": self._send_realtime_data,
        }

    async def run(self, statement: Element) -> Element:
        """Raises Failure."""
        if statement.tag not in self._handlers:
            raise Failure(ErrNo.UNSUPPORTED, f"KOM has no command {quoted(statement.tag)}")
        return await self._handlers[statement.tag](statement)

    def turn_down(self, statements: Iterable[Element], cause: str) -> None:
        """Put the Sets among statements that will not be run on record."""
        for each in (each for each in statements if each.tag == "Set"):
            path = each.get("_", "")
            point = self._gateway.paths.point_at(path)
            # What is meant for one of FP's databases may be a password.
            name, value = (point.name, each.get("value")) if point else (quoted(path), "***")
            self._writer.refuse(name, value, cause, self._commands.requester)

    async def _get(self, statement: Element) -> Element:
        facts = await self._gateway.read_facts()
        if (answer := self._gateway.paths.get(statement.get("_", ""), facts)) is None:
            raise _not_found()
        return answer

    async def _set(self, statement: Element) -> Element:
        path, value = statement.get("_", ""), statement.get("value")
        try:
            if value is None:
                raise Failure(ErrNo.MALFORMED, "Set needs a value")
            if steps_of(path) == PROGRAM_MODE:
                return self._set_program_mode(value.capitalize())
            point = self._writable_at(path)
        except Failure as failure:
            self.turn_down([statement], str(failure))
            raise
        try:
            delivery = await self._commands.write(point, value)
        except WriteError as error:
            is_unknown = error.outcome is Outcome.UNKNOWN
            number = ErrNo.OUTCOME_UNKNOWN if is_unknown else ErrNo.FAILED
            raise Failure(number, str(error)) from None
        return node("Set", pending=1) if delivery is Delivery.QUEUED else node("Set")

    def _set_program_mode(self, mode: str) -> Element:
        if mode not in ("Run", "Stop"):
            raise Failure(ErrNo.MALFORMED, "the program mode is Run or Stop")
        self._gateway.set_program_mode(mode)
        return node("Set")

    def _writable_at(self, path: str) -> Point:
        if (point := self._gateway.paths.point_at(path)) is None:
            raise _not_found()
        if not self._commands.may_write(point):
            raise Failure(ErrNo.NOT_PERMITTED, f"{point.name} is not a writable output")
        return point

    async def _set_config(self, statement: Element) -> Element:
        gateway = self._gateway
        steps, connector = steps_of(statement.get("_", "")), gateway.config.connector
        if steps == ["ISP"] and [each.tag for each in statement] == [connector]:
            database = statement[0]
        elif steps == ["ISP", connector]:
            database = statement
        else:
            raise Failure(ErrNo.UNSUPPORTED, f"the only database that KOM has is ISP/{connector}")
        if not gateway.config.allow_set_config:
            raise Failure(ErrNo.NOT_PERMITTED, "SetConfig needs allow_set_config on the gateway")
        try:
            gateway.overrides.set_database(gateway.config, database)
        except BadDatabase as error:
            raise Failure(ErrNo.MALFORMED, str(error)) from None
        gateway.log.info("the portal has replaced the CloudConn database")
        await self._commit()
        return node("SetConfig")

    async def _reset(self, statement: Element) -> Element:
        if statement.get("_", "").lower() != "secretfile":
            raise Failure(ErrNo.UNSUPPORTED, "KOM has only the Reset of Secretfile")
        if self._gateway.settings.gateway_id is not None:
            raise Failure(ErrNo.NOT_PERMITTED, "the ids are configured, not stored")
        self._gateway.forget_identity()
        await self._commit()
        return node("Reset")

    async def _send_realtime_data(self, statement: Element) -> Element:
        gateway = self._gateway
        connector, _, name = (part.strip() for part in statement.get("_", "").partition(","))
        sections = numbered(gateway.settings.realtime)
        if name:
            parts = re.fullmatch("realtime([1-5])", name.lower())
            sections = {n: each for n, each in sections.items() if parts and n == int(parts[1])}
        if connector not in ("", gateway.config.connector) or not sections:
            raise _not_found()
        for number, section in sections.items():
            await self._realtime.send_now(number, section)
        return node("CloudSendRealtimeData")

    async def _commit(self) -> None:
        if not await self._store.committed():
            raise Failure(ErrNo.NOT_STORED, f"applied, but not stored yet: {self._store.error}")
