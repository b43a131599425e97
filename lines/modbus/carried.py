"""Whether a write may carry along an output that is read at a `status_address`. No I/O."""

from collections.abc import Container

from kom.errors import BadValue, WriteFailed
from lines.modbus.addresses import Table
from lines.modbus.block import ModbusPoint
from lines.modbus.device import Device
from lines.modbus.plan import Span, written_span
from lines.modbus.target import Target


def check_statuses(
    device: Device, table: Table, start: int, registers: bytes, asked: Container[ModbusPoint]
) -> None:
    """Its own register may hold zero or an old command, so its status has to agree."""
    written = Span(0.0, table, start, len(registers) // 2)
    for point in device.station.points:
        config = point.config
        if config.status_address is None or point in asked:
            continue
        if written.holds(written_span(config)):
            target = Target(point, device.unit, device.order)
            if not _is_as_shown(target, registers[target.place.within(start)]):
                raise WriteFailed(
                    f"nothing was written, as it would also command {point.short_name}, whose"
                    " status_address does not show what its address holds: write that point"
                    " first or in the same write_group, or set  mask_write: true"
                )


def _is_as_shown(target: Target, registers: bytes) -> bool:
    point = target.point
    if not point.valid or point.config.scale_from is not None:
        return False
    try:
        shown = target.encode(point.conversion.to_raw(point.value))[0]
    except BadValue:
        return False
    return target.place.merged(registers, shown) == registers
