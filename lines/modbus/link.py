"""The way to one peer. Over TCP it outlasts connections, and opens one when there is work."""

import asyncio
import select
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from kom.commands import Command
from kom.errors import LinkError
from kom.log import Tracer
from lines.modbus.channel import Channel
from lines.modbus.hang_ups import HangUps
from lines.modbus.ledger import Ledger
from lines.modbus.pdu import HungUp, OutOfStep, Request
from lines.modbus.ports import Port, open_port
from lines.modbus.proof import Proof
from lines.modbus.settings import ModbusLineConfig

_CLOSING_TIME = 0.1
"""How long after a reply a peer that closes after each is expected to have done so."""
_RELISTENING_PAUSES = (0.05, 0.1, 0.2)
"""A device with one socket refuses connections for a moment after it has closed one."""
_HALF_CLOSED = getattr(select, "POLLRDHUP", 0)


class Link:
    """Used by one task. A LinkError means that the peer is out of reach, and ends the link."""

    def __init__(
        self,
        config: ModbusLineConfig,
        port: Port,
        counters: Counter[str],
        tracer: Tracer,
        on_lost: Callable[[], None],
        ledger: Ledger,
    ) -> None:
        self._config, self._counters, self._tracer = config, counters, tracer
        self._on_lost = on_lost
        self._loop = asyncio.get_running_loop()
        self.hang_ups = HangUps(config)
        self.ledger = ledger
        ledger.on_link_up()
        self.proof = Proof(self.ledger, self._read_on_sound_link, config.quiet_period, counters)
        self._keeps_ledger = not config.trusts_transaction_ids
        self._adopt(port)

    def _adopt(self, port: Port) -> None:
        self._port = port
        self._gone = asyncio.Event()
        self.channel = Channel(
            self._config, port, self._counters, self._tracer, self._on_gone, self.ledger
        )
        self._ending: str | None = None
        """Why there is no connection."""
        self._opened_at = self._loop.time()
        self._is_waking = self._config.connect_delay > 0
        self._requests = 0
        self.hang_ups.on_opened()

    def _on_gone(self) -> None:
        self._gone.set()
        self._on_lost()

    @property
    def needs_waking(self) -> bool:
        is_spent = self._ending is not None or self.hang_ups.is_certain(self._requests)
        return is_spent and self._config.connect_delay > 0

    async def wake(self) -> None:
        """Get a connection that can take a request, which `read` would do too late for a write."""
        await self._watch_until(self.channel.heard_at + _CLOSING_TIME)
        if not self.is_busy() and self._ending is not None:
            with suppress(HungUp):
                await self.reopen()

    def is_busy(self) -> bool:
        """Whether to `pause` before choosing the next request."""
        if self._ending is not None:
            return False
        try:
            return not self.channel.is_clear() or self._is_waking
        except LinkError as error:
            self._on_loss(error)
            return False

    async def pause(self) -> None:
        if self._is_waking:
            await self._watch_until(self._opened_at + self._config.connect_delay)
            self._is_waking = False
        try:
            await self.channel.pause()
        except LinkError as error:
            self._on_loss(error)

    async def read(self, unit: int, request: Request, timeout: float) -> bytes:
        """The reply's data. Raises a Failure or Adjourned."""
        if self._keeps_ledger and self._is_due_to_close():
            # A request that crosses the close would leave its reply owed.
            await self._watch_until(self.channel.heard_at + _CLOSING_TIME)
        try:
            data = await self.read_once(unit, request, timeout)
        except OutOfStep as doubt:
            return await self.proof.read_again(unit, request, timeout, doubt)
        if self.proof.repeats:
            del self.proof.repeats[unit, request.pdu]
        return data

    async def _read_on_sound_link(
        self, unit: int, request: Request, timeout: float, quiet_period: float | None
    ) -> bytes:
        if self._is_due_to_close():
            self._drop("the connection was about to be closed")
        return await self.read_once(unit, request, timeout, quiet_period)

    def _is_due_to_close(self) -> bool:
        return self._ending is None and self._requests == self.hang_ups.requests

    async def read_once(
        self, unit: int, request: Request, timeout: float, quiet_period: float | None = None
    ) -> bytes:
        """Like `read`, but a doubtful reply raises OutOfStep at once."""
        while True:
            if self.is_busy():
                await self.pause()
            if is_new := self._ending is not None:
                await self.reopen()
            self._requests += 1
            try:
                return await self.channel.exchange(unit, request, timeout, quiet_period)
            except LinkError as error:
                self._requests -= 1
                self._on_loss(error)
                # An older connection may have been closing anyway, which is not this read's fault.
                if is_new:
                    raise HungUp(str(error)) from None

    async def clear_way(self, unit: int, request: Request, timeout: float, deadline: float) -> None:
        """See to it that only the unit's reply to this very write can confirm it."""
        if self._keeps_ledger and not self._config.is_broadcast(unit):
            echoes = self.channel.echoes
            await self.proof.prepare_write(unit, request, timeout, deadline, echoes=echoes)

    async def prepare_write(self) -> None:
        """A write cannot be repeated, so it must not cross the peer's close. Raises HungUp."""
        if self._config.is_stream and self._ending is None:
            await self._leave_if_closing()
        if self.is_busy():
            await self.pause()
        if self._ending is not None:
            await self.reopen()

    async def write(self, unit: int, request: Request, timeout: float, command: Command) -> bytes:
        """Sent once, right after `prepare_write`. Raises a Failure."""
        self._requests += 1
        try:
            if self._config.is_broadcast(unit):
                await self.channel.broadcast(request, command)
            return await self.channel.write(unit, request, timeout, command)
        except LinkError as error:
            self._requests -= 1
            self._on_loss(error)
            raise HungUp(str(error)) from None

    async def reopen(self) -> None:
        """Raises HungUp if the new connection ends before it can be used."""
        earlier = self.channel
        self._adopt(await self._connect())
        self.channel.follow(earlier)
        self._counters["connects"] += 1
        if self.is_busy():
            await self.pause()
        if self._ending is not None:
            raise HungUp(self._ending)

    async def _connect(self) -> Port:
        give_up_at = self._loop.time() + sum(_RELISTENING_PAUSES)
        for pause in _RELISTENING_PAUSES:
            try:
                return await open_port(self._config)
            except LinkError:
                if self._loop.time() > give_up_at:
                    raise
            await asyncio.sleep(pause)
        return await open_port(self._config)

    async def _leave_if_closing(self) -> None:
        if self.hang_ups.is_imminent(self._requests, self._idle_time()):
            # On a mere guess, a `connect_delay` may cost the write its deadline for nothing.
            if not self._config.connect_delay or self.hang_ups.is_certain(self._requests):
                self._drop("the connection was about to be closed")
                return
            await self._watch_until(self.channel.heard_at + _CLOSING_TIME)
        elif self._requests == 1:
            await self._watch_until(self.channel.heard_at + _CLOSING_TIME)
        if not self._gone.is_set() and _is_closed_by_peer(self._port):
            self._on_loss(LinkError(f"{self._config.peer} closed the connection"))

    async def _watch_until(self, time: float) -> None:
        """Ends early if the connection does."""
        if time > self._loop.time():
            with suppress(TimeoutError):
                async with asyncio.timeout_at(time):
                    await self._gone.wait()

    def _idle_time(self) -> float:
        return self._loop.time() - max(self.channel.heard_at, self._opened_at)

    def _on_loss(self, error: LinkError) -> None:
        # The channel itself resets a connection that has proved dead.
        if not self._config.is_stream or self._port.fileno() < 0:
            raise error
        self.hang_ups.on_closed(self._opened_at, self._requests, self._idle_time())
        self._drop(str(error))

    def _drop(self, reason: str) -> None:
        if self._tracer.enabled:
            self._tracer(reason)
        self._ending = reason
        self.channel.close()


def _is_closed_by_peer(port: Port) -> bool:
    """The kernel knows before the loop has had its turn."""
    watcher = select.poll()
    watcher.register(port, _HALF_CLOSED)
    return bool(watcher.poll(0))
