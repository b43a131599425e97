"""The way that a write takes: alone, with its group, or as a pulse."""

from dataclasses import replace

from kom import times
from kom.commands import Command
from kom.values import Value
from lines.modbus.block import ModbusPoint
from lines.modbus.device import Device
from lines.modbus.plan import written_span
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
        try:
            await self._send(write)
        finally:
            if command.is_sent and point.station.line.config.is_broadcast(device.unit):
                self._doubt_others(write)

    def _doubt_others(self, broadcast: Write) -> None:
        """What KOM last wrote to each unit's same addresses no longer tells what they hold."""
        sender = broadcast.device
        for point in _reached_by(broadcast):
            place = Target(point, point.station.config.address, sender.order).place
            broadcast.poller.written_bits.forget(replace(place, mask=b"\xff" * len(place.mask)))
            if point.config.write_only:
                self._groups.forget(point)
                point.invalidate("a broadcast may have changed it", times.now())

    async def _send(self, write: Write) -> None:
        point = write.point
        if point.config.write_group is not None:
            await self._groups.write(write)
        elif point.config.pulse is not None:
            await self.pulses.write(write, point.config.pulse)
        else:
            await write.poller.turn(write.send, is_write=True)


def _reached_by(broadcast: Write) -> list[ModbusPoint]:
    """The other stations' outputs at the addresses that it has written."""
    sender = broadcast.device
    spans = [written_span(each.config) for each in sender.written_with(broadcast.point)]
    return [
        point
        for station in sender.station.line.stations.values()
        if station is not sender.station
        for point in station.points
        if point.config.type.is_output and any(map(written_span(point.config).overlaps, spans))
    ]
