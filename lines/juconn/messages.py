"""The payloads that the gateway sends, in the configured format. No I/O."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import orjson

from lines.juconn.documents import DECLARATION, leaf, node, to_json, to_tixml
from lines.juconn.sensors import Controller, Ids, Sensor
from lines.juconn.settings import JuconnConfig

INVALID, VALID, STATELESS = 0, 1, 2


class Reading(NamedTuple):
    controller: str
    sensor: str
    value: Any
    state: int
    longitude: Any = None

    def withdrawn(self) -> "Reading":
        """Without a value. A position has no invalid state: it is just empty."""
        if self.longitude is None:
            return self._replace(value="", state=INVALID)
        return self._replace(value="", state=STATELESS, longitude="")


def rollout(config: JuconnConfig, request_id: str) -> bytes:
    fields = {
        "request_id": request_id,
        "prod_name": config.product_name,
        "serial_number": config.serial_number,
    }
    return orjson.dumps(fields) if _is_json(config) else _tixml(config, _leaves(fields))


def init(config: JuconnConfig, request_id: str, units: Mapping[str, str | None]) -> bytes:
    """`units` has the points' own, by name."""
    model: dict[str, dict[str, dict[str, Any]]] = {}
    for section in config.realtime:
        for name, sensor in section.sensors.items():
            controller, sensor_id = sensor.ids
            metadata = _metadata(name, sensor, units.get(sensor.source))
            model.setdefault(controller, {}).setdefault(sensor_id, metadata)
    head = {"request_id": request_id, "virtual_devices": str(int(config.virtual_devices))}
    extras = {name: (config.controllers or {}).get(name, Controller()) for name in model}
    if _is_json(config):
        controllers = [
            {"name": extras[name].name or name, "external_controller_id": name}
            | _given(custom_fields=extras[name].custom_fields, timeout=extras[name].timeout)
            | {"sensors": [{"external_sensor_id": key} | each for key, each in sensors.items()]}
            for name, sensors in model.items()
        ]
        details = _given(gateway_details=config.gateway_details)
        return orjson.dumps(head | details | {"controllers": controllers})
    elements = _leaves(head)
    if config.gateway_details is not None:
        elements.append(node("gateway_details"))
        elements[-1].text = config.gateway_details
    described = {
        name: _given(name=own.name, custom_fields=own.custom_fields, timeout=own.timeout)
        | {"sensors": model[name]}
        for name, own in extras.items()
    }
    return _tixml(config, elements + _leaves({"controllers": described}))


def _metadata(name: str, sensor: Sensor, own_unit: str | None) -> dict[str, Any]:
    return _given(
        name=name,
        type=sensor.type,
        unit=own_unit if sensor.unit is None else sensor.unit,
        set_point=sensor.setpoint,
        virtual=sensor.virtual,
        virtual_device=sensor.virtual_device,
        receive_signal=sensor.receive_signal,
        signal_frequency=sensor.signal_frequency,
        custom_fields=sensor.custom_fields,
    )


def data(config: JuconnConfig, message_id: int, stamp: int, readings: Sequence[Reading]) -> bytes:
    by_controller: dict[str, dict[Ids, Reading]] = {}
    for each in readings:
        by_controller.setdefault(each.controller, {})[each.controller, each.sensor] = each
    head = {"message_id": message_id, "timestamp": stamp // 1000}
    if _is_json(config):
        controllers = [
            {"external_controller_id": name, "sensors": list(map(_as_json, own.values()))}
            for name, own in by_controller.items()
        ]
        return orjson.dumps(head | {"controllers": controllers})
    branches = (
        node(name, node("sensors", *map(_as_element, own.values())))
        for name, own in by_controller.items()
    )
    return _tixml(config, [*_leaves(head), node("controllers", *branches)])


def _as_json(each: Reading) -> dict[str, Any]:
    value = each.value if each.longitude is None else {"lat": each.value, "lng": each.longitude}
    return {"external_sensor_id": each.sensor, "value": value, "sensor_state": each.state}


def _as_element(each: Reading) -> Element:
    return leaf(each.sensor, each.value, **_given(lng=each.longitude), state=each.state)


def result(
    config: JuconnConfig, kind: str, error_code: int, request_id: str, answers: Sequence[Element]
) -> bytes:
    """`kind` is the request's topic: config, cmd or state."""
    head: dict[str, Any] = {"error_code": error_code, "response_id": request_id}
    head |= {"serial_number": config.serial_number} if kind == "state" else {}
    key = {"config": "config_result_xml", "cmd": "cmd_result", "state": "gateway_states"}[kind]
    if _is_json(config):
        return orjson.dumps(head | {key: (to_tixml if kind == "config" else to_json)(answers)})
    return _tixml(config, [*_leaves(head), node(key, *answers)])


def _is_json(config: JuconnConfig) -> bool:
    return config.data_format == "json"


def _given(**fields: Any) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}


def _leaves(fields: Mapping[str, Any]) -> list[Element]:
    return [
        node(key, *_leaves(value)) if isinstance(value, dict) else leaf(key, value)
        for key, value in fields.items()
    ]


def _tixml(config: JuconnConfig, elements: Iterable[Element]) -> bytes:
    text = DECLARATION + to_tixml(elements)
    return (f"{{{text}}}" if config.tixml_braces else text).encode("ascii")
