"""What a plan asks of the bus, for `kom check`."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from kom.config.fields import Finding
from kom.config.model import Mode
from kom.config.site import LineDefinition, StationDefinition
from lines.modbus import pdu
from lines.modbus.device import Device
from lines.modbus.factors import check_factors
from lines.modbus.far_factors import FarFactors
from lines.modbus.plan import Span, covering, factors_of, plan_reads, reach_of, span_of
from lines.modbus.settings import ModbusLineConfig

_CROWDED = 0.8


def check_stations(definition: LineDefinition) -> Iterator[Finding]:
    line = definition.config
    for name, station in definition.stations.items():
        is_write_only = station.points and all(p.write_only for p in station.points.values())
        if line.is_broadcast(station.config.address) and not is_write_only:
            yield Finding(
                "unit 0 is the broadcast address of a serial bus: no device answers it,"
                " and every device obeys its writes",
                "address",
                "give the device's own unit id, from 1 to 247;"
                " to broadcast, give the station only outputs with  write_only: true",
                name,
            )
        yield from (replace(each, station=name) for each in check_factors(station))
        limit = station.config.inherited(line, "max_registers")
        for point_name, point in station.points.items():
            if point.pulse is not None and line.is_broadcast(station.config.address):
                message = "a pulse cannot be broadcast, as no device would confirm its end"
                yield Finding(message, "pulse", station=name, point=point_name)
            if point.size > limit and not span_of(point, 0.0).table.holds_bits:
                message = f"the value takes {point.size} registers, and max_registers is {limit}"
                yield Finding(message, "format", station=name, point=point_name)


def check_load(definition: LineDefinition) -> Iterator[Finding]:
    line = definition.config
    if not line.is_serial:
        return
    reads: list[Span] = []
    for station in definition.stations.values():
        if station.config.mode is Mode.ON:
            reads += _reads_of(station, line)
    load = bus_load(reads, line)
    if load > _CROWDED:
        outcome = (
            "cycles will be skipped" if load > 1 else "little is left for devices to answer in"
        )
        yield Finding(
            f"the poll rates need {load:.0%} of the bus at {line.baudrate} bit/s, so {outcome}",
            "baudrate",
            "poll less often, raise the baudrate or max_gap; see  kom check --plan",
            is_note=True,
        )


def _reads_of(station: StationDefinition, line: ModbusLineConfig) -> Iterator[Span]:
    period, limit = (station.config.inherited(line, key) for key in ("poll", "max_registers"))
    points = station.points
    factors: dict[Span, list[Span]] = defaultdict(list)
    for point in points.values():
        if not point.write_only:
            spans = (span_of(points[name], 0.0) for name in factors_of(point, points))
            factors[reach_of(point, points, period, limit)] += spans
    for values in plan_reads(factors, station.config, line):
        yield (read := covering(values))
        far = (f._replace(period=0.0) for v in values for f in factors[v] if not read.holds(f))
        yield from 2 * _at_rate_of(read, FarFactors(far, limit))


def _at_rate_of(read: Span, factors: FarFactors | None) -> list[Span]:
    return [each._replace(period=read.period) for each in factors.reads] if factors else []


def bus_time(read: Span, line: ModbusLineConfig) -> float:
    """With a device that answers as early as it may."""
    request = pdu.read(read.table, read.start, read.size)
    return line.wire_time(len(request.pdu), request.reply_size) + line.frame_gap + line.request_gap


def bus_load(reads: Iterable[Span], line: ModbusLineConfig) -> float:
    return sum(bus_time(read, line) / read.period for read in reads if read.period)


def explain(devices: Iterable[Device], line: ModbusLineConfig) -> Iterator[str]:
    reads = []
    for device in devices:
        yield f"{device.station.name} (unit {device.unit})"
        for block in device.blocks:
            read = block.span
            reads.append(read)
            rate = f"every {read.period:g} s" if read.period else "as fast as possible"
            points = f"{len(block.points)} point{'s' * (len(block.points) != 1)}"
            cost = f", {bus_time(read, line) * 1000:.1f} ms" if line.is_serial else ""
            yield f"  function {read.table:d}  {read!s:<20} {points}, {rate}{cost}"
            for far in _at_rate_of(read, block.far_factors):
                reads += far, far
                cost = f", {2 * bus_time(far, line) * 1000:.1f} ms" if line.is_serial else ""
                yield f"  function {far.table:d}  {far!s:<20} its factors, before and after{cost}"
    total = f"{sum(1 / read.period for read in reads if read.period):.4g} requests a second"
    if line.is_serial:
        total += f", bus load {bus_load(reads, line):.0%} plus the devices' time to answer"
    yield total + ("" if all(read.period for read in reads) else "; poll: 0 takes all the rest")
