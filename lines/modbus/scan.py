"""Finding the units that answer, by reading one holding register of each."""

from collections.abc import AsyncGenerator, Callable
from functools import partial
from typing import TYPE_CHECKING

from kom.errors import KomError
from kom.line import Probe, Scan
from lines.modbus import pdu
from lines.modbus.addresses import Table
from lines.modbus.settings import ModbusLineConfig

if TYPE_CHECKING:
    from lines.modbus.poller import Poller, Turn

DEFAULT_TIMEOUT = 0.1
_REQUEST = pdu.read(Table.HOLDING, 0, 1)


def scan(
    config: ModbusLineConfig,
    current_poller: Callable[[], "Poller"],
    first: int | None,
    last: int | None,
    timeout: float | None,
) -> Scan:
    """`current_poller` raises LinkError while the line is down."""
    lowest = 0 if config.has_transaction_ids else 1
    first = 1 if first is None else first
    last = max(247, first) if last is None else last
    if not lowest <= first <= last <= 255:
        raise KomError(f"cannot scan {first} to {last}: unit ids here run from {lowest} to 255")
    units = range(first, last + 1)
    return Scan(units, _steps(current_poller, units, timeout or DEFAULT_TIMEOUT))


async def _steps(
    current_poller: Callable[[], "Poller"], units: range, timeout: float
) -> AsyncGenerator[Probe, None]:
    first_poller = current_poller()
    first_poller.scans += 1
    try:
        for unit in units:
            poller = current_poller()
            yield await poller.turn(partial(_probe, poller, unit, timeout), is_write=False)
    finally:
        first_poller.scans -= 1


async def _probe(poller: "Poller", unit: int, timeout: float, _: "Turn") -> Probe:
    # A late reply bears its unit id, so it could only be mistaken for that of a station.
    known = [each.timeout for each in poller.devices.values() if each.unit == unit]
    quiet_period = None if known else 0.0
    try:
        try:
            await poller.link.read_once(unit, _REQUEST, max([timeout, *known]), quiet_period)
        except pdu.OutOfStep as doubt:  # whichever request it answers, it is from this unit
            _REQUEST.data_of(doubt.reply)
    except pdu.NoReply:
        return Probe(unit, False)
    except pdu.Failure as failure:
        if pdu.is_from_device(failure):
            return Probe(unit, True, f"holding:0 gives {failure}")
        return Probe(unit, False, "" if isinstance(failure, pdu.Refusal) else str(failure))
    return Probe(unit, True, "holding:0 can be read")
