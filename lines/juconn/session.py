"""One connection's work: going through the life cycle, then emptying the outbox."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from math import inf
from typing import NamedTuple

from kom.keeping import Record
from lines.juconn import messages
from lines.juconn.cloudconn import BadDatabase
from lines.juconn.documents import BadDocument, read
from lines.juconn.gateway import Gateway
from lines.juconn.lifecycle import Assignment, Phase
from lines.juconn.requests import KINDS, MOST_STATEMENTS, Requests, statements_in
from lines.juconn.statements import Failure
from lines.mqtt.client import RETAIN, ClientOptions, Message, MqttClient

_INIT_RESULT = "gatewayInitResult"
_BATCH = 20


class Backlog(NamedTuple):
    """The outbox, as a connection empties it."""

    added: asyncio.Event
    next_records: Callable[[int, int], Awaitable[list[Record]]]
    send_in_order: Callable[
        [list[Record], Callable[[Record], tuple[str, bytes, bool]], int], Awaitable[None]
    ]
    payload: Callable[[Record], bytes]
    note_delivered: Callable[[list[Record]], None]


class Session:
    def __init__(
        self,
        gateway: Gateway,
        requests: Requests,
        client: MqttClient,
        backlog: Backlog,
        *,
        wanted_options: Callable[[], ClientOptions],
        committed: Callable[[], Awaitable[bool]],
        counters: Counter[str],
    ) -> None:
        self._gateway, self._cycle, self._requests = gateway, gateway.cycle, requests
        self._client, self._backlog = client, backlog
        self._wanted_options, self._options = wanted_options, wanted_options()
        self._committed, self._counters = committed, counters
        self._identity = self._cycle.identity_in_use
        self._assignment: Assignment | None = None
        self._failures_seen = self._cycle.failures
        self._rollout_topic = f"fp/gatewayRolloutResult/{gateway.config.serial_number}"

    def subscribe(self) -> None:
        topics = [self._rollout_topic]
        if self._identity is not None:
            topics = list(map(self._identity.topic, (_INIT_RESULT, *KINDS)))
        self._client.set_subscriptions(dict.fromkeys(topics, self._gateway.broker_settings.qos))

    def on_message(self, message: Message) -> None:
        gateway, (topic, payload, _, flags) = self._gateway, message
        kind, now = topic.rpartition("/")[2], asyncio.get_running_loop().time()
        if flags & RETAIN:
            gateway.complain("commands_refused", "ignored a retained message on %.200s", topic)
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
                self._requests.add(kind, topic, payload)
                return
            self._counters["received"] += 1
        except BadDocument as error:
            gateway.complain("malformed", "cannot read the portal's %s: %s", kind, error)
        gateway.reconsider()

    async def run(self) -> None:
        """Returns when another connection is needed."""
        gateway, cycle, loop = self._gateway, self._cycle, asyncio.get_running_loop()
        while True:
            self._backlog.added.clear()
            async with gateway.changing:
                await self._take_assignment()
                gateway.refresh()
                if not await self._keep_connection():
                    return
            if request_id := cycle.poll(loop.time()):
                await self._send_request(request_id)
            self._report()
            if cycle.phase is Phase.RUNNING and await self._send_data():
                continue
            with suppress(TimeoutError):
                async with asyncio.timeout_at(None if cycle.due == inf else cycle.due):
                    await self._backlog.added.wait()

    def _follow_broker(self, assignment: Assignment) -> None:
        gateway = self._gateway
        try:
            gateway.overrides.assign(gateway.settings, assignment.url, assignment.qos)
        except BadDatabase as error:
            gateway.complain("warnings", "not using the broker that the portal assigns: %s", error)

    async def _take_assignment(self) -> None:
        gateway, assignment, self._assignment = self._gateway, self._assignment, None
        if assignment is None:
            return
        gateway.log.info("rolled out as %s", "/".join(self._cycle.identity or ()))
        try:
            statements = statements_in(assignment.configuration)[:MOST_STATEMENTS]
        except BadDocument as error:
            gateway.complain("malformed", "cannot read the gateway_configuration: %s", error)
            statements = []
        for statement in statements:
            label = f"{statement.tag} {statement.get('_', '')}"[:100]
            if statement.tag != "SetConfig":
                gateway.complain("commands_refused", "gateway_configuration: skipped %s", label)
                self._requests.statements.turn_down([statement], "a rollout takes SetConfig only")
                continue
            try:
                await self._requests.statements.run(statement)
            except Failure as error:
                gateway.complain("commands_refused", "gateway_configuration: %s: %s", label, error)

    async def _keep_connection(self) -> bool:
        """Follow a change of ids on this connection, if it is to the right broker."""
        if self._wanted_options() != self._options:
            return False
        identity = self._cycle.identity_in_use
        if identity != self._identity:
            self._identity = identity
            self.subscribe()
            await self._client.round_trip()  # the answer must find the subscription in place
        return True

    async def _send_request(self, request_id: str) -> None:
        gateway, config = self._gateway, self._gateway.settings
        await self._committed()  # the ids, and the number of this rollout
        if self._identity is None:
            topic, payload = "fp/gatewayRollout", messages.rollout(config, request_id)
        else:
            topic = self._identity.topic("gatewayInit")
            payload = messages.init(config, request_id, gateway.units)
        await self._client.publish(topic, payload, gateway.broker_settings.qos)

    def _report(self) -> None:
        gateway, cycle = self._gateway, self._cycle
        if cycle.failures != self._failures_seen:
            self._failures_seen = cycle.failures
            gateway.complain("registrations_failed", "%s", cycle.trouble)
        if self._client.endpoint is not None:
            gateway.status.show_broker(self._client.endpoint, self._options)
        gateway.status.show_progress(cycle)

    async def _send_data(self) -> bool:
        """Whether there was any."""
        gateway, qos = self._gateway, self._gateway.broker_settings.qos
        records = await self._backlog.next_records(0, min(_BATCH, gateway.config.max_queued))
        if not records or self._identity is None or self._cycle.phase is not Phase.RUNNING:
            return bool(records)
        topic = self._identity.topic("data")

        def outgoing(record: Record) -> tuple[str, bytes, bool]:
            return topic, self._backlog.payload(record), False

        set_aside = self._counters["set_aside"]
        await self._backlog.send_in_order(records, outgoing, qos)
        if self._counters["set_aside"] != set_aside:
            return True
        self._backlog.note_delivered(records)
        gateway.status.note_transfer()
        return True
