"""Writing a metric: the NCMD or DCMD."""

from collections.abc import Callable
from typing import Any

from kom import times
from kom.conversion import round_half_up
from kom.errors import WriteRejected
from kom.points import Point
from kom.values import NUMERIC_KINDS, Kind, Value, presented
from lines.sparkplug.addresses import parse_metric_address
from lines.sparkplug.datatypes import INTEGERS, DataType, read_value, write_value
from lines.sparkplug.host.births import Metric
from lines.sparkplug.schema import Payload

_TEXTS = {DataType.STRING, DataType.TEXT}


def command_payload(
    point: Point,
    raw: Value,
    metric: Metric | None,
    will_send: Callable[[Value], None] = lambda _: None,
    *,
    by_name: bool = False,
) -> bytes:
    """`metric` is what the birth declared, if there was one. Raises BadValue or WriteRejected."""
    config = point.station.line.config
    name, stated = parse_metric_address(point.config.address)
    if metric is None:
        if stated is None:
            raise WriteRejected("no birth has given its type: write the address as ST=type;SA=name")
        if config.item_separator in name:
            raise WriteRejected("no birth has declared this template member")
        metric = Metric(name, name, stated, None)
    elif (
        metric.parent and metric.parent.members and metric.name in metric.parent.members.parameters
    ):
        raise WriteRejected("a template's parameter cannot be written")
    elif stated not in (None, metric.datatype) and not {stated, metric.datatype} <= _TEXTS:
        raise WriteRejected(f"ST= differs from the birth, which says {metric.datatype.label}")
    if metric.datatype in INTEGERS and point.conversion.scaled and isinstance(raw, float):
        raw = round_half_up(raw)
    elif metric.datatype in _TEXTS and point.config.type.kind is Kind.TIME:
        raw = presented(Kind.TIME, raw)
    payload = Payload(timestamp=times.now())
    wire = _add(payload, metric, by_name=by_name or config.commands_by_name)
    write_value(wire, metric.datatype, raw, metric.field)
    may_be_rounded = metric.datatype in INTEGERS or metric.datatype is DataType.FLOAT
    if may_be_rounded and point.config.type.kind in NUMERIC_KINDS:
        will_send(read_value(metric.datatype, wire))
    return bytes(payload.SerializeToString())


def _add(payload: Any, metric: Metric, *, by_name: bool) -> Any:
    container = payload
    if metric.parent is not None:
        container = _add(payload, metric.parent, by_name=by_name).template_value
        container.template_ref, container.is_definition = metric.parent.template, False
    # The standard would leave the datatype out, but Tahu's JavaScript nodes then read null.
    wire = container.metrics.add(datatype=metric.datatype, timestamp=payload.timestamp)
    if metric.alias is None or by_name:
        wire.name = metric.name
    else:
        wire.alias = metric.alias  # [payloads-alias-data-cmd-requirement]
    return wire


class Echo:
    """For programs that import it. KOM has no use for it: the core reads outputs back."""

    def __init__(self, metric: Metric, point: Point) -> None:
        point.expect_report()

    def arrived(self) -> None:
        """Nothing is left to do, since a point's next reading ends the wait by itself."""
