"""The base of the lines that send other lines' points to a broker through an outbox."""

import asyncio
from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, Generic, NoReturn

from typing_extensions import TypeVar

from kom.config.fields import Finding, Texts, setting, settings
from kom.config.site import LineDefinition
from kom.errors import WriteRejected
from kom.line import LineContext
from kom.points import Point
from kom.store.outbox import Record
from kom.uplink import OutboxSize, Priority, refuse_stations
from kom.values import Value
from kom.writes import Delivery
from lines.mqtt.broker_line import BrokerLine
from lines.mqtt.broker_settings import BrokerConfig
from lines.mqtt.client import PublishError

_RETRY_AFTER = 1.0


@settings
class UplinkConfig(BrokerConfig):
    max_outbox_size: OutboxSize = setting("Past this the oldest samples go.", default=64 * 2**20)


@settings
class CommandedUplinkConfig(UplinkConfig):
    writable: Texts = setting("Globs of the outputs that commands may write.", default=())
    command_priority: Priority | None = setting("The priority of those writes.", default=None)


UplinkConfigT = TypeVar("UplinkConfigT", bound=UplinkConfig, default=Any)


class UplinkLine(BrokerLine[UplinkConfigT], Generic[UplinkConfigT]):
    """`deliver` runs from the moment the line is up until the connection ends."""

    live_settings = BrokerLine.live_settings | {"max_outbox_size"}
    outbox_suffix = ""
    """For records that are not points' samples, which another protocol must never be given."""

    def __init__(self, name: str, config: UplinkConfigT, context: LineContext) -> None:
        super().__init__(name, config, context)
        self.outbox = context.store.outbox(name + self.outbox_suffix)
        self._is_up = asyncio.Event()
        self._delivering: asyncio.Task[None] | None = None

    @classmethod
    def check(cls, definition: LineDefinition) -> Iterable[Finding]:
        return refuse_stations(definition)

    def compile(self) -> None:
        self.outbox.max_size = self.config.max_outbox_size

    @abstractmethod
    async def deliver(self) -> None: ...

    async def run(self) -> NoReturn:
        self._is_up.clear()
        delivering = self._delivering = asyncio.create_task(self._deliver_when_up())
        try:
            await self.client.run()
        finally:
            delivering.cancel()
            await asyncio.wait([delivering])
            if not delivering.cancelled():
                delivering.result()

    async def write(self, point: Point, raw: Value) -> Delivery:
        raise WriteRejected("an uplink has no outputs")

    def stop_delivering(self) -> None:
        if self._delivering is not None:
            self._delivering.cancel()

    def on_link_up(self) -> None:
        self._is_up.set()

    async def next_records(self, after: int, limit: int, up_to: int | None = None) -> list[Record]:
        """Waits out a disk that cannot be read, as skipping ahead would break the order."""
        while (records := await self.outbox.read(after, limit, up_to)) is None:
            await asyncio.sleep(_RETRY_AFTER)
        return records

    async def send_in_order(
        self, records: list[Record], outgoing: Callable[[Record], tuple[str, bytes, bool]], qos: int
    ) -> None:
        """One message a record, as topic, payload and retain. What arrives leaves the outbox."""
        pending: list[tuple[Record, asyncio.Future[None]]] = []
        confirmed, size = 0, 0
        try:
            for record in records:
                topic, payload, retain = outgoing(record)
                pending.append((record, self.client.publish(topic, payload, qos, retain)))
                if (size := size + len(payload)) > 2**20:
                    break
            if qos == 0:
                await self.client.round_trip()
            for record, future in pending:
                await future
                confirmed = record.id
        finally:
            for _, future in pending:
                if not future.cancel() and not future.cancelled():
                    future.exception()  # or asyncio would log it as forgotten
            if confirmed:
                self.outbox.confirm(records[0].id, confirmed)

    async def _deliver_when_up(self) -> None:
        await self._is_up.wait()
        try:
            await self.deliver()
        except* PublishError as group:
            self.client.drop(f"cannot publish: {group.exceptions[0]}")
        except* Exception:
            self.client.drop("internal error")
            raise
