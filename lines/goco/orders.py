"""The writes that wait for one transmitter. They live in memory only, so none outlives KOM."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count, takewhile

from kom import times
from kom.commands import IN_PROCESS, Requester, record_write
from kom.errors import BadValue, Outcome, WriteFailed
from kom.neighbours import Neighbours
from kom.points import Point
from kom.values import Value, to_boolean, to_text
from kom.writes import UNANSWERED, Writer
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
    by: Requester
    written: Value | None = None
    """The value before conversion, kept once a later write has taken over `point.pending`."""
    expiry: asyncio.TimerHandle | None = None
    sent_for: Record | None = None
    """The record whose answer carried it."""
    cargo: "Cargo | None" = None
    """The last answer that carried it."""
    is_due: bool = True
    is_void: bool = False
    """Given up, or replaced by a later one."""
    may_have_acted: bool = False
    must_go: bool = False
    """The opposite command is out, and may yet act: no report makes this one needless."""
    is_passed: bool = False
    """The device has gone on to a new record since its answer."""

    def load(self, cargo: "Cargo", record: Record) -> None:
        self.sent_for, self.cargo, self.may_have_acted = record, cargo, True
        self.is_due = self.must_go = self.is_passed = False
        cargo.orders.append(self)


@dataclass(eq=False, slots=True)
class Cargo:
    """The commands in one answer."""

    relays: list[int] = field(default_factory=list)
    messages: list[Sms] = field(default_factory=list)
    orders: list[_Order] = field(default_factory=list)
    is_acknowledged: bool | None = None
    """By the device's TCP. None while the answer is on its way."""

    def is_wanted(self) -> bool:
        now = asyncio.get_running_loop().time()
        return all(
            order.cargo is self
            and not order.is_void
            and now < order.deadline
            and order.point.station.active
            for order in self.orders
        )


class Orders:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._waiting: list[_Order] = []
        self._relays: Neighbours[Channel, int] = Neighbours()

    def add(self, point: Point, value: Value, expiry: float, by: Requester = IN_PROCESS) -> None:
        """A relay's new order takes the place of its old one. Raises BadValue or WriteFailed."""
        value = to_text(value) if point.config.is_local else to_boolean(value)  # after any map
        loop, what = asyncio.get_running_loop(), _target(point.config.address, value)
        order = _Order(point, value, what, loop.time() + expiry, by)
        if earlier := self._orders_of(point):
            earlier[-1].written = point.pending
        if isinstance(what, Channel):
            for old in [each for each in self._waiting if each.what == what]:
                self._replace(old, order)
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
            is_shown = (
                isinstance(order.what, Channel) and self._relays.get(order.what) == order.value
            )
            if is_shown and not order.must_go:
                self._remove(order)
                self._writer.settle(order.point)

    def note_repeat(self, record: Record) -> None:
        """The device has not had the answer to this record, so its commands are due again."""
        for order in self._waiting:
            order.is_due |= order.sent_for == record and not order.is_passed

    def note_new(self, record: Record) -> None:
        """A device never reports an SMS, but it goes on to a new record once it has an answer."""
        for order, _ in self._messages():
            if order.is_due or order.is_passed:
                continue
            if record == order.sent_for:
                self._give_up(order, "an undated record came twice, so its answer may be lost")
            else:
                order.is_passed = True
        self.end_passed_messages()

    def end_passed_messages(self) -> None:
        for order, _ in self._messages():
            if not order.is_passed or order.cargo is None:
                continue
            if order.cargo.is_acknowledged:
                self._complete_message(order)
            elif order.cargo.is_acknowledged is False:
                self._give_up(order, "the device did not acknowledge the answer that carried it")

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
                order.load(cargo, record)
            cargo.relays = [state or 0 for states in known for state in states]

    def load_messages(self, cargo: Cargo, record: Record) -> None:
        for order, sms in [each for each in self._messages() if each[0].is_due][:MOST_SMS]:
            order.load(cargo, record)
            cargo.messages.append(sms)

    def _messages(self) -> list[tuple[_Order, Sms]]:
        return [(each, each.what) for each in self._waiting if isinstance(each.what, Sms)]

    def _orders_of(self, point: Point) -> list[_Order]:
        return [each for each in self._waiting if each.point is point]

    def _remove(self, order: _Order) -> None:
        self._waiting.remove(order)
        if order.expiry is not None:
            order.expiry.cancel()

    def _expire(self, order: _Order, seconds: float) -> None:
        cause = "no record gave a chance to send it"
        if order.may_have_acted:
            cause = "it was sent, but the device did not confirm it"
        self._give_up(order, f"{cause} within {seconds:g} s")

    def _replace(self, old: _Order, new: _Order) -> None:
        is_same = old.value == new.value
        new.may_have_acted = old.may_have_acted and is_same
        new.must_go = old.must_go or (old.may_have_acted and not is_same)
        if old.point is new.point:
            old.is_void = True
            self._remove(old)
            _record_failure(old, "a later write has replaced it")
        else:
            self._give_up(old, f"{new.point.name} has been written since")

    def _complete_message(self, order: _Order) -> None:
        if self._end(order, "the device has confirmed a later one, but not this"):
            self._writer.settle(order.point, shown=order.point.conversion.from_raw(order.value))
        else:
            record_write(order.point.name, order.written, None, order.by, Outcome.DONE)
            order.point.show_commanded(order.point.conversion.from_raw(order.value), None)

    def _give_up(self, order: _Order, cause: str) -> None:
        order.is_void = True
        if self._end(order, cause):
            self._writer.abandon(order.point, cause, was_sent=order.may_have_acted)
        else:
            line = order.point.station.line
            line.complain("writes_failed", "dropped an SMS of %s: %s", order.point.name, cause)
            _record_failure(order, cause)

    def _end(self, order: _Order, cause_for_earlier: str) -> bool:
        """Whether it was its point's last. The writer knows only that one, so they end in turn."""
        orders = self._orders_of(order.point)
        for earlier in orders[: orders.index(order)]:
            self._give_up(earlier, cause_for_earlier)
        self._remove(order)
        return order is orders[-1]


def _record_failure(order: _Order, cause: str) -> None:
    """For an order that ends while a later one waits on its point."""
    outcome = Outcome.UNKNOWN if order.may_have_acted else Outcome.NOT_DONE
    record_write(order.point.name, order.written, None, order.by, outcome, cause)
    if order.may_have_acted and order.point.station.active:
        order.point.distrust(UNANSWERED, times.now())


def _target(address: str, value: Value) -> Channel | Sms:
    if not isinstance(value, str):
        return parse_channel(address)
    if number := address.partition(":")[2]:
        return make_sms(number, value)
    number, separator, text = value.partition(";")
    if not separator:
        raise BadValue("write an SMS as NUMBER;TEXT")
    return make_sms(number, text)
