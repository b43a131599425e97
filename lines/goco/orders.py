"""The writes that wait for one transmitter. They live in memory only, so none outlives KOM."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count, takewhile

from kom import times
from kom.errors import BadValue, WriteFailed
from kom.points import Point
from kom.values import Value
from kom.writes import Writer
from lines.goco.requests import CHANNELS, Record
from lines.goco.responses import MOST_SMS, Sms, make_sms
from lines.goco.settings import Channel, parse_channel

MOST_WAITING_SMS = 100


@dataclass(eq=False, slots=True)
class _Order:
    point: Point
    value: Value
    what: Channel | Sms
    expiry: asyncio.TimerHandle | None = None
    sent_for: Record | None = None
    """The record whose answer carried it."""


class Orders:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._waiting: list[_Order] = []

    def add(self, point: Point, value: Value, expiry: float) -> None:
        """A relay's new order takes the place of its old one. Raises BadValue or WriteFailed."""
        order = _Order(point, value, _target(point.config.address, value))
        if isinstance(order.what, Channel):
            for old in [each for each in self._waiting if each.what == order.what]:
                self._remove(old)
                if old.point is not point:
                    self._writer.abandon(old.point, f"{point.name} has been written since")
        elif len(self._messages()) >= MOST_WAITING_SMS:
            raise WriteFailed(f"{MOST_WAITING_SMS} messages already wait for this transmitter")
        order.expiry = asyncio.get_running_loop().call_later(expiry, self._expire, order, expiry)
        self._waiting.append(order)

    def abandon(self, cause: str, applies: Callable[[Point], bool] = lambda _: True) -> None:
        for order in [each for each in self._waiting if applies(each.point)]:
            self._give_up(order, cause)

    def confirm(self, record: Record) -> None:
        """The newest record shows which relays have followed."""
        for order in list(self._waiting):
            if isinstance(order.what, Channel):
                states = record.modules.get(("do", order.what.module))
                if states and states[order.what.number - 1] == order.value:
                    self._remove(order)
                    self._writer.settle(order.point)

    def take_relays(self, record: Record, *, repeat: bool) -> list[int]:
        """The list for the answer to the newest record; empty when no command is due.

        It sets every relay from module 1 on, so it ends before the first of unknown state. A
        command goes again for the same record, as the device then has not had the first answer.
        """
        orders = {each.what: each for each in self._waiting if isinstance(each.what, Channel)}

        def states_of(module: int) -> list[int | None]:
            reported = record.modules.get(("do", module)) or (None,) * CHANNELS["do"]
            ordered = (orders.get(Channel("do", module, n + 1)) for n in range(CHANNELS["do"]))
            return [int(o.value) if o else old for o, old in zip(ordered, reported, strict=True)]

        known = list(takewhile(lambda states: None not in states, map(states_of, count(1))))
        covered = [order for channel, order in orders.items() if channel.module <= len(known)]
        if not any(repeat or not o.sent_for or o.sent_for is record for o in covered):
            return []
        for order in covered:
            order.sent_for = record
        return [state or 0 for states in known for state in states]

    def take_messages(self) -> list[Sms]:
        """A device never reports an SMS, so handing it over completes the write."""
        due = self._messages()[:MOST_SMS]
        for order, _ in due:
            self._remove(order)
            if not self._has_orders(order.point):
                self._writer.settle(order.point)
            order.point.set(order.value, times.now(), always_report=True)
        return [sms for _, sms in due]

    def _messages(self) -> list[tuple[_Order, Sms]]:
        return [(each, each.what) for each in self._waiting if isinstance(each.what, Sms)]

    def _has_orders(self, point: Point) -> bool:
        return any(each.point is point for each in self._waiting)

    def _remove(self, order: _Order) -> None:
        self._waiting.remove(order)
        if order.expiry is not None:
            order.expiry.cancel()

    def _expire(self, order: _Order, seconds: float) -> None:
        cause = "no record gave a chance to send it"
        if order.sent_for is not None:
            cause = "it was sent, but the device did not report it"
        self._give_up(order, f"{cause} within {seconds:g} s")

    def _give_up(self, order: _Order, cause: str) -> None:
        self._remove(order)
        if self._has_orders(order.point):
            line = order.point.station.line
            line.complain("writes_failed", "dropped an SMS of %s: %s", order.point.name, cause)
        else:
            self._writer.abandon(order.point, cause)


def _target(address: str, value: Value) -> Channel | Sms:
    if not isinstance(value, str):
        return parse_channel(address)
    if number := address.partition(":")[2]:
        return make_sms(number, value)
    number, separator, text = value.partition(";")
    if not separator:
        raise BadValue("write an SMS as NUMBER;TEXT")
    return make_sms(number, text)
