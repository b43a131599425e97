"""The same unit on a serial port, where a reply does not say which request it answers."""

from typing import ClassVar

from tests.contract.trust.devices.base import Fault
from tests.contract.trust.devices.modbus import TcpUnit
from tests.contract.trust.wires import SerialWire
from tests.support.modbus_bus import with_crc


class RtuUnit(TcpUnit):
    mishaps = tuple(each for each in TcpUnit.mishaps if each != "kill_link")
    known_faults: ClassVar = {
        "delay_reply": Fault("a late reply passes for that of the next read", "delay_reply"),
    }

    def open_wire(self):
        return SerialWire(self.folder / "ttyBUS", self._on_data, lambda _: None)

    def transport(self):
        # A pause between frames would be timed by the kernel, not by the simulated clock.
        return {"device": str(self.wire.path), "baudrate": 115200, "silence": 0}

    def cut_request(self, buffer):
        if len(buffer) < 8:
            return None
        unit, pdu = buffer[0], bytes(buffer[1:6])
        del buffer[:8]
        return unit, pdu, lambda reply: with_crc(bytes((unit,)) + reply)


DEVICE = RtuUnit
