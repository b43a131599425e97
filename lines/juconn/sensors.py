"""Sensors: their settings, and the names under which the portal knows them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any

from pydantic import PlainValidator

from kom.config.fields import (
    Count,
    Finding,
    Flag,
    Integer,
    Number,
    PositiveDuration,
    Settings,
    Text,
    checked_by,
    json_types,
    one_of,
    scalar,
    setting,
    settings,
    within,
)
from kom.values import parse_number, quoted, to_interval
from lines.juconn.documents import xml_name

MOST_SECTIONS = 5
HYSTERESIS, ON_REQUEST = "hysteresis", "on_request"
_PRESSURE = ("Pa", "bar", "psi", "atm")
UNITS: dict[str, tuple[str, ...]] = {
    "temperature": ("°C", "°F", "°K", "K"),
    "humidity": ("%",),
    "air pressure": _PRESSURE,
    "water pressure": _PRESSURE,
    "light": ("lm", "lx"),
    "switch": (),
    "gas content": ("%",),
    "volume": ("l", "cm^3"),
    "speed": ("km/h", "m/sec", "miles/h"),
    "gps": (),
    "power": ("W", "mW"),
    "current": ("A", "mA"),
    "voltage": ("V", "mV"),
    "custom": (),
}

Ids = tuple[str, str]
"""Of the controller and of the sensor in it."""


def steps_of(path: str) -> list[str]:
    return [step for step in path.split("/") if step]


def _check_point_name(name: str) -> None:
    if not re.fullmatch(r"[^.*?]+\.[^.*?]+\.[^*?]+", name):
        raise ValueError(f"{quoted(name)} is not a full name such as bus.meter1.voltage")


def _check_path(path: str) -> None:
    if not path.startswith("/") or not steps_of(path):
        raise ValueError(f"{quoted(path)} is not a path such as /Process/bus/meter1/voltage")


def _check_source(source: str) -> None:
    (_check_path if source.startswith("/") else _check_point_name)(source)


def _check_device_name(name: str) -> None:
    if not re.fullmatch(r"\S+", name):
        raise ValueError("the name of a virtual device cannot be empty or hold spaces")


def _to_send_time(raw: object) -> float | str:
    word = re.sub("[ -]", "_", scalar(raw).lower())
    if word in (HYSTERESIS, ON_REQUEST):
        return word
    if parse_number(scalar(raw)) == -1:
        return HYSTERESIS
    if not 0.01 <= (seconds := to_interval(scalar(raw))) <= 2**30:
        raise ValueError(f"use a duration up to 2^30 s, {HYSTERESIS} (or -1), or {ON_REQUEST}")
    return seconds


def _to_custom_fields(raw: object) -> dict[str, str] | str:
    return (
        {key: scalar(item) for key, item in raw.items()} if isinstance(raw, dict) else scalar(raw)
    )


CustomFields = Annotated[Any, PlainValidator(_to_custom_fields), json_types("object")]


@settings
class Sensor(Settings):
    point: Annotated[Text, checked_by(_check_point_name)] | None = setting(
        "The full name of the point that gives the value.", default=None
    )
    path: Annotated[Text, checked_by(_check_path)] | None = setting(
        "The FP path that gives the names, and without `point` the value too.", default=None
    )
    lng: Annotated[Text, checked_by(_check_source)] | None = setting(
        "For gps: the point or path of the longitude.", default=None
    )
    type: Annotated[str, one_of(tuple(UNITS))] = setting("The kind of sensor.", default="custom")
    unit: Text | None = setting("Default: the point's.", default=None)
    hysteresis: Annotated[Number, within(0)] = setting("The least change to send.", default=0.0)
    setpoint: Text | None = setting("For the portal.", default=None)
    virtual: Flag | None = setting("For the portal.", default=None)
    virtual_device: Annotated[Text, checked_by(_check_device_name)] | None = setting(
        "Groups sensors in the portal.", default=None
    )
    receive_signal: Text | None = setting("REGULAR or IRREGULAR.", default=None)
    signal_frequency: Count | None = setting("Seconds between regular values.", default=None)
    custom_fields: CustomFields = setting("For the portal.", default=None)

    @property
    def source(self) -> str:
        return self.point or self.path or ""

    @property
    def ids(self) -> Ids:
        steps = steps_of(self.path) if self.path else ["Process", *self.source.split(".", 2)]
        return xml_name("_".join(steps[:-1]) or "Get"), xml_name(steps[-1])

    def problems(self) -> Iterator[Finding]:
        if not self.source:
            yield Finding("a sensor needs a point or a path")
        if (self.type == "gps") != (self.lng is not None):
            yield Finding("type gps and lng go together: the point is then the latitude")
        if self.unit and UNITS[self.type] and self.unit not in UNITS[self.type]:
            known = ", ".join(UNITS[self.type])
            yield Finding(f"the portal knows {self.type} in {known} only", is_note=True)
        if self.receive_signal not in (None, "REGULAR", "IRREGULAR"):
            yield Finding("the portal expects receive_signal REGULAR or IRREGULAR", is_note=True)


@settings
class Section(Settings):
    number: Annotated[Integer, within(1, MOST_SECTIONS)] | None = setting(
        "The N of RealtimeN. Default: its place in the list.", default=None
    )
    send_time: Annotated[float | str, PlainValidator(_to_send_time), json_types("number")] = (
        setting("A cycle; or hysteresis (-1); or on_request.", default=3.0)
    )
    update_rate: Annotated[PositiveDuration, within(0.01, 3600)] = setting(
        "With hysteresis: how often values are compared.", default=1.0
    )
    sensors: dict[str, Sensor] = setting("By the name that the portal shows.")


@settings
class Controller(Settings):
    name: Text | None = setting("For the portal. Default: its id.", default=None)
    timeout: Count | None = setting("For the portal, in seconds.", default=None)
    custom_fields: CustomFields = setting("For the portal.", default=None)


def numbered(sections: Sequence[Section]) -> dict[int, Section]:
    return {section.number or place: section for place, section in enumerate(sections, 1)}


def section_findings(sections: Sequence[Section], *, virtual_devices: bool) -> Iterable[Finding]:
    if len(sections) > MOST_SECTIONS:
        yield Finding(f"there are at most {MOST_SECTIONS} realtime sections", "realtime")
    elif len(numbered(sections)) < len(sections):
        yield Finding("two realtime sections have the same number", "realtime")
    owners: dict[Ids, Sensor] = {}
    for place, section in enumerate(sections):
        if isinstance(section.send_time, float) and section.send_time < 1:
            key = f"realtime.{place}.send_time"
            yield Finding("the portal's time stamps are whole seconds", key, is_note=True)
        for name, sensor in section.sensors.items():
            problems = list(sensor.problems())
            if virtual_devices and sensor.virtual_device is None:
                problems.append(Finding("with virtual_devices, it needs a virtual_device"))
            if sensor.hysteresis and section.send_time != HYSTERESIS:
                problems.append(Finding("its hysteresis needs  send_time: -1", is_note=True))
            if sensor.source:
                first = owners.setdefault(sensor.ids, sensor)
                if (first.source, first.lng, first.type) != (
                    sensor.source,
                    sensor.lng,
                    sensor.type,
                ):
                    ids = "/".join(sensor.ids)
                    problems.append(Finding(f"another sensor is {ids} too; give one a path"))
            for each in problems:
                key = f"realtime.{place}.sensors.{name}"
                yield Finding(f"sensor {quoted(name)}: {each.message}", key, is_note=each.is_note)
