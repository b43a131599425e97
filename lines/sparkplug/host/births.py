"""What a birth certificate declares: the tree of a node's or device's metrics."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from operator import attrgetter
from sys import intern
from typing import Any, Protocol

from kom.errors import BadValue
from kom.points import Point
from kom.values import quoted
from lines.sparkplug.datatypes import SIMPLE_TYPES, DataType, datatype_of, reader_for
from lines.sparkplug.host.picking import Binding

DEEPEST_TEMPLATE = 16
LONGEST_NAME = 1024
LAYOUT_PRICE = 128
"""Learning a layout costs as much as many messages, so it has to be earned."""
_UNIT_PROPERTIES = ("engunit", "unit", "units", "engineeringunits")
_USUAL_FIELDS = {
    **dict.fromkeys(SIMPLE_TYPES, "int_value"),
    **dict.fromkeys((DataType.INT64, DataType.UINT64, DataType.DATE_TIME), "long_value"),
    **dict.fromkeys((DataType.STRING, DataType.TEXT), "string_value"),
    DataType.FLOAT: "float_value",
    DataType.DOUBLE: "double_value",
    DataType.BOOLEAN: "boolean_value",
}
_getter = lru_cache(maxsize=None)(attrgetter)


class KnownLayout(Protocol):
    """Reads the data messages of one shape."""

    def read(self, data: bytes) -> list[Any] | None: ...

    def apply(self, data: bytes, values: list[Any], arrival: int) -> None: ...


class Members:
    """The metrics of a node, a device or a template instance."""

    __slots__ = ("by_alias", "by_name", "credit", "layouts", "parameters")

    def __init__(self) -> None:
        self.by_name: dict[str, Metric] = {}
        self.by_alias: dict[int, Metric] = {}
        self.parameters: dict[str, Metric] = {}
        self.layouts: dict[int, KnownLayout] = {}
        """By the length of the message. To be cleared when a metric's `points` change."""
        self.credit = LAYOUT_PRICE

    def find(self, wire: Any) -> "Metric | None":
        if wire.name:
            return self.by_name.get(wire.name)
        return self.by_alias.get(wire.alias) if wire.HasField("alias") else None

    def leaves(self) -> Iterator["Metric"]:
        for metric in (*self.by_name.values(), *self.parameters.values()):
            yield from metric.members.leaves() if metric.members else (metric,)


class Metric:
    __slots__ = (
        "alias",
        "bindings",
        "datatype",
        "field",
        "get",
        "last",
        "members",
        "name",
        "parent",
        "path",
        "points",
        "read",
        "template",
        "unit",
    )

    def __init__(self, name: str, path: str, datatype: DataType, parent: "Metric | None") -> None:
        self.name, self.path = intern(name), intern(path)
        """`path` is what follows SA=: the names from the top, joined by the item separator."""
        self.datatype = datatype
        self.parent = parent
        self.alias: int | None = None
        self.unit: str | None = None
        self.members: Members | None = None
        self.template: str | None = None
        self.field: str | None = None
        """Where a simple type's value comes."""
        self.get: Callable[[Any], Any]
        self.read: Callable[[Any], Any]
        self.last: Any = None
        self.bindings: tuple[Binding, ...] = ()
        self.points: tuple[Point, ...] | None = None
        """The bound points, while every one of them takes the value just as it is read."""


class BirthReader:
    """Raises BadValue past a limit."""

    def __init__(self, separator: str, room: int, defaults: dict[str, list[Any]]) -> None:
        """`defaults` holds the parameters of the node's template definitions, and gains more."""
        self._separator = separator
        self._room = room
        self._defaults = defaults
        self.count = 0

    def read(self, metrics: Iterable[Any]) -> Members:
        for wire in metrics:
            if wire.template_value.is_definition:
                self._count(1 + len(wire.template_value.parameters))
                self._defaults[wire.name] = list(map(_detached, wire.template_value.parameters))
        return self._members(metrics, None, depth=0)

    def _members(self, metrics: Iterable[Any], parent: Metric | None, depth: int) -> Members:
        if depth > DEEPEST_TEMPLATE:
            raise BadValue(f"templates are nested more than {DEEPEST_TEMPLATE} deep")
        members = Members()
        for wire in metrics:
            # A metric may repeat with several samples, and only its first need have a name.
            if not wire.name or wire.name in members.by_name or wire.template_value.is_definition:
                continue
            metric = self._metric(wire.name, wire.datatype, wire, parent)
            members.by_name[metric.name] = metric
            if wire.HasField("alias"):
                if wire.alias in members.by_alias:  # its data could feed the wrong point
                    raise BadValue(f"two metrics have the alias {wire.alias}")
                metric.alias, members.by_alias[wire.alias] = wire.alias, metric
            metric.unit = _unit(wire.properties)
            if metric.datatype is DataType.TEMPLATE:
                self._fill_template(metric, wire.template_value, depth)
        return members

    def _fill_template(self, metric: Metric, template: Any, depth: int) -> None:
        metric.template = template.template_ref
        metric.members = self._members(template.metrics, metric, depth + 1)
        # [payloads-template-instance-parameters]: what is left out takes the default.
        given = {parameter.name: parameter for parameter in template.parameters}
        for default in self._defaults.get(template.template_ref, ()):
            if default.name not in given:
                given[default.name] = template.parameters.add()
                given[default.name].CopyFrom(default)
        for name, wire in given.items():
            if name and name not in metric.members.by_name:
                metric.members.parameters[name] = self._metric(name, wire.type, wire, metric)

    def _metric(self, name: str | bytes, number: int, wire: Any, parent: Metric | None) -> Metric:
        self._count(1)
        if not isinstance(name, str):
            raise BadValue(f"the metric name {quoted(name)} is not valid UTF-8")
        path = name if parent is None else parent.path + self._separator + name
        if len(path) > LONGEST_NAME:
            raise BadValue(f"the name {quoted(path)} is longer than {LONGEST_NAME} characters")
        metric = Metric(name, path, datatype_of(number, wire), parent)
        if usual := _USUAL_FIELDS.get(metric.datatype):
            with suppress(BadValue):  # such a value is refused when it is applied
                field = intern(wire.WhichOneof("value") or usual)
                metric.read = reader_for(metric.datatype, field)
                metric.field, metric.get = field, _getter(field)
        return metric

    def _count(self, more: int) -> None:
        self.count += more
        if self.count > self._room:
            raise BadValue("the line has more metrics than max_metrics")


def _detached(message: Any) -> Any:
    """A copy that does not keep its whole payload in memory."""
    return type(message).FromString(message.SerializeToString())


def _unit(properties: Any) -> str | None:
    for key, value in zip(properties.keys, properties.values, strict=False):
        if key.lower() in _UNIT_PROPERTIES and isinstance(value.string_value, str):
            return intern(value.string_value[:40]) or None
    return None
