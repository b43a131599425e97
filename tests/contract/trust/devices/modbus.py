"""A Modbus unit that answers in order, and whose misbehaviours combine, on any transport.

Each point takes a read of its own, all of one size, so that any reply could pass for any other.
"""

import asyncio
import random
import struct
import time
from collections import deque
from functools import partial

from tests.contract.trust.commands import WRITE_TIMEOUT
from tests.contract.trust.devices.base import Device
from tests.contract.trust.devices.modbus_frames import cut_request, frame_reply
from tests.contract.trust.readings import Statement
from tests.contract.trust.wires import SerialWire, TcpWire, UdpWire

POLL, REPLY_TIMEOUT, WAKING_TIME = 1, 0.5, 0.11
REGISTERS = {0: "reading", 10: "second", 20: "output"}
BITS = 30
FAULTS = (
    *("slow", "late", "stalled", "doubled", "doubled_later", "unanswered", "unheard", "busy"),
    *("padded", "trailed", "misnumbered", "unit_0", "long", "short", "junk"),
    *("close_before", "close_within", "close_after"),
)
"""What can befall one request. Any set of them can."""
_SLOPPY = frozenset(("misnumbered", "unit_0", "padded", "trailed"))
_DELAYS = {"slow": REPLY_TIMEOUT / 2, "late": WRITE_TIMEOUT / 2, "stalled": 2.6}
_ILLEGAL_ADDRESS, _DEVICE_FAILURE, _ACKNOWLEDGE, _BUSY = 2, 4, 5, 6
_CALM = 4
"""After so many sound exchanges KOM has no reason left to doubt a reply."""


