"""From a layout and a station's settings to the settings of its found points."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

from kom.discovery import point_name
from kom.table import glob_matcher
from kom.values import NUMERIC_KINDS, PointType
from lines.modbus.formats import TEXTS, Format, Order
from lines.modbus.settings import ModbusPointConfig
from lines.modbus.sunspec.layout import HEADER, Layout, Model
from lines.modbus.sunspec.placing import Place, place_fields
from lines.modbus.sunspec_settings import FoundPointsConfig, SunSpecConfig

# Each type's format, and its marker for "not implemented". That of a float is NaN.
_TYPES: dict[str, tuple[Format, tuple[str, ...]]] = {
    **dict.fromkeys(("int16", "sunssf"), (Format.I16, ("0x8000",))),
    **dict.fromkeys(("uint16", "count", "enum16", "bitfield16"), (Format.U16, ("0xFFFF",))),
    **dict.fromkeys(("uint32", "enum32", "bitfield32"), (Format.U32, ("0xFFFFFFFF",))),
    **dict.fromkeys(("uint64", "bitfield64"), (Format.U64, ("0xFFFFFFFFFFFFFFFF",))),
    "int32": (Format.I32, ("0x80000000",)),
    "int64": (Format.I64, ("0x8000000000000000",)),
    "raw16": (Format.U16, ()),
    "acc16": (Format.U16, ("0",)),
    "acc32": (Format.U32, ("0",)),
    "acc64": (Format.U64, ("0",)),
    "float32": (Format.F32, ()),
    "float64": (Format.F64, ()),
    "string": (Format.STRING, ("",)),
    "ipaddr": (Format.IPV4, ("0.0.0.0",)),
    "ipv6addr": (Format.IPV6, ("::",)),
    "eui48": (Format.MAC, ("FF:FF:FF:FF:FF:FF",)),
}
_OUTPUTS = {
    PointType.AI: PointType.AO,
    PointType.CI: PointType.CO,
    PointType.TXTI: PointType.TXTO,
}


@dataclass(slots=True)
class Plan:
    points: dict[str, ModbusPointConfig] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)


def plan_points(
    layout: Layout, config: SunSpecConfig, taken: Container[str], max_registers: int, poll: float
) -> Plan:
    """`taken` holds the names of the configured points, which win."""
    plan = Plan(remarks=[layout.remark] if layout.remark else [])
    maker, is_chosen = _Maker(config, taken, max_registers, poll), glob_matcher(*config.models)
    unknown = []
    for model in layout.models:
        if not (is_chosen(model.name) or is_chosen(str(model.id))):
            continue
        if model.definition is None:
            unknown.append(str(model.id))
            continue
        places, remark = place_fields(model, model.definition)
        if remark:
            plan.remarks.append(f"model {model.id} has the length {model.length}: {remark}")
        points = maker.points_of(model, places, plan.remarks)
        if len(plan.points) + len(points) > config.max_points:
            plan.remarks.append(f"model {model.id} is left out: it would exceed max_points")
        else:
            plan.points |= points
    if unknown:
        plan.remarks.append(f"unknown models are skipped: {', '.join(dict.fromkeys(unknown))}")
    plan.remarks = [*dict.fromkeys(plan.remarks), *_idle_globs(layout, config, plan.points)]
    return plan


def _idle_globs(
    layout: Layout, config: SunSpecConfig, points: dict[str, ModbusPointConfig]
) -> Iterator[str]:
    models = [name for model in layout.models for name in (model.name, str(model.id))]
    outputs = [name for name, point in points.items() if point.type.is_output]
    matches = [glob for rule in config.points for glob in rule.match]
    for globs, names, what in (
        (config.models, models, "model"),
        (config.outputs, outputs, "writable point"),
        (matches, list(points), "found point"),
    ):
        for glob in globs:
            if not any(map(glob_matcher(glob), names)):
                yield f"no {what} matches {glob}"


class _Maker:
    def __init__(
        self, config: SunSpecConfig, taken: Container[str], max_registers: int, poll: float
    ) -> None:
        self._taken, self._max_registers, self._poll = taken, max_registers, poll
        self._is_wanted_output = glob_matcher(*config.outputs)
        self._rules: list[tuple[Callable[[str], object], dict[str, Any]]] = [
            (glob_matcher(*rule.match), _given(rule)) for rule in config.points
        ]

    def points_of(
        self, model: Model, places: list[Place], remarks: list[str]
    ) -> dict[str, ModbusPointConfig]:
        points, headers = {}, []
        # A group that has lost a member to a configured point cannot be written whole.
        torn = {each.atomic_group for each in places if each.name in self._taken} - {None}
        for place in places:
            if place.field.type not in _TYPES or place.field.size > self._max_registers:
                remarks.append(f"{place.name} is left out: it is too long, or of an unknown type")
                continue
            is_header = place.start < model.start + HEADER
            # Others depend on these, so they stay beside a configured point of their name.
            is_needed = is_header or place.field.type == "sunssf"
            name = self._free(place.name) if is_needed else place.name
            headers += [name] * is_header
            point = self._point(place, may_write=not is_needed and place.atomic_group not in torn)
            for each, config in ((name, point), *_details(place, point)):
                if each not in self._taken:
                    points[each] = self._adjusted(each, config)
        # The header vouches for the model's values, so it is read as often as any of them.
        fastest = min(self._poll if each.poll is None else each.poll for each in points.values())
        return points | {name: replace(points[name], poll=fastest) for name in headers}

    def _free(self, name: str) -> str:
        return point_name(name, self._taken.__contains__)

    def _point(self, place: Place, may_write: bool) -> ModbusPointConfig:
        source = place.field
        form, markers = _TYPES[source.type]
        if form in TEXTS:
            kind = PointType.TXTI
        else:
            is_whole = source.factor is None and not source.type.startswith("float")
            kind = PointType.CI if is_whole else PointType.AI
        is_output = may_write and source.is_writable and self._is_wanted_output(place.name)
        return ModbusPointConfig(
            type=_OUTPUTS[kind] if is_output else kind,
            address=f"holding:{place.start + (source.type == 'eui48')}",  # after a pad
            format=form,
            order=Order.ABCD,
            length=source.size if form is Format.STRING else None,
            invalid_values=markers,
            scale=float(f"1e{source.factor}") if isinstance(source.factor, int) else 1.0,
            scale_from=self._free(place.factor) if place.factor else None,
            write_group=place.atomic_group,
            unit=source.unit,
            description=source.description,
        )

    def _adjusted(self, name: str, point: ModbusPointConfig) -> ModbusPointConfig:
        """A glob catches all kinds of points, and each takes the settings that suit it."""
        changes: dict[str, Any] = {}
        for matches, given in self._rules:
            if matches(name):
                changes |= given
        unfit: set[str] = set()
        if point.type.kind not in NUMERIC_KINDS:
            unfit |= {"min", "max"}
        if not point.type.is_output:
            unfit |= {"min", "max", "readback_timeout"}
        if point.type not in (PointType.AI, PointType.AO) and not point.unit:
            unfit.add("deadband")  # it would swallow the changes of a state or a factor
        changes = {key: value for key, value in changes.items() if key not in unfit}
        return replace(point, **changes) if changes else point


def _given(rule: FoundPointsConfig) -> dict[str, Any]:
    values = {each.name: getattr(rule, each.name) for each in fields(rule)}
    return {key: value for key, value in values.items() if value is not None and key != "match"}


def _details(place: Place, whole: ModbusPointConfig) -> Iterator[tuple[str, ModbusPointConfig]]:
    """An enumeration's label and a bitfield's bits. The number shows what they cannot name."""
    source, whole = place.field, replace(whole, write_group=None)
    if source.type.startswith("enum") and source.symbols:
        labels = tuple((str(code), label) for code, label in dict(source.symbols).items())
        yield f"{place.name}.label", replace(whole, type=PointType.TXTI, map=labels, unit=None)
    elif source.type.startswith("bitfield"):
        for bit, label in source.symbols:
            if bit < 16 * source.size:
                about = f"Bit {bit} of {place.name}"
                flag = replace(whole, type=PointType.DI, bit=bit, unit=None, description=about)
                yield f"{place.name}.{label}", flag
