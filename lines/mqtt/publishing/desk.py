"""Commands that arrive as JSON: each is carried out at most once, and is answered."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import orjson

from kom import times
from kom.errors import BadValue, Outcome, WriteError
from kom.keeping import Keeper
from kom.points import Point
from kom.table import PointTable
from kom.uplink import Commands
from lines.mqtt.client import DUP, RETAIN, filter_matches
from lines.mqtt.publishing import orders, topics
from lines.mqtt.publishing.settings import PublisherConfig

Order = dict[str, Any]
_PATIENCE_WITH_DISK = 1.0
_MOST_RETAINED = 10_000


class CommandDesk:
    def __init__(
        self,
        config: Callable[[], PublisherConfig],
        table: PointTable,
        store: Keeper,
        commands: Commands,
        seen: orders.SeenIds,
        reply: Callable[[str, bytes], None],
    ) -> None:
        self._config, self._table, self._store = config, table, store
        self._commands, self._seen, self._reply = commands, seen, reply
        self._running: dict[asyncio.Task[None], tuple[str, object]] = {}
        self._retained: dict[str, int] = {}
        self._turn = asyncio.Lock()

    def take(self, topic: str, payload: bytes, flags: int) -> None:
        name = self._name_in(topic)
        if name is None or not payload:  # an empty one only clears what the broker retains
            return
        if flags & RETAIN:  # it comes with every connection, which a refused answer would end
            if self._retained.get(topic) == hash(payload):
                return
            if len(self._retained) < _MOST_RETAINED:
                self._retained[topic] = hash(payload)
        order: Order = {}
        try:
            order = orders.parse(payload)
            if self._is_repeat(topic, name, order):
                return
            if flags & RETAIN:
                raise BadValue("a retained command is never carried out")
            if flags & DUP and order.get("id") is None:
                raise BadValue("the broker marks it as a duplicate, and it has no id")
            self._approve(name, order)
            if len(self._running) >= self._config().max_pending_writes:
                raise BadValue("too many commands wait")
        except BadValue as error:
            self._refuse(topic, name, order, str(error))
            return
        if order.get("id") is not None:
            self._seen.forget_old(times.now())
            self._seen.note(name, order, Outcome.UNKNOWN, times.now())
        task = asyncio.create_task(self._carry_out(topic, name, order))
        self._running[task] = name, order.get("id")
        task.add_done_callback(self._running.pop)

    def take_oversized(self, topic: str) -> None:
        if (name := self._name_in(topic)) is not None:
            self._refuse(topic, name, {}, "the command is larger than max_packet_size")

    def _name_in(self, topic: str) -> str | None:
        template = self._config().command_topic
        is_command = filter_matches(topics.filter_of(template), topic)
        return topics.name_in(template, topic) if is_command else None

    def _is_repeat(self, topic: str, name: str, order: Order) -> bool:
        """A repeat gets the outcome of the first, whose answer may have been lost."""
        if order.get("id") is None:
            return False
        if (outcome := self._seen.outcome_of(name, order, times.now())) is None:
            return False
        cause = "it is a duplicate of an earlier command"
        self._commands.refuse(name, order.get("value"), cause)
        if (name, order["id"]) not in self._running.values():
            self._answer(topic, name, order, outcome, cause, duplicate=True)
        return True

    def _approve(self, name: str, order: Order) -> Point:
        orders.check(order, times.now(), self._config().command_max_age)
        point = self._table.get(name)
        if point is None or point.name != name or not self._commands.may_write(point):
            raise BadValue("it is not a writable output")
        return point

    async def _carry_out(self, topic: str, name: str, order: Order) -> None:
        has_id = order.get("id") is not None
        async with self._turn:  # in the order of arrival, with an id or without
            if has_id:  # or a crash would let its repeat through
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._store.committed(), _PATIENCE_WITH_DISK)
        cause = None
        try:
            point = self._approve(name, order)
            delivery = await self._commands.write(point, order["value"], order.get("priority"))
            outcome = delivery.outcome
        except WriteError as error:
            outcome, cause = error.outcome, str(error)
        except BadValue as error:
            outcome, cause = Outcome.NOT_DONE, str(error)
            self._commands.refuse(name, order["value"], cause)
        if has_id:
            self._seen.note(name, order, outcome, times.now())
        self._answer(topic, name, order, outcome, cause)

    def _refuse(self, topic: str, name: str, order: Order, cause: str) -> None:
        self._commands.refuse(name, order.get("value"), cause)
        self._answer(topic, name, order, Outcome.NOT_DONE, cause)

    def _answer(
        self, topic: str, name: str, order: Order, outcome: Outcome, cause: str | None, **more: bool
    ) -> None:
        result = {"name": name, "id": order.get("id"), "outcome": outcome, "error": cause, **more}
        with suppress(ValueError):  # a topic too long to be extended
            self._reply(topic + topics.RESULT, orjson.dumps(result))
