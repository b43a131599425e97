"""One connection's work: going through the life cycle, then emptying the outbox."""

import asyncio
from contextlib import suppress
from math import inf
from typing import TYPE_CHECKING

from kom.store.outbox import Record
from lines.juconn import messages
from lines.juconn.cloudconn import BadDatabase
from lines.juconn.documents import BadDocument, read
from lines.juconn.lifecycle import Assignment, Phase
from lines.juconn.realtime import unpacked
from lines.juconn.requests import KINDS, MOST_STATEMENTS, statements_in
from lines.juconn.statements import Failure
from lines.mqtt.client import RETAIN, Message

if TYPE_CHECKING:
    from lines.juconn.line import JuconnLine

_INIT_RESULT = "gatewayInitResult"
_BATCH = 20


class Session:
    def __init__(self, line: "JuconnLine") -> None:
        self._line, self._cycle = line, line.cycle
        self._identity = self._cycle.identity_in_use
        self._assignment: Assignment | None = None
        self._failures_seen = self._cycle.failures
        self._rollout_topic = f"fp/gatewayRolloutResult/{line.config.serial_number}"

    def subscribe(self) -> None:
        topics = [self._rollout_topic]
        if self._identity is not None:
            topics = list(map(self._identity.topic, (_INIT_RESULT, *KINDS)))
        self._line.client.set_subscriptions(dict.fromkeys(topics, self._line.broker_settings.qos))

    def on_message(self, message: Message) -> None:
        line, (topic, payload, _, flags) = self._line, message
        kind, now = topic.rpartition("/")[2], asyncio.get_running_loop().time()
        if flags & RETAIN:
            line.complain("commands_refused", "ignored a retained message on %.200s", topic)
            return
        try:
            if topic == self._rollout_topic:
                found = self._cycle.on_rollout_result(read(payload), now)
                self._assignment = found or self._assignment
                if found is not None:
                    self._follow_broker(found)
            elif self._identity is None or topic != self._identity.topic(kind):
                return
            elif kind == _INIT_RESULT:
                self._cycle.on_init_result(read(payload), now)
            elif kind in KINDS:
                line.requests.add(kind, topic, payload)
                return
            line.counters["received"] += 1
        except BadDocument as error:
            line.complain("malformed", "cannot read the portal's %s: %s", kind, error)
        line.reconsider()

    async def run(self) -> None:
        """Returns when another connection is needed."""
        line, cycle, loop = self._line, self._cycle, asyncio.get_running_loop()
        while True:
            line.outbox.added.clear()
            async with line.changing:
                await self._take_assignment()
                line.refresh()
                if not await self._keep_connection():
                    return
            if request_id := cycle.poll(loop.time()):
                await self._send_request(request_id)
            self._report()
            if cycle.phase is Phase.RUNNING and await self._send_data():
                continue
            with suppress(TimeoutError):
                async with asyncio.timeout_at(None if cycle.due == inf else cycle.due):
                    await line.outbox.added.wait()

    def _follow_broker(self, assignment: Assignment) -> None:
        line = self._line
        try:
            line.overrides.assign(line.settings, assignment.url, assignment.qos)
        except BadDatabase as error:
            line.complain("warnings", "not using the broker that the portal assigns: %s", error)

    async def _take_assignment(self) -> None:
        line, assignment, self._assignment = self._line, self._assignment, None
        if assignment is None:
            return
        line.log.info("rolled out as %s", "/".join(self._cycle.identity or ()))
        try:
            statements = statements_in(assignment.configuration)[:MOST_STATEMENTS]
        except BadDocument as error:
            line.complain("malformed", "cannot read the gateway_configuration: %s", error)
            statements = []
        for statement in statements:
            label = f"{statement.tag} {statement.get('_', '')}"[:100]
            if statement.tag != "SetConfig":
                line.complain("commands_refused", "gateway_configuration: skipped %s", label)
                continue
            try:
                await line.requests.statements.run(statement)
            except Failure as error:
                line.complain("commands_refused", "gateway_configuration: %s: %s", label, error)

    async def _keep_connection(self) -> bool:
        """Follow a change of ids on this connection, if it is to the right broker."""
        line = self._line
        if line.client_options() != line.options_in_use:
            return False
        identity = self._cycle.identity_in_use
        if identity != self._identity:
            self._identity = identity
            self.subscribe()
            await line.client.round_trip()  # the answer must find the subscription in place
        return True

    async def _send_request(self, request_id: str) -> None:
        line, config = self._line, self._line.settings
        await line.context.store.committed()  # the ids, and the number of this rollout
        if self._identity is None:
            topic, payload = "fp/gatewayRollout", messages.rollout(config, request_id)
        else:
            topic = self._identity.topic("gatewayInit")
            payload = messages.init(config, request_id, line.units)
        await line.client.publish(topic, payload, line.broker_settings.qos)

    def _report(self) -> None:
        line, cycle = self._line, self._cycle
        if cycle.failures != self._failures_seen:
            self._failures_seen = cycle.failures
            line.complain("registrations_failed", "%s", cycle.trouble)
        if line.client.endpoint is not None:
            line.status.show_broker(line.client.endpoint, line.options_in_use)
        line.status.show_progress(cycle)

    async def _send_data(self) -> bool:
        """Whether there was any."""
        line, qos = self._line, self._line.broker_settings.qos
        records = await line.next_records(0, min(_BATCH, line.config.max_queued))
        if not records or self._identity is None or self._cycle.phase is not Phase.RUNNING:
            return bool(records)
        topic = self._identity.topic("data")

        def outgoing(record: Record) -> tuple[str, bytes, bool]:
            message_id, readings = unpacked(record)
            return topic, messages.data(line.settings, message_id, record.time, readings), False

        await line.send_in_order(records, outgoing, qos)
        line.status.note_transfer()
        return True
