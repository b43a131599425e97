"""The writes that wait for one transmitter. They live in memory only, so none outlives KOM."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count, takewhile

from kom.errors import BadValue, WriteFailed
from kom.neighbours import Neighbours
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
    deadline: float
    expiry: asyncio.TimerHandle | None = None
    sent_for: Record | None = None
    """The record whose answer carried it."""
    is_due: bool = True
    is_void: bool = False
    """Given up, or replaced by a later one."""


@dataclass(slots=True)
class Cargo:
    """The commands in one answer."""

    relays: list[int] = field(default_factory=list)
    messages: list[Sms] = field(default_factory=list)
    orders: list[_Order] = field(default_factory=list)

    def is_wanted(self) -> bool:
        now = asyncio.get_running_loop().time()
        return not any(
            order.is_void or now >= order.deadline or not order.point.station.active
            for order in self.orders
        )


class Orders:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._waiting: list[_Order] = []
        self._relays: Neighbours[Channel, int] = Neighbours()

    def add(self, point: Point, value: Value, expiry: float) -> None:
        """A relay's new order takes the place of its old one. Raises BadValue or WriteFailed."""
        loop = asyncio.get_running_loop()
        order = _Order(point, value, _target(point.config.address, value), loop.time() + expiry)
        if isinstance(order.what, Channel):
            for old in [each for each in self._waiting if each.what == order.what]:
                if old.point is point:
                    old.is_void = True
                    self._remove(old)
                else:
                    self._give_up(old, f"{point.name} has been written since")
        elif len(self._messages()) >= MOST_WAITING_SMS:
            raise WriteFailed(f"{MOST_WAITING_SMS} messages already wait for this transmitter")
        order.expiry = loop.call_at(order.deadline, self._expire, order, expiry)
        self._waiting.append(order)

    def abandon(self, cause: str, applies: Callable[[Point], bool] = lambda _: True) -> None:
        for order in [each for each in self._waiting if applies(each.point)]:
            self._give_up(order, cause)

    def confirm(self, record: Record) -> None:
        """A record of the device's present state shows its relays, and which have followed."""
        self._relays.forget()
        for (kind, module), states in record.modules.items():
            for number, state in enumerate(states if kind == "do" else (), 1):
                self._relays.reported(Channel(kind, module, number), state)
        for order in list(self._waiting):
            if isinstance(order.what, Channel) and self._relays.get(order.what) == order.value:
                self._remove(order)
                self._writer.settle(order.point)

    def note_repeat(self, record: Record) -> None:
        """The device has not had the answer to this record, so its commands are due again."""
        for order in self._waiting:
            order.is_due |= order.sent_for is record

    def load_relays(self, cargo: Cargo, record: Record, *, repeat: bool) -> None:
        """For the answer to the record that was last confirmed, if a command is due.

        The list sets every relay from module 1 on, so it ends before the first of unknown state.
        A relay that has had its command, and has not followed, stays as it is reported.
        """
        due = {
            order.what: order
            for order in self._waiting
            if isinstance(order.what, Channel) and (repeat or order.is_due)
        }

        def states_of(module: int) -> list[int | None]:
            channels = (Channel("do", module, n + 1) for n in range(CHANNELS["do"]))
            return [int(due[c].value) if c in due else self._relays.get(c) for c in channels]

        known = list(takewhile(lambda states: None not in states, map(states_of, count(1))))
        if covered := [order for channel, order in due.items() if channel.module <= len(known)]:
            for order in covered:
                order.sent_for, order.is_due = record, False
            cargo.relays = [state or 0 for states in known for state in states]
            cargo.orders += covered

    def load_messages(self, cargo: Cargo) -> None:
        """A device never reports an SMS, so handing it over completes the write."""
        for order, sms in self._messages()[:MOST_SMS]:
            self._remove(order)
            if self._has_orders(order.point):
                order.point.show_commanded(order.value, None)
            else:
                self._writer.settle(order.point, shown=order.value)
            cargo.messages.append(sms)
            cargo.orders.append(order)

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
        order.is_void = True
        self._remove(order)
        if self._has_orders(order.point):
            line = order.point.station.line
            line.complain("writes_failed", "dropped an SMS of %s: %s", order.point.name, cause)
        else:
            self._writer.abandon(order.point, cause, was_sent=order.sent_for is not None)


def _target(address: str, value: Value) -> Channel | Sms:
    if not isinstance(value, str):
        return parse_channel(address)
    if number := address.partition(":")[2]:
        return make_sms(number, value)
    number, separator, text = value.partition(";")
    if not separator:
        raise BadValue("write an SMS as NUMBER;TEXT")
    return make_sms(number, text)
