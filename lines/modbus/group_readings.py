"""Asking a device for the members of a write group that a write has to carry along."""

from typing import NamedTuple

from kom.errors import BadValue
from lines.modbus.block import ModbusPoint
from lines.modbus.device import Device
from lines.modbus.poller import Poller
from lines.modbus.target import Target
from lines.modbus.writing import holds_marker, read_others


class Reading(NamedTuple):
    reported: bytes
    expected: bytes
    """With KOM's own writes that the device does not show yet."""

    def checked(self, member: Target, device: Device, asked: set[ModbusPoint]) -> bytes:
        """Raises BadValue for a marker, a NaN and whatever else is no value."""
        if member.place.table.holds_bits:
            return self.expected
        # One written bit would disguise a marker, while a whole written value replaces it.
        registers = self.reported if member.place.is_partial else self.expected
        if holds_marker(device, member, registers, asked):
            raise BadValue(
                f"the device reports 0x{registers.hex().upper()}, its marker for no value"
            )
        if not member.place.is_partial:
            member.point.conversion.from_raw(member.codec.decode(registers))
        return self.expected


async def read_members(
    poller: Poller, device: Device, members: list[Target]
) -> dict[Target, Reading]:
    """They are sorted by address. No read spans a register that none of them has."""
    readings = {}
    for run in _runs(members, device):
        table, start = run[0].place.table, run[0].place.start
        data = await read_others(poller, device, table, start, _end_of(run) - start)
        expected = poller.written_bits.reported(device.unit, table, start, data)
        for member in run:
            within = member.place.within(start)
            readings[member] = Reading(data[within], expected[within])
    return readings


def _runs(members: list[Target], device: Device) -> list[list[Target]]:
    station = device.station
    runs: list[list[Target]] = []
    end = 0
    for member in members:
        place = member.place
        key = "max_bits" if place.table.holds_bits else "max_registers"
        limit = station.config.inherited(station.line.config, key)
        if runs and place.start <= end and _end_of([member]) - runs[-1][0].place.start <= limit:
            runs[-1].append(member)
        else:
            runs.append([member])
        end = max(end, _end_of([member]))
    return runs


def _end_of(members: list[Target]) -> int:
    return max(member.place.start + member.place.size for member in members)
