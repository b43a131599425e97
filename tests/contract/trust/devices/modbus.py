"""A Modbus unit that answers in order. Each point takes a read of its own, all of one size."""

import asyncio
import struct
import time
from functools import partial

from tests.contract.trust.commands import WRITE_TIMEOUT
from tests.contract.trust.devices.base import Device
from tests.contract.trust.readings import Statement
from tests.contract.trust.wires import TcpWire

POLL, REPLY_TIMEOUT = 1, 0.5
REGISTERS = {0: "reading", 10: "second", 20: "output"}
BITS = 30
_DELAYS = {"slow": REPLY_TIMEOUT / 2, "late": WRITE_TIMEOUT / 2}
_ACKNOWLEDGE, _DEVICE_FAILURE, _BUSY = 5, 4, 6


class TcpUnit(Device):
    mishaps = (
        *("cut_link", "kill_link", "reconnect", "die", "reload_point output"),
        *(
            "delay_reply",
            "lose_reply",
            "be_busy",
            "flip_bits",
            "flip_bits lagging",
            "write refused",
            "write acknowledged",
        ),
        *("write ignored", "write adjusted", "write slow", "write late", "write unanswered"),
    )
    timeout = 8
    station_setting = ("retries", 2, 1)

    def open(self):
        self.wire = self.open_wire()
        self._next_read, self._free_at = None, 0.0
        self._bits = self._shown_bits = self._lag = 0
        self._asked_bit = None

    def open_wire(self):
        return TcpWire(self._on_data, lambda _: None)

    def transport(self):
        return {"host": "127.0.0.1", "port": self.wire.port}

    def line(self):
        points = {
            name: {"type": "Co" if name == "output" else "Ci", "address": f"holding:{register}"}
            for register, name in REGISTERS.items()
        }
        for bit in range(2):
            points[f"bit{bit}"] = {"type": "Do", "address": f"holding:{BITS}", "bit": bit}
        other = {"address": 2, "points": {"x": {"type": "Ci", "address": "holding:0"}}}
        return self.transport() | {
            "protocol": "modbus",
            "poll": POLL,
            "timeout": REPLY_TIMEOUT,
            "max_backoff": 2,
            "stations": {"s": {"address": 1, "points": points}, "other": other},
        }

    def cut_request(self, buffer):
        """Returns the unit, the PDU and a function that frames the reply."""
        if len(buffer) < 12:
            return None
        head, unit, pdu = bytes(buffer[:4]), buffer[6], bytes(buffer[7:12])
        del buffer[:12]
        return unit, pdu, lambda reply: head + struct.pack(">HB", len(reply) + 1, unit) + reply

    async def report(self):
        self.measure()

    async def kill_link(self):
        self.wire.go_dead()

    async def delay_reply(self):
        await self._spoil_next_read("late")

    async def lose_reply(self):
        await self._spoil_next_read("unanswered")

    async def be_busy(self):
        await self._spoil_next_read("busy")

    async def flip_bits(self, lagging=""):
        """Two writes to one register, which may be slow to show the first."""
        self._lag = 0.3 if lagging else 0
        for bit in range(2):
            self._asked_bit = bit
            await self.ask_to_write(f"bit{bit}", not self._bits >> bit & 1)
        await asyncio.sleep(self._lag)

    async def _spoil_next_read(self, fate):
        self._next_read = fate
        await asyncio.sleep(POLL)

    def _on_data(self, connection):
        while request := self.cut_request(connection.buffer):
            unit, pdu, framed = request
            function, register, value = struct.unpack(">BHH", pdu)
            if unit != 1:
                fate, reply, on_delivery = "obeyed", b"\x03\x02\xff\xff", None
            elif not self.is_alive:
                continue
            elif register == BITS:
                fate, reply, on_delivery = "obeyed", self._serve_bits(pdu, function, value), None
            elif function == 3:
                fate, reply, on_delivery = self._read(REGISTERS[register])
            else:
                fate, reply, on_delivery = self._write(pdu, register, value)
            if fate != "unanswered":
                self._send_in_turn(partial(connection.send, framed(reply), on_delivery), fate)

    def _send_in_turn(self, send, fate):
        now = time.monotonic()
        if fate not in _DELAYS and now > self._free_at:
            send()
            return
        self._free_at = max(now, self._free_at) + _DELAYS.get(fate, 0.01)
        asyncio.get_running_loop().call_at(self._free_at, send)

    def _serve_bits(self, pdu, function, value):
        if function == 3:
            return struct.pack(">BBH", 3, 2, self._shown_bits)
        if (value ^ self._bits) & ~(1 << self._asked_bit):
            self.breach("command", f"writing bit {self._asked_bit} has changed its neighbour")
        self._bits = value
        asyncio.get_running_loop().call_later(self._lag, setattr, self, "_shown_bits", value)
        return pdu

    def _read(self, name):
        fate, self._next_read = self._next_read, None
        if fate == "busy":
            return fate, bytes((0x83, _BUSY)), None
        statement = Statement({name: self.values[name]})
        asked = time.monotonic()

        def on_delivery():
            if time.monotonic() - asked < 0.001:
                if name == "output":
                    self.commands.reported()
                self.readings.live(statement, is_due=False)
            else:  # KOM may have given up on it
                self.readings.doubtful(statement)

        return fate, struct.pack(">BBH", 3, 2, self.values[name]), on_delivery

    def _write(self, pdu, register, value):
        fate = self.fate_of(value)
        if REGISTERS.get(register) != "output":
            self.breach("command", f"a write went to the register {register}")
        if fate == "refused":
            return fate, bytes((0x86, _DEVICE_FAILURE)), None
        self.take(value)
        return fate, bytes((0x86, _ACKNOWLEDGE)) if fate == "acknowledged" else pdu, None


DEVICE = TcpUnit
