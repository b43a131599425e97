"""One session's flow: births, then live changes, with the backlog at a limited rate between."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress
from operator import not_
from typing import NoReturn

from kom.keeping import KeptOutbox, Record
from kom.stations import Station
from kom.table import PointTable, glob_matcher
from kom.values import PointType
from lines.mqtt.client import MqttClient
from lines.sparkplug.edge.catalogue import Catalogue
from lines.sparkplug.edge.node import Node, Outgoing
from lines.sparkplug.edge.refusals import Refusals
from lines.sparkplug.edge.sender import Sender
from lines.sparkplug.edge.settings import EdgeConfig

_BATCH = 500


@dataclass(frozen=True, slots=True, kw_only=True)
class DeliveryContext:
    config: Callable[[], EdgeConfig]
    table: PointTable
    outbox: KeptOutbox
    next_records: Callable[[int, int, int | None], Awaitable[list[Record]]]
    client: MqttClient
    may_send: Callable[[], bool]
    counters: Counter[str]
    refusals: Refusals
    complain: Callable[[str], None]
    set_aside: Callable[[Record, str], None]


class Delivery:
    """Sparkplug data is QoS 0. A record is confirmed once a ping sent after it is answered."""

    def __init__(self, context: DeliveryContext, bd_seq: int) -> None:
        self._context, self._outbox, self._bd_seq = context, context.outbox, bd_seq
        self.node: Node | None = None
        self.wants_birth = True
        self.changed_stations: set[Station] = set()
        self._former: dict[str, PointType] = {}
        self._revision = -1
        self._outbox.is_flowing = True  # first, as what this restates is in the births too
        self._live_after = self._backlog_end = context.outbox.last_id
        self._restated: tuple[int, int] | None = None
        self._backlog_after = 0
        self._backlog_due = 0.0
        self.sender = Sender(context.client, context.refusals, self._confirm)

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self.sender.keep_proving())
                group.create_task(self._send_all())
        finally:
            self._withdraw_restated()
            self._outbox.is_flowing = False

    def restate(self) -> None:
        """Send the present values as live data, in their place among the changes."""
        first = self._outbox.last_id + 1
        self._outbox.restate()
        self._restated = (first, self._outbox.last_id) if first <= self._outbox.last_id else None

    def _withdraw_restated(self) -> None:
        """A birth says the same, and after it they would pass for history."""
        if self._restated is not None:
            self._outbox.confirm(*self._restated)
            self._restated = None

    def reconsider(self) -> None:
        self._revision = -1
        self._outbox.added.set()

    async def _send_all(self) -> NoReturn:
        loop, added = asyncio.get_running_loop(), self._outbox.added
        while True:
            added.clear()
            node = await self._current_node()
            is_behind = await self._send_live(node)
            if self._has_backlog and loop.time() >= self._backlog_due:
                await self._send_backlog(node)
            if not is_behind:
                await self._follow_states(node)
                with suppress(TimeoutError):
                    async with asyncio.timeout_at(self._backlog_due if self._has_backlog else None):
                        await added.wait()
                        await asyncio.sleep(
                            self._context.config().batch_interval * (not self.wants_birth)
                        )
            await asyncio.sleep(0)

    @property
    def _has_backlog(self) -> bool:
        return self._backlog_after < self._backlog_end

    async def _current_node(self) -> Node:
        context, node = self._context, self.node
        if self._revision != context.table.revision:
            self._revision = context.table.revision
            is_chosen = glob_matcher(*context.config().publish)
            catalogue = Catalogue((p for p in context.table if is_chosen(p.name)), self._former)
            self.wants_birth |= node is None or catalogue.devices != node.catalogue.devices
            if node is not None:
                node.catalogue = catalogue
                self.changed_stations.update(
                    d.station for d in catalogue.devices.values() if d.station
                )
        elif node is not None:
            catalogue = node.catalogue
        if node is None or self.wants_birth:
            self.wants_birth = False
            self._withdraw_restated()
            node = self.node = Node(
                context.config(), catalogue, self._bd_seq, context.refusals, self._on_refused
            )
            await self._publish(node, [node.birth()])
            await self._publish(
                node, node.follow_states(catalogue.devices.values(), self._last_id, bury=False)
            )
        return node

    async def _follow_states(self, node: Node) -> None:
        changed, self.changed_stations = self.changed_stations, set()
        devices = [d for each in changed if (d := node.catalogue.devices.get(each.full_name))]
        await self._publish(node, node.follow_states(devices, self._last_id, bury=True))

    async def _send_live(self, node: Node) -> bool:
        """Whether more is waiting."""
        records = await self._context.next_records(self._live_after, _BATCH, None)
        if records and await self._send(node, records):
            self._live_after = records[-1].id
            # A device that was born only for its history is buried again.
            self.changed_stations |= node.born_while_down
            node.born_while_down.clear()
        return len(records) == _BATCH or self.wants_birth or self._revision == -1

    async def _send_backlog(self, node: Node) -> None:
        rate = self._context.config().backfill_rate
        limit = min(rate // 10 + 1, _BATCH)
        records = await self._context.next_records(self._backlog_after, limit, self._backlog_end)
        if not records:
            self._backlog_after = self._backlog_end
        elif await self._send(node, records):
            self._backlog_after = records[-1].id
            self._backlog_due = asyncio.get_running_loop().time() + len(records) / rate
            self._context.counters["backfilled"] += len(records)
        if not self._has_backlog:
            devices = node.catalogue.devices.values()
            await self._publish(node, node.follow_states(devices, self._last_id, bury=True))

    async def _send(self, node: Node, records: list[Record]) -> bool:
        """False if a birth has to come first."""
        metrics = node.catalogue.metrics_of(records)
        is_chosen = glob_matcher(*self._context.config().publish)
        strangers = () if all(metrics) else compress(records, map(not_, metrics))
        unknown = {r.name: r.type for r in strangers if r.reason is None and is_chosen(r.name)}
        if unknown:  # removed, or not yet discovered again: its history is still owed
            self._former |= unknown
            self.reconsider()
        if (
            unknown
            or self.wants_birth
            or not await self._publish(node, node.data(records, self._last_id, metrics))
        ):
            return False
        await self.sender.confirm_when_proven(records[0].id, records[-1].id)
        return True

    async def _publish(self, node: Node, messages: Iterable[Outgoing]) -> bool:
        for topic, payload in messages:
            await self.sender.publish(topic, payload, node.published)
            if self.wants_birth:  # [operational-behavior-data-commands-rebirth-action-1]
                return False
        node.published.clear()
        return True

    def _confirm(self, first: int, last: int) -> None:
        if self._context.may_send():
            self._outbox.confirm(first, last)

    def _on_refused(self, cause: str, records: Sequence[Record]) -> None:
        if not records:
            self._context.complain(cause)
        for record in records:
            self._context.set_aside(record, cause)

    def _last_id(self) -> int:
        return self._outbox.last_id
