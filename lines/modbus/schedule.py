"""Which read is next, and what each outcome means for the ones to come. No I/O."""

import heapq
import itertools
import math

from lines.modbus.block import Block
from lines.modbus.device import Device
from lines.modbus.pdu import (
    ACKNOWLEDGE,
    BUSY,
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    Failure,
    Refusal,
    is_from_device,
)
from lines.modbus.settings import ModbusLineConfig, Transport

_TICKETS = itertools.count(1)
"""Shared, as a device compares those of different connections."""


class Schedule:
    """Reads go in the order of their deadlines. Times are those of the loop's clock."""

    def __init__(self, config: ModbusLineConfig) -> None:
        self._config = config
        self._queue: list[tuple[float, int, Device, Block]] = []
        self._tidy_at = 64

    def start(self, device: Device, now: float) -> None:
        device.reset()
        for block in device.likeliest_first():
            block.due = now
            self._enqueue(device, block, now)
        if not device.blocks and not self._awaits_a_write(device):
            device.mark_up()

    def _awaits_a_write(self, device: Device) -> bool:
        """An open port or a converter says nothing of a unit that is only written to."""
        config = self._config
        is_own_connection = config.kind is Transport.TCP
        can_answer = bool(device.station.points) and not config.is_broadcast(device.unit)
        return can_answer and not is_own_connection

    def next_time(self) -> float:
        queue = self._queue
        while queue:
            at, ticket, _, block = queue[0]
            if ticket == block.ticket and not block.is_retired:
                return at
            heapq.heappop(queue)
        return math.inf

    def take(self) -> tuple[Device, Block]:
        """The read of `next_time`. Its outcome must be reported, which queues it again."""
        return heapq.heappop(self._queue)[2:]

    def put_back(self, device: Device, block: Block) -> None:
        """A read that was taken and has no outcome yet."""
        self._enqueue(device, block, -math.inf)

    def hurry(self, device: Device, block: Block, now: float, *, is_urgent: bool = False) -> None:
        """Read it once more, leaving its rhythm alone. An urgent read goes before all others."""
        if device.is_resting:
            return
        if is_urgent:
            self._enqueue(device, block, -math.inf)
        elif block.due > now and not (block.ticket and block.queued_for <= now):
            self._enqueue(device, block, now)

    def on_sign_of_life(self, device: Device, now: float) -> None:
        if device.is_resting:
            self.start(device, now)
        device.failures = 0
        device.witness = None
        device.mark_up()

    def on_reply(self, device: Device, block: Block, began: float, now: float) -> None:
        device.last_good = block
        block.silences = block.refusals = 0
        if device.unanswered:
            device.unanswered.pop(block, None)
        block.is_tried = True
        if device.plan_again_after(block):
            self.start(device, now)
            return
        block.is_refused = False
        self._next_cycle(device, block, began, now)

    def on_failure(self, device: Device, block: Block, failure: Failure, now: float) -> None:
        if isinstance(failure, Refusal) and is_from_device(failure):
            device.unanswered.pop(block, None)
            self.on_sign_of_life(device, now)
            self._on_refusal(device, block, failure, now)
            return
        if device.plan_again_without(block):
            self.start(device, now)
            return
        device.failures += 1
        device.unanswered[block] = next(_TICKETS)
        if device.is_resting or block is device.witness:
            self._rest(device, block, failure, now)
        elif device.failures <= device.retries and not block.silences:
            self._enqueue(device, block, -math.inf)
        elif len(device.blocks) == 1:
            self._rest(device, block, failure, now)
        else:
            self._doubt(device, block, failure, now)

    def _on_refusal(self, device: Device, block: Block, refusal: Refusal, now: float) -> None:
        # 03 is how a device says that a read is too long for it.
        is_about_addresses = refusal.code in (ILLEGAL_ADDRESS, ILLEGAL_VALUE)
        if is_about_addresses and (len(block.values) > 1 or block.is_widened):
            device.station.counters["splits"] += 1
            for half in device.split(block):
                half.due = block.due
                self._enqueue(device, half, now)
            return
        block.is_refused, block.is_tried = is_about_addresses, True
        self._give_up_cycle(device, block, refusal, now + self._config.backoff)
        if refusal.code in (ACKNOWLEDGE, BUSY):
            self._try_again(device, block, now + self._config.backoff)
        elif not is_about_addresses and refusal.code != ILLEGAL_FUNCTION:
            self._try_again(device, block, now + self._rest_after(block.refusals))
            block.refusals += 1

    def _doubt(self, device: Device, block: Block, failure: Failure, now: float) -> None:
        """Some devices ignore a read they dislike, so another one decides if this one is dead."""
        witness = device.last_good
        if witness is None or witness is block or witness.is_retired:
            witness = device.after(block)
        device.witness = witness
        self._enqueue(device, witness, -math.inf)
        rest = self._rest_after(block.silences)
        block.silences += 1
        self._give_up_cycle(device, block, failure, now + rest)
        self._try_again(device, block, now + rest)

    def _rest_after(self, failures: int) -> float:
        return min(self._config.backoff * 2.0 ** min(failures, 30), self._config.max_backoff)

    def _try_again(self, device: Device, block: Block, at: float) -> None:
        """Trouble that may pass does not wait for a slow read's next cycle."""
        if at < block.due:
            self._enqueue(device, block, at)

    def _give_up_cycle(self, device: Device, block: Block, failure: Failure, until: float) -> None:
        reason = f"reading {block.span}: {failure}"
        line = device.station.line
        if block.points[0].reason != reason:
            line.last_error = f"station {device.station.name}, {reason}"
            line.log.warning("a read failed: %s", line.last_error)
        block.invalidate(reason)
        period = block.span.period
        if period:
            block.due += period * max(math.ceil((until - block.due) / period), 0)
        else:
            block.due = until
        self._enqueue(device, block, block.due)

    def _rest(self, device: Device, block: Block, failure: Failure, now: float) -> None:
        """One probe at a time stands in for all the reads of a dead station."""
        device.is_resting = True
        for each in device.blocks:
            each.ticket = each.silences = 0
        device.station.mark_down(str(failure))
        device.station.line.last_error = f"station {device.station.name}: {failure}"
        self._enqueue(device, device.after(block), now + device.backoff.next_delay())

    def _next_cycle(self, device: Device, block: Block, began: float, now: float) -> None:
        period = block.span.period
        if not period:
            block.due = now
        elif began >= block.due:  # otherwise it was a read-back
            missed = int((began - block.due) / period)
            if missed:
                device.station.counters["skipped_polls"] += missed
            block.due += (missed + 1) * period
        self._enqueue(device, block, block.due)

    def _enqueue(self, device: Device, block: Block, at: float) -> None:
        block.ticket, block.queued_for = next(_TICKETS), at
        heapq.heappush(self._queue, (at, block.ticket, device, block))
        if len(self._queue) > self._tidy_at:  # read-backs leave void entries behind
            self._queue = sorted(
                entry
                for entry in self._queue
                if entry[1] == entry[3].ticket and not entry[3].is_retired
            )
            self._tidy_at = 2 * len(self._queue) + 64
