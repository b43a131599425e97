"""The base of the lines that send other lines' points to a broker through an outbox."""

import asyncio
from abc import abstractmethod
from collections.abc import Iterable
from functools import partial
from typing import Any, Generic, NoReturn

from typing_extensions import TypeVar

from kom.config.fields import Finding, PositiveDuration, Texts, setting, settings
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
from lines.mqtt.sender import Outgoing, Reader, Sender

_RETRY_AFTER = 1.0
_RECONNECT_AFTER_REFUSAL = 0.1
_BATCH = 500


@settings
class UplinkConfig(BrokerConfig):
    max_outbox_size: OutboxSize = setting("Past this the oldest samples go.", default=64 * 2**20)
    republish: PositiveDuration | None = setting(
        "Send every point's state this often, changed or not.", default=None
    )


@settings
class CommandedUplinkConfig(UplinkConfig):
    writable: Texts = setting("Globs of the outputs that commands may write.", default=())
    command_priority: Priority | None = setting("The priority of those writes.", default=None)


UplinkConfigT = TypeVar("UplinkConfigT", bound=UplinkConfig, default=Any)


class UplinkLine(BrokerLine[UplinkConfigT], Generic[UplinkConfigT]):
    """`deliver` runs from the moment the line is up until the connection ends."""

    live_settings = BrokerLine.live_settings | {"max_outbox_size", "republish"}
    outbox_suffix = ""
    """For records that are not points' samples, which another protocol must never be given."""

    def __init__(self, name: str, config: UplinkConfigT, context: LineContext) -> None:
        super().__init__(name, config, context)
        self.outbox = context.store.outbox(name + self.outbox_suffix)
        self.sender = Sender(self.outbox, self.set_aside, has_samples=not self.outbox_suffix)
        self._period = config.republish
        self._period_changed = asyncio.Event()
        self._is_up = asyncio.Event()
        self._delivering: asyncio.Task[None] | None = None

    @classmethod
    def check(cls, definition: LineDefinition) -> Iterable[Finding]:
        return refuse_stations(definition)

    def compile(self) -> None:
        self.outbox.max_size = self.config.max_outbox_size
        if self._period != self.config.republish:
            self._period = self.config.republish
            self._period_changed.set()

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
            is_record_blamed = self.sender.connection_ended()
            if is_record_blamed:
                self.client.keep_endpoint()
            self.early_retry = _RECONNECT_AFTER_REFUSAL if is_record_blamed else None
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
        if not self.outbox.is_flowing and self.connected:
            self.outbox.is_flowing = True
        while (records := await self.outbox.read(after, limit, up_to)) is None:
            await asyncio.sleep(_RETRY_AFTER)
        return records

    async def send_in_order(self, records: list[Record], outgoing: Outgoing, qos: int) -> None:
        """One message a record, as topic, payload and retain. What arrives leaves the outbox.

        One that the broker refuses, or for which `outgoing` raises ValueError, is set aside.
        """
        await self.sender.send(self.client, records, outgoing, qos)

    async def stream(self, outgoing: Outgoing, qos: int, read: Reader | None = None) -> NoReturn:
        """Send all that the outbox has and gets, without pausing between batches."""
        more = read or partial(self.next_records, limit=_BATCH)
        while True:
            self.outbox.added.clear()
            if records := await more(0):
                await self.sender.send(self.client, records, outgoing, qos, more)
            else:
                await self.outbox.added.wait()

    def restate(self) -> None:
        """Send every point's present state again. Called for `republish`."""
        self.outbox.restate()

    def set_aside(self, record: Record, cause: str) -> None:
        """Give up a record that cannot be delivered."""
        self.counters["set_aside"] += 1
        self.last_error = f"a sample of {record.name} was set aside: {cause}"
        self.outbox.set_aside(record, cause)

    async def _republish(self) -> NoReturn:
        behind = self.outbox.last_id
        while True:
            self._period_changed.clear()
            try:
                async with asyncio.timeout(self._period):
                    await self._period_changed.wait()
            except TimeoutError:
                # Not while the last round, or an outage's backlog, still waits.
                if self.outbox.is_flowing and await self.outbox.read(0, 1, behind) == []:
                    self.restate()
                    behind = self.outbox.last_id

    async def _deliver_when_up(self) -> None:
        await self._is_up.wait()
        republishing = asyncio.create_task(self._republish())
        try:
            await self.deliver()
        except* PublishError as group:
            self.client.drop(f"cannot publish: {group.exceptions[0]}")
        except* Exception:
            self.client.drop("internal error")
            raise
        finally:
            republishing.cancel()
            self.outbox.is_flowing = False
