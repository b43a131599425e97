"""The demo's engine, on python-can's in-process bus: one plain frame and one of J1939."""

import asyncio
import random
import struct
from typing import TYPE_CHECKING, NoReturn

from kom.demo.stage import Stage

if TYPE_CHECKING:
    from can import BusABC

CHANNEL = "demo"
_STATUS, _COMMAND, _TEMPERATURES = 0x100, 0x200, 0x18FEEE00
_PERIOD = 1.0


class Engine:
    """Follows the speed that it is sent, and warms up with it."""

    def __init__(self, bus: "BusABC") -> None:
        self._bus = bus
        self._target = 1500.0
        self._speed = 800.0
        self._coolant = 60.0

    async def run(self) -> NoReturn:
        while True:
            self.tick()
            await asyncio.sleep(_PERIOD)

    def tick(self) -> None:
        from can import Message

        while (command := self._bus.recv(0)) is not None:
            if command.arbitration_id == _COMMAND and command.dlc >= 2:
                self._target = int.from_bytes(command.data[:2], "little") / 8
        self._speed += (self._target - self._speed) / 2 + random.gauss(0, 4)
        self._speed = min(max(self._speed, 0), 8000)
        self._coolant += (70 + self._speed / 100 - self._coolant) / 10
        oil_pressure = round(self._speed / 5)
        status = struct.pack("<HHB3x", round(self._speed) * 8, oil_pressure, self._speed > 300)
        self._bus.send(Message(arbitration_id=_STATUS, is_extended_id=False, data=status))
        temperatures = bytes([round(self._coolant) + 40]).ljust(8, b"\xff")
        self._bus.send(Message(arbitration_id=_TEMPERATURES, data=temperatures))


async def simulate(stage: Stage) -> None:
    import can

    bus = stage.enter_context(can.Bus(CHANNEL, "virtual", ignore_config=True))
    stage.spawn(Engine(bus).run())
