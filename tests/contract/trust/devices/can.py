"""A node behind an slcan adapter. One frame holds its three values, and a write carries all."""

import struct
from functools import partial
from typing import ClassVar

from tests.contract.trust.devices.base import Device, Fault
from tests.contract.trust.wires import SerialWire

SIGNALS = ("reading", "second", "output")


class CanNode(Device):
    mishaps = (
        *("cut_link", "reconnect", "die", "reload_point output", "report_short"),
        *("write ignored", "write adjusted", "write refused"),
    )
    known_faults: ClassVar = {
        "write refused": Fault("a frame that the adapter refuses is done", "report, write refused"),
    }

    def open(self):
        path = self.folder / "ttyCAN"
        self.wire = SerialWire(path, self._on_data, lambda _: self.readings.interrupt())
        self._open_on = None

    def line(self):
        points = {
            name: {"type": "Co" if name == "output" else "Ci", "address": f"{16 * index}|16@1+"}
            for index, name in enumerate(SIGNALS)
        }
        other = {"address": 0x200, "points": {"x": {"type": "Ci", "address": "0|8@1+"}}}
        return {
            "protocol": "can",
            "interface": "slcan",
            "channel": str(self.wire.path),
            "stations": {
                "s": {"address": 0x100, "timeout": self.timeout, "points": points},
                "other": other,
            },
        }

    async def report(self):
        self.measure()
        self._send_state()

    async def report_short(self):
        """A frame with no data: whatever the values are, KOM has not got them."""

        def on_delivery():
            self.readings.lost(self.moment())
            self.readings.sign_of_life()

        self.measure()
        self._send(b"", on_delivery)

    def _send_state(self):
        data = struct.pack("<3H", *(self.values[name] for name in SIGNALS))
        self._send(data, partial(self.heard_live, self.statement()))

    def _send(self, data, on_delivery):
        if self.is_alive and self._open_on is not None:
            self._open_on.send(f"t100{len(data)}{data.hex()}\r".encode(), on_delivery)

    def _on_data(self, connection):
        *rows, connection.buffer = connection.buffer.split(b"\r")
        for row in map(bytes, rows):
            if row.startswith(b"t100"):
                self._on_frame(connection, bytes.fromhex(row[5:].decode()))
                continue
            if row in (b"O", b"C"):
                self._open_on = connection if row == b"O" else None
            connection.send(b"\r")

    def _on_frame(self, connection, data):
        *neighbours, value = struct.unpack_from("<3H", data)
        if self.fate_of(value) == "refused":
            connection.send(b"\a")
            return
        connection.send(b"z\r")
        for name, carried in zip(self.inputs, neighbours, strict=True):
            if not self.readings.allows(name, carried):
                self.breach("command", f"a write carried {carried} for {name}, which is not known")
        if self.take(value):
            self.measure()  # the very same bytes could not be told from an echo
            self._send_state()


DEVICE = CanNode
