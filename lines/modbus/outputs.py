"""The way that a write takes: alone, with its group, or as a pulse."""

from kom.commands import Command
from kom.values import Value
from lines.modbus.block import ModbusPoint
from lines.modbus.device import Device
from lines.modbus.poller import Poller
from lines.modbus.pulse import Bus
from lines.modbus.pulses import Pulses
from lines.modbus.target import Target
from lines.modbus.write_groups import WriteGroups
from lines.modbus.writing import Write


class Outputs:
    """It outlasts connections, and passes to the line that a reload makes for the same peer."""

    def __init__(self, bus: Bus) -> None:
        self.pulses = Pulses(bus)
        self._groups = WriteGroups()

    async def write(
        self, poller: Poller, device: Device, point: ModbusPoint, raw: Value, command: Command
    ) -> None:
        write = Write(poller, device, Target(point, device.unit, device.order), raw, command)
        if point.config.write_group is not None:
            await self._groups.write(write)
        elif point.config.pulse is not None:
            await self.pulses.write(write, point.config.pulse)
        else:
            await poller.turn(write.send, is_write=True)
