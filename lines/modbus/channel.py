"""One request and its reply at a time, over an open port."""

import asyncio
import os
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from kom.commands import Command
from kom.errors import LinkError, WriteFailed
from kom.log import Tracer
from kom.sockets import unsent_bytes
from lines.modbus.alarm import Alarm
from lines.modbus.ledger import Ledger
from lines.modbus.pdu import Failure, NoReply, OutOfStep, Refusal, Request, Unconfirmed
from lines.modbus.ports import Port, close_port, flush_output, limit_retransmission
from lines.modbus.replies import ECHOES as ECHOES
from lines.modbus.replies import Derailed, NumberedReplies, Replies, UnnumberedReplies
from lines.modbus.settings import ModbusLineConfig, Transport

_USB_LATENCY = 0.03
"""The longest pause that an adapter puts into the middle of a frame."""


class Channel:
    """Used by one task: `await pause()` while not `is_clear`, then `exchange`."""

    def __init__(
        self,
        config: ModbusLineConfig,
        port: Port,
        counters: Counter[str],
        tracer: Tracer,
        on_lost: Callable[[], None],
        ledger: Ledger | None = None,
    ) -> None:
        self._config = config
        self._counters, self._tracer = counters, tracer
        self._port = port
        self._descriptor = port.fileno()
        self._on_lost = on_lost
        self._loop = asyncio.get_running_loop()
        self._numbered = config.trusts_transaction_ids
        self._replies: Replies = (
            NumberedReplies(config, counters)
            if self._numbered
            else UnnumberedReplies(config, counters, ledger or Ledger(config))
        )
        self._is_datagram = config.kind is Transport.UDP
        self._is_serial = config.is_serial
        self._gap = config.request_gap
        self._alarm = Alarm(precise=self._gap > 0)
        # The reply to a request of the last connection may still be on its way.
        self._clear_at = self._loop.time() + (0 if self._numbered else config.quiet_period)
        self._reply: asyncio.Future[bytes] | None = None
        self._deadline = self._timeout = self._patience = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._lost: str | None = None
        self._is_closed = False
        self._command: Command | None = None
        """That of the write under way."""
        self.heard_at = 0.0
        self._loop.add_reader(self._descriptor, self._on_readable)

    @property
    def echoes(self) -> bool:
        """An unexpected echo was seen, which would pass for the reply to a single write."""
        return self._replies.echoes

    def follow(self, earlier: "Channel") -> None:
        """A converter may hand the last connection's replies to this one."""
        self._replies.echoes = earlier.echoes
        self._replies.transaction = earlier._replies.transaction
        self._clear_at = earlier._clear_at  # what is owed is in the ledger, so no new pause

    def close(self) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        self._loop.remove_reader(self._descriptor)
        if self._timer is not None:
            self._timer.cancel()
        self._alarm.close()
        close_port(self._port)

    def is_clear(self) -> bool:
        """Whether a request may go now. Raises LinkError."""
        if self._lost is not None:
            raise LinkError(self._lost)
        return self._loop.time() >= self._clear_at

    async def pause(self) -> None:
        """Wait for silence; on a bus that never falls silent, only for a while."""
        limit = self._clear_at + self._config.timeout + self._config.wire_time(0, 253)
        while not self.is_clear():
            if self._clear_at > limit:
                self._clear_at = 0.0
                return
            await self._alarm.sleep(self._clear_at - self._loop.time())

    async def exchange(
        self, unit: int, request: Request, timeout: float, quiet_period: float | None = None
    ) -> bytes:
        """Send at once, and return the reply's data. Raises a Failure or LinkError."""
        reply = self._send(unit, request, timeout)
        try:
            return request.data_of(await reply)
        except Failure as failure:
            is_in_time = isinstance(failure, OutOfStep) and not failure.is_contested
            if not (self._numbered or is_in_time or isinstance(failure, Refusal)):
                quiet = self._config.quiet_period if quiet_period is None else quiet_period
                self._clear_at = self._loop.time() + max(quiet, self._gap)
            raise
        except asyncio.CancelledError:
            self._replies.give_up()
            if reply.done() and not reply.cancelled():
                reply.exception()  # or asyncio would log it as forgotten
            raise

    def check_in_time(self, request: Request, deadline: float) -> None:
        """Raises WriteFailed if a write that began now might not be out by its deadline."""
        config = self._config
        needed = config.sending_time(len(request.pdu))
        if self._loop.time() + needed >= deadline:
            frame = f", and its frame takes {needed * 1000:.0f} ms" if needed else ""
            raise WriteFailed(f"its turn came too late for write_timeout{frame}")
        # Nothing takes a datagram back, so none may queue up behind one that is stuck.
        if self._is_datagram and unsent_bytes(self._descriptor):
            raise WriteFailed(f"earlier requests to {config.peer} have not left this machine")

    async def write(self, unit: int, request: Request, timeout: float, command: Command) -> bytes:
        """An exchange of which nothing leaves once it has failed."""
        if self._is_serial and unsent_bytes(self._descriptor):
            flush_output(self._port)  # the rest of a failed read would hold it up
        # The kernel keeps the deadline even while this process stands still.
        limit_retransmission(self._port, command.deadline - self._loop.time())
        self._command = command
        try:
            return await self.exchange(unit, request, timeout)
        except Failure:
            self.withdraw_write()
            raise
        finally:
            self._command = None
            if not self._is_closed:
                limit_retransmission(self._port, None)

    async def broadcast(self, request: Request, command: Command) -> NoReturn:
        """No reply is owed, and the bus rests for `turnaround`. Raises Unconfirmed."""
        config = self._config
        clear_at = self._loop.time() + config.sending_time(len(request.pdu)) + config.turnaround
        try:
            with suppress(Failure):
                await self.write(0, request, config.turnaround, command)
        finally:  # also if the converter hangs up
            self._clear_at = max(clear_at, self._loop.time() + self._gap)
        raise Unconfirmed("it went out as a broadcast, which no device answers")

    def withdraw_write(self) -> None:
        """Discard what has not left of the write under way, at the cost of a TCP connection."""
        if self._command is None or self._is_closed:
            return
        if self._is_serial:
            flush_output(self._port)
        elif not self._is_datagram and unsent_bytes(self._descriptor):
            self._lose(f"{self._config.peer} did not acknowledge a write: the link was reset")
            self.close()

    def _send(self, unit: int, request: Request, timeout: float) -> "asyncio.Future[bytes]":
        frame = self._replies.expect(unit, request)
        if self._tracer.enabled:
            self._tracer(f"sent {frame.hex(' ')}")
        try:
            taken = os.write(self._descriptor, frame)
        except OSError as error:
            raise LinkError(f"cannot send to {self._config.peer}: {error.strerror}") from None
        if self._command is not None:
            self._command.mark_sent()
        if taken != len(frame):
            raise LinkError(f"{self._config.peer} takes no more data")
        self._timeout = timeout
        if self._is_serial:
            timeout += self._config.wire_time(len(request.pdu), request.reply_size)
        self._patience = timeout
        self._deadline = self._loop.time() + timeout
        # One timer serves many requests: making and cancelling one for each is costly.
        if self._timer is None or self._timer.when() > self._deadline:
            self._arm()
        self._reply = self._loop.create_future()
        return self._reply

    def _arm(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = self._loop.call_at(self._deadline, self._on_timer, self._deadline)

    def _on_timer(self, deadline: float) -> None:
        self._timer = None
        if self._reply is None or self._reply.done():
            return
        if deadline < self._deadline:
            self._arm()
        else:
            failure = self._replies.give_up() or NoReply(f"no answer within {self._timeout:g} s")
            self._reply.set_exception(failure)

    def _on_readable(self) -> None:
        try:
            data = os.read(self._descriptor, 4096)
        except BlockingIOError:
            return
        except OSError as error:
            self._lose(f"lost {self._config.peer}: {error.strerror}")
            return
        if not data:
            if not self._is_datagram:
                ending = "is gone" if self._is_serial else "closed the connection"
                self._lose(f"{self._config.peer} {ending}")
            return
        if self._tracer.enabled:
            self._tracer(f"received {data.hex(' ')}")
        now = self.heard_at = self._loop.time()
        reply = None if self._reply is None or self._reply.done() else self._reply
        self._clear_at = max(self._clear_at, now + self._gap)
        if reply is None and not self._numbered:
            self._counters["stray_bytes"] += len(data)
            self._clear_at = max(self._clear_at, now + _USB_LATENCY)
        derailment = None
        try:
            self._replies.feed(data)
        except Derailed as error:
            derailment = f"{self._config.peer}: {error}"
        if reply is not None:
            self._hand_over(reply, now)
        if derailment is not None:
            self._lose(derailment)

    def _hand_over(self, reply: "asyncio.Future[bytes]", now: float) -> None:
        outcome = self._replies.outcome
        if isinstance(outcome, bytes):
            reply.set_result(outcome)
        elif outcome is not None:
            reply.set_exception(outcome)
        elif self._replies.is_catching_up and self._command is None:
            self._deadline = now + self._patience

    def _lose(self, reason: str) -> None:
        self._lost = reason
        self._loop.remove_reader(self._descriptor)
        if self._reply is not None and not self._reply.done():
            self._reply.set_exception(LinkError(reason))
        self._on_lost()
