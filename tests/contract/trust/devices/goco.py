"""A transmitter that calls in with dated records. Relays take no numbers, so it is sent SMS."""

import asyncio
import re
import time
from datetime import UTC, datetime

from tests.contract.trust.devices.base import Device, WrongClock
from tests.lines.goco.site import WHO, post
from tests.support.waiting import free_port


class Transmitter(WrongClock, Device):
    mishaps = (
        *("die", "cut_link", "report_old", "repeat_record", "lose_answer"),
        *("step_clock_back", "stamp_far_ahead", "switch_relay"),
    )
    is_read_back = False
    is_dated = True
    calls_in = True
    write_expiry = 5

    def open(self):
        self._port, self._records, self.is_linked = free_port(), [], True
        self._taken, self._pump = set(), 0

    def close(self):
        """It keeps nothing open between calls."""

    def line(self):
        points = {
            "reading": {"type": "Ci", "address": "ai1.1"},
            "second": {"type": "Ci", "address": "ai1.2"},
            "output": {"type": "TxtO", "address": "sms:123"},
            "pump": {"type": "Do", "address": "do1.1"},
        }
        station = {"address": "1234/002/00001", "key": "1234567", "points": points}
        station |= {"timeout": self.timeout, "write_expiry": self.write_expiry}
        other = {"address": "1234/002/00002", "key": "1", "points": {"x": points["reading"]}}
        return {
            "protocol": "goco",
            "listen": self._port,
            "stations": {"s": station, "other": other},
        }

    async def cut_link(self):
        self.is_linked = False

    async def restore_link(self):
        self.is_linked = True

    async def report(self):
        await self.send(await self._new_statement())

    async def report_old(self):
        await self.send(self.old_statement(), is_due=False)

    async def repeat_record(self):
        """The last but one comes again."""
        if len(self._records) > 1:
            await self._call(*self._records[-2], is_due=False)

    async def lose_answer(self):
        """So the transmitter sends the same record again."""
        statement = await self._new_statement()
        await self._call(statement, self._encode(statement), is_answer_lost=True)
        await self._call(statement, self._encode(statement), is_due=False)

    async def switch_relay(self):
        """The next record is an old one, from when the other relays were on."""
        await self.ask_to_write("pump", not self._pump)
        await self.report_old()
        await self.report()

    async def send(self, statement, is_doubtful=False, is_due=True):
        self._records.append((statement, self._encode(statement)))
        await self._call(*self._records[-1], is_doubtful=is_doubtful, is_due=is_due)

    async def _new_statement(self):
        await asyncio.sleep(1.01 - time.time() % 1)  # its stamps have whole seconds
        self.measure()
        return self.statement()

    def _encode(self, statement):
        moment = datetime.fromtimestamp(self.stamp_of(statement) // 1000, UTC)
        values = "{reading}:{second}:0:0".format(**statement.values)
        others = "1:1:1" if statement.made < time.monotonic() - 3600 else "0:0:0"
        fields = f"{moment:date=%Y-%m-%d&time=%H:%M:%S}&ai1={values}&do1={self._pump}:{others}"
        return f"{WHO}&action=002&{fields}"

    async def _call(self, statement, record, is_doubtful=False, is_due=True, is_answer_lost=False):
        if not (self.is_alive and self.is_linked):
            return
        if record in self._taken:
            self.readings.replayed(statement, is_due=False)
        elif is_doubtful:
            self.readings.doubtful(statement)
        else:
            self.heard_live(statement, is_due)
        if self.readings.is_listening:
            self._taken.add(record)
        answer = await post(self._port, record)
        if not is_answer_lost:
            self._obey(answer)
            if ";123;" in answer:  # only a further record confirms an SMS
                await self.report_old()

    def _obey(self, answer):
        for text in re.findall(r";123;(\d+)", answer):
            self.take(int(text))
        for pump, others in re.findall(r"\.([01]):([01:]+)\.", answer):
            self._pump = int(pump)
            if "1" in others:
                self.breach("command", "switching one relay has switched others on")


DEVICE = Transmitter
