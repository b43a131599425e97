"""What every device of the model has: a true state, in which no value ever comes twice."""

import asyncio
import time
from itertools import count
from typing import ClassVar, NamedTuple

from tests.contract.trust.readings import Statement


class Fault(NamedTuple):
    """A mishap that KOM is known to get wrong, and steps that show it."""

    reason: str
    steps: str


class Device:
    """A subclass gives `line()`, the settings of a line with the stations `s` and `other`.

    Station `s` has the input `reading`, perhaps the input `second`, and the output `output`.
    The public coroutines are steps.
    """

    routine = ("write obeyed",)
    """Steps that every scenario may have."""
    mishaps = ()
    variants = ()
    known_faults: ClassVar[dict[str, Fault]] = {}
    """By mishap. The search leaves these out, and each is an expected failure of its own."""
    timeout = 20
    """Seconds of silence after which no value may be valid."""
    station_setting = ("timeout", timeout - 0.01, timeout)
    """A key and two values for it, between which a reload changes."""
    inputs = ("reading", "second")
    is_read_back = True
    is_dated = False
    calls_in = False
    loses_commands = False
    """Whether a command that is sent now can vanish although the protocol calls it done."""
    ask_to_write = None
    """Set by the scenario: `await ask_to_write(name, value)`, for an output of the device's own."""

    def __init__(self, readings, commands, breach, variants, folder):
        self.readings, self.commands, self.breach = readings, commands, breach
        self.chosen, self.folder = variants, folder
        self.new_value = count(1).__next__
        self.is_alive = True
        self.values = {"output": self.new_value()} if self.is_read_back else {}
        self.clock_error = 0.0
        self._last_moment, self._old_ones = 0.0, count(2)
        self.measure()
        self.open()

    def close(self):
        self.wire.close()

    def moment(self):
        """Now, but never the same millisecond twice."""
        self._last_moment = max(time.monotonic(), self._last_moment + 0.002)
        return self._last_moment

    def measure(self):
        self.values |= {name: self.new_value() for name in self.inputs}

    def statement(self):
        return Statement(dict(self.values), self.moment(), self.is_dated)

    def old_statement(self):
        """Hours old, and each older than the last, so that no clock could explain them."""
        values = {name: self.new_value() for name in self.values}
        return Statement(values, time.monotonic() - 3600 * next(self._old_ones), is_dated=True)

    def stamp_of(self, statement):
        """In milliseconds, by the device's clock."""
        return round((statement.made - time.monotonic() + time.time() + self.clock_error) * 1000)

    def heard_live(self, statement, is_due=True):
        if "output" in statement.values and statement.made >= self._last_moment:
            self.commands.reported()
        self.readings.live(statement, is_due=is_due)

    def take(self, value):
        """A command has arrived. Returns whether the output has changed."""
        fate = self.commands.arrive(value)
        if fate == "ignored" or not self.is_alive or not self.is_read_back:
            return False
        self.values["output"] = self.new_value() if fate == "adjusted" else value
        return True

    def fate_of(self, value):
        write = self.commands.writes.get(value)
        return write.fate if write else "ignored"

    async def die(self):
        self.is_alive = False

    async def revive(self):
        self.is_alive = True

    async def cut_link(self):
        self.wire.cut()

    async def restore_link(self):
        self.wire.restore()

    async def reconnect(self):
        await self.cut_link()
        await asyncio.sleep(0.2)
        await self.restore_link()
        await asyncio.sleep(1.5)


class WrongClock:
    """Steps for a device with `send(statement, is_doubtful)`, whose stamps are its own."""

    async def step_clock_back(self):
        if await self._is_heard():
            self.clock_error = -3600
            await self._expect_to_be_followed()
            self.clock_error = 0
            await self.report()

    async def stamp_far_ahead(self):
        if await self._is_heard():
            self.clock_error = 365 * 86400
            await self.report()
            self.clock_error = 0
            await self._expect_to_be_followed()

    async def _is_heard(self):
        await asyncio.sleep(2)
        await self.report()
        await asyncio.sleep(2)
        is_heard = self.readings.allows("reading", self.values["reading"])
        return is_heard and self.is_alive and self.is_linked

    async def _expect_to_be_followed(self):
        """KOM may hesitate for a few readings, but after two the old value is no longer good."""
        for number in range(5):
            await asyncio.sleep(2)
            if number == 1:
                self.readings.interrupt()
            self.measure()
            await self.send(self.statement(), is_doubtful=number < 4)
        await asyncio.sleep(2)