class AwkwardUnit(Device):
    transport = "tcp"
    routine = ("write obeyed", "storm")
    mishaps = (
        *("cut_link", "reconnect", "die", "reload_point output", "flip_bits", "flip_bits lagging"),
        *(f"spoil {fault}" for fault in FAULTS),
        *("write refused", "write acknowledged", "write ignored", "write adjusted"),
        *("write slow", "write late", "write unanswered", "write unheard", "write doubled_later"),
    )
    variants = ("sloppy", "lenient", "function_16", "drowsy", "closing")
    """Tolerated quirks; any address can be read; all echoes alike; slow to wake; one reply each."""
    timeout = 12
    station_setting = ("retries", 2, 1)

    def open(self):
        self._is_stream = self.transport.endswith("tcp")
        self._chance, self._planned = random.Random(0), deque()
        self._free_at, self._sound_exchanges = 0.0, 0
        self._bits = self._shown_bits = self._lag = 0
        self._asked_bit = self._copy = None
        if self._is_stream:
            self.wire = TcpWire(self._on_data, lambda _: None)
        elif self.transport == "udp":
            self.wire = UdpWire(self._on_data)
        else:
            self.wire = SerialWire(self.folder / "ttyBUS", self._on_data, lambda _: None)

    def line(self):
        points = {
            name: {"type": "Co" if name == "output" else "Ci", "address": f"holding:{register}"}
            for register, name in REGISTERS.items()
        }
        for bit in range(2):
            points[f"bit{bit}"] = {"type": "Do", "address": f"holding:{BITS}", "bit": bit}
        other = {"address": 2, "points": {"x": {"type": "Ci", "address": "holding:0"}}}
        if isinstance(self.wire, SerialWire):
            # A pause between frames would be timed by the kernel, not by the simulated clock.
            where = {"device": str(self.wire.path), "baudrate": 115200, "silence": 0}
        else:
            where = {"host": "127.0.0.1", "port": self.wire.port}
        return where | {
            "protocol": "modbus",
            "transport": self.transport,
            "poll": POLL,
            "timeout": REPLY_TIMEOUT,
            "max_backoff": 2,
            "tolerate": ["transaction_id", "unit_id", "padding"] * ("sloppy" in self.chosen),
            "force_multiple_write": "function_16" in self.chosen,
            "connect_delay": WAKING_TIME + 0.01 if self._has("drowsy") else 0,
            "stations": {"s": {"address": 1, "points": points}, "other": other},
        }

    # Steps.

    async def report(self):
        self.measure()

    async def revive(self):
        self._planned.clear()
        await super().revive()
        await asyncio.sleep(max(self._free_at - time.monotonic(), 0))

    async def kill_link(self):
        self.wire.go_dead()

    async def spoil(self, *faults):
        self._planned.append(set(faults))
        await asyncio.sleep(POLL)

    async def storm(self):
        """The next steps go on while each of some requests meets up to three faults."""
        chance = self._chance
        chance.seed(self.new_value() + int(time.monotonic() * 10))
        kinds = chance.sample(FAULTS, 4)
        self._planned = deque(set(chance.sample(kinds, chance.randint(0, 3))) for _ in range(6))
        await asyncio.sleep(chance.choice((0, POLL, 2 * POLL)))

    async def flip_bits(self, lagging=""):
        """Two writes to one register, which may be slow to show the first."""
        self._lag = 0.3 if lagging else 0
        for bit in range(2):
            self._asked_bit = bit
            await self.ask_to_write(f"bit{bit}", not self._bits >> bit & 1)
        await asyncio.sleep(self._lag)

    # The wire.

    def _has(self, habit_of_connections):
        return self._is_stream and habit_of_connections in self.chosen

    def _on_data(self, connection):
        while request := cut_request(self.transport, connection.buffer):
            transaction, unit, pdu = request
            is_asleep = self._has("drowsy") and time.monotonic() < connection.since + WAKING_TIME
            if self._copy is not None:
                self._send_in_turn(self._copy, 0)
                self._copy = None
            if (self.is_alive or unit != 1) and not is_asleep:
                self._serve(connection, transaction, unit, pdu)
            else:
                self._sound_exchanges = 0

    def _serve(self, connection, transaction, unit, pdu):
        faults = self._planned.popleft() if self._planned else set()
        if pdu[0] > 4 and int.from_bytes(pdu[1:3]) != BITS:
            faults |= {self.fate_of(_written(pdu))} & set(FAULTS)
        self._sound_exchanges = 0 if faults else self._sound_exchanges + (unit == 1)
        if "unheard" in faults:
            return
        reply, on_delivery = _refusal(pdu, _BUSY), None
        if "busy" not in faults:
            reply, on_delivery = self._answer(unit, pdu)
        if "sloppy" in self.chosen:
            faults |= _SLOPPY
        if "trailed" in faults:  # nothing tells a short reply with zeros after it from a whole one
            faults.discard("short")
        if self._has("closing"):
            faults.add("close_after")
        frame = frame_reply(self.transport, transaction, unit, reply, faults)
        send = self._way_back(connection)
        delay = sum(_DELAYS.get(fault, 0) for fault in faults)
        if "close_before" in faults:
            self._hang_up(connection)
        if "close_within" in faults:
            self._send_in_turn(partial(send, frame[:5]), delay)
        elif "unanswered" not in faults:
            self._send_in_turn(partial(send, frame, on_delivery), delay)
            if "doubled" in faults:
                self._send_in_turn(partial(send, frame), 0)
            elif "doubled_later" in faults:
                self._copy = partial(send, frame)
        if faults & {"close_within", "close_after"}:
            self._send_in_turn(partial(self._hang_up, connection), 0)

    def _way_back(self, connection):
        """A converter or a bus hands a reply to whoever is there by then."""
        if self.transport == "udp":
            return connection.to_sender()
        if self.transport == "tcp" and "sloppy" not in self.chosen:
            return connection.send
        return lambda *reply: [each.send(*reply) for each in self.wire.connections[-1:]]

    def _hang_up(self, connection):
        if self._is_stream:
            connection.close()

    def _send_in_turn(self, send, delay):
        now = time.monotonic()
        if not delay and now > self._free_at:
            send()
            return
        self._sound_exchanges = 0
        self._free_at = max(now, self._free_at) + (delay or 0.01)
        asyncio.get_running_loop().call_at(self._free_at, send)

    # The registers.

    def _answer(self, unit, pdu):
        """Returns the reply, and what to call when KOM has it."""
        function, register, count = struct.unpack_from(">BHH", pdu)
        if function > 4:
            return self._write(pdu, register, _written(pdu)), None
        is_polled = (function, count) == (3, 1)
        if is_polled and unit == 1:
            if register == BITS:
                return struct.pack(">BBH", 3, 2, self._shown_bits), None
            return self._read(REGISTERS[register])
        if is_polled or "lenient" in self.chosen:
            size = 2 * count if function > 2 else (count + 7) // 8
            return bytes((function, size)) + b"\xff" * size, None
        return _refusal(pdu, _ILLEGAL_ADDRESS), None

    def _read(self, name):
        statement = Statement({name: self.values[name]})

        def on_delivery():
            # KOM may want a proof first, which a fault or waking twice more would hold up.
            is_held_up = self._planned or (self._has("drowsy") and self._has("closing"))
            if self._sound_exchanges > _CALM and not is_held_up:
                if name == "output":
                    self.commands.reported()
                self.readings.live(statement, is_due=False)
            else:
                self.readings.doubtful(statement)

        return struct.pack(">BBH", 3, 2, self.values[name]), on_delivery

    def _write(self, pdu, register, value):
        if register == BITS:
            if (value ^ self._bits) & ~(1 << self._asked_bit):
                self.breach("command", f"writing bit {self._asked_bit} has changed its neighbour")
            self._bits = value
            asyncio.get_running_loop().call_later(self._lag, setattr, self, "_shown_bits", value)
            return pdu[:5]
        fate = self.fate_of(value)
        if REGISTERS.get(register) != "output":
            self.breach("command", f"a write went to the register {register}")
        if fate == "refused":
            return _refusal(pdu, _DEVICE_FAILURE)
        self.take(value)
        return _refusal(pdu, _ACKNOWLEDGE) if fate == "acknowledged" else pdu[:5]


def _written(pdu):
    return int.from_bytes(pdu[-2:])


def _refusal(pdu, code):
    return bytes((pdu[0] | 0x80, code))


def _unit_on(transport):
    mishaps = AwkwardUnit.mishaps + ("kill_link",) * transport.endswith("tcp")
    return type("AwkwardUnit", (AwkwardUnit,), {"transport": transport, "mishaps": mishaps})


DEVICE = _unit_on("tcp")
UNITS = {"modbus": DEVICE} | {
    f"modbus_{transport.replace('-', '_')}": _unit_on(transport)
    for transport in ("udp", "rtu", "ascii", "rtu-over-tcp", "ascii-over-tcp")
}
