"""Applying the metrics of a message to their points."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from kom.errors import BadValue
from kom.points import Point
from kom.times import LATEST
from lines.sparkplug.datatypes import read_value
from lines.sparkplug.host.births import Members, Metric

GOOD = 192
_QUALITIES = {0: "bad", 500: "stale"}


class Reading(NamedTuple):
    raw: Any
    stamp: int
    fault: str | None


class Sample(NamedTuple):
    """What a template's members inherit from it, and a message's metrics from the message."""

    stamp: int
    is_historical: bool = False
    is_transient: bool = False
    fault: str | None = None
    kept: dict[Point, Reading] | None = None
    """For a replay, which is history: where each point's last reading is put aside."""


def apply_plain(members: Members, metrics: Iterable[Any], stamp: int) -> list[Any]:
    """`apply` for metrics that have no flag and no property: the hot path."""
    by_name, by_alias = members.by_name, members.by_alias
    unknown = []
    for wire in metrics:
        name = wire.name
        metric = by_name.get(name) if name else by_alias.get(wire.alias or -1)
        if metric is not None and metric.points is not None:
            carried = metric.get(wire)
            if (carried or wire.HasField(metric.field)) and type(carried) is not bytes:
                value = metric.last = metric.read(carried)
                own = wire.timestamp
                for point in metric.points:
                    point.update(value, own if 0 < own <= LATEST else stamp)
                continue
        unknown += apply(members, (wire,), Sample(stamp))
    return unknown


def apply(members: Members, metrics: Iterable[Any], outer: Sample) -> list[Any]:
    """In the order given. Returns the metrics that the birth did not declare."""
    unknown = []
    for wire in metrics:
        metric = members.find(wire)
        if metric is None:
            if not wire.template_value.is_definition:
                unknown.append(wire)
            continue
        sample = Sample(
            valid_stamp(wire.timestamp, outer.stamp),
            wire.is_historical or outer.is_historical,
            wire.is_transient or outer.is_transient,
            outer.fault or _fault(wire),
            outer.kept,
        )
        if metric.members is None:
            _take(metric, wire, sample)
        elif sample.fault is not None and not wire.template_value.metrics:
            for leaf in metric.members.leaves():
                _take(leaf, wire, sample)
        else:
            unknown += apply(metric.members, wire.template_value.metrics, sample)
            for parameter in wire.template_value.parameters:
                if known := metric.members.parameters.get(parameter.name):
                    _take(known, parameter, sample)
    return unknown


def valid_stamp(stamp: int, otherwise: int) -> int:
    return stamp if 0 < stamp <= LATEST else otherwise


def _fault(wire: Any) -> str | None:
    for key, value in zip(wire.properties.keys, wire.properties.values, strict=False):
        if key == "Quality" and not value.is_null:
            code = value.int_value or value.long_value
            if code != GOOD:
                return f"the device reports the quality {_QUALITIES.get(code, code)}"
    return "the value is null" if wire.is_null else None


def _take(metric: Metric, carrier: Any, sample: Sample) -> None:
    value, fault = None, sample.fault
    if fault is None:
        try:
            value = read_value(metric.datatype, carrier)
        except BadValue as error:
            fault = str(error)
    if not sample.is_historical:
        metric.last = value if metric.field is not None else None
    for binding in metric.bindings:
        point, raw, reason = binding.point, None, fault
        if reason is None:
            try:
                raw = binding.pick(value)
            except BadValue as error:
                reason = str(error)
        if sample.kept is not None and not (sample.is_historical or sample.is_transient):
            sample.kept[point] = Reading(raw, sample.stamp, reason)
        elif sample.kept is not None and not sample.is_historical:
            sample.kept.pop(point, None)
        if sample.is_historical or sample.kept is not None:
            if not sample.is_transient:
                point.update_past(raw, sample.stamp, reason)
            continue
        table = point.station.line.table
        was_transient = table.is_transient
        table.is_transient |= sample.is_transient
        try:
            if reason is None:
                point.update(raw, sample.stamp)
            else:
                point.invalidate(reason, sample.stamp)
        finally:
            table.is_transient = was_transient
