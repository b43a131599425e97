"""FP's CloudConn database as our settings, in the raw form that the YAML reader gives."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from pydantic import TypeAdapter, ValidationError

from kom.config.fields import all_findings
from kom.errors import KomError
from kom.values import quoted
from lines.juconn.documents import value_of
from lines.juconn.settings import JuconnConfig
from lines.mqtt.broker_settings import NO_HSM, Host, to_host

_SETTINGS = {
    "username": "user_name",
    "password": "password",
    "gateway_id": "gateway_id",
    "customer_id": "customer_id",
    "qos": "qos",
    "cloudconnstart": "start",
    "cloudconndataformat": "data_format",
    "mqttkeepalive": "keep_alive",
    "virtual_devices": "virtual_devices",
}
_TLS_TAGS = {
    f"tls_{name}"
    for name in ("client_authmode", "client_key", "client_cert", "server_authmode", "server_cert")
}
_SENSOR_KEYS = {"_": "path", "lng": "lng", "hysteresis": "hysteresis"} | {
    f"meta_{key}": key
    for key in (
        *("type", "unit", "setpoint", "virtual", "virtual_device"),
        *("receive_signal", "signal_frequency", "custom_fields"),
    )
}
_SECTION_TAG = re.compile("(realtime|rtsendtime|updaterate)([0-9]{1,9})")
_SCHEMES = {"tcp": False, "mqtt": False, "ssl": True, "tls": True, "mqtts": True, "mqtt+ssl": True}
_CLIENT_TYPE = "FPIL_Tixi_MQTT_1"


class BadDatabase(KomError):
    pass


class Url(NamedTuple):
    host: Host
    is_tls: bool | None
    """None if it names no scheme."""


class Database(NamedTuple):
    settings: dict[str, Any]
    unknown: list[str]
    """Entries that mean nothing to KOM."""


def parse_url(text: str) -> Url:
    scheme, _, rest = text.strip().rstrip("/").rpartition("://")
    try:
        if scheme and scheme.lower() not in _SCHEMES:
            raise ValueError
        return Url(to_host(rest), _SCHEMES.get(scheme.lower()))
    except ValueError:  # not quoted: a URL may hold a password
        raise BadDatabase(
            "the broker's URL is not like tcp://host:1883 or ssl://host:8883"
        ) from None


def read_database(database: Element) -> Database:
    settings: dict[str, Any] = {}
    unknown: list[str] = []
    seen = set()
    sections: dict[int, dict[str, Any]] = {}
    for entry in database:
        tag, value = entry.tag.lower(), entry.get("_", (entry.text or "").strip())
        if tag in seen:
            raise BadDatabase(f"{quoted(entry.tag)} comes twice")
        seen.add(tag)
        if tag in _SETTINGS:
            settings |= {_SETTINGS[tag]: value} if value else {}
        elif parts := _SECTION_TAG.fullmatch(tag):
            kind, digits = parts.groups()
            section = sections.setdefault(int(digits), {})
            if kind == "realtime":
                section["sensors"] = _sensors(entry, unknown)
            else:
                section["send_time" if kind == "rtsendtime" else "update_rate"] = value
        elif tag == "cloudconntype":
            if value != _CLIENT_TYPE:
                raise BadDatabase(f"the CloudConnType {quoted(value)} is not {_CLIENT_TYPE}")
        elif tag not in {"cloudbaseurl", *_TLS_TAGS}:
            unknown.append(entry.tag)
    tls = _tls(database)
    if text := value_of(database, "CloudBaseUrl"):
        (host, port), is_tls = parse_url(text)
        address = f"[{host}]" if ":" in host else host
        link = {"host": f"{address}:{port}" if port else address}
        is_tls = port == 8883 if is_tls is None else is_tls
        settings = link | {"tls": (tls or "true") if is_tls else "false"} | settings
    elif tls:
        settings["tls"] = tls
    filled = sorted((number, each) for number, each in sections.items() if "sensors" in each)
    if filled:
        settings["realtime"] = [
            ({} if number == place else {"number": str(number)}) | each
            for place, (number, each) in enumerate(filled, 1)
        ]
    return Database(settings, unknown)


def _sensors(section: Element, unknown: list[str]) -> dict[str, dict[str, str]]:
    sensors: dict[str, dict[str, str]] = {}
    for entry in section:
        if entry.tag in sensors:
            raise BadDatabase(f"the sensor {quoted(entry.tag)} comes twice in {section.tag}")
        given = {key.lower(): text for key, text in entry.items()}
        if "lat" in given and "lng" not in given:  # the manual names the second value both ways
            given["_"], given["lng"] = given.pop("lat"), given.get("_", "")
        unknown += [f"{entry.tag}/{key}" for key in given if key not in _SENSOR_KEYS]
        sensors[entry.tag] = {
            ours: given[key] for key, ours in _SENSOR_KEYS.items() if given.get(key)
        }
    return sensors


def _tls(database: Element) -> dict[str, str]:
    def entry(name: str) -> str:
        return value_of(database, f"TLS_{name}") or ""

    def file(name: str) -> str:
        if not entry(name):
            raise BadDatabase(f"its TLS mode is file, but TLS_{name} is missing")
        return entry(name)

    client, server = (entry(f"{side}_authmode").lower() for side in ("Client", "Server"))
    if "hsm" in (client, server):
        raise BadDatabase(NO_HSM)
    if client not in ("", "none", "file") or server not in ("", "none", "file", "cabundle"):
        raise BadDatabase("a TLS authmode is none of file, cabundle and none")
    tls = {"verify": "false"} if server == "none" else {}
    if server == "file":
        tls["ca_file"] = file("Server_cert")
    if client == "file":
        tls |= {"cert_file": file("Client_cert"), "key_file": file("Client_key")}
    return tls


def with_settings(base: JuconnConfig | None, raw: Mapping[str, Any]) -> JuconnConfig:
    """`raw` on top of `base`, checked as `kom check` would. It must name no file."""
    required = {"protocol": "juconn", "host": "unused", "serial_number": "0" * 8}
    try:
        config = TypeAdapter(JuconnConfig).validate_python(required | dict(raw))
    except ValidationError as failure:
        error = failure.errors()[0]
        place = ".".join(step for step in error["loc"] if isinstance(step, str))
        raise BadDatabase(f"{place}: {error.get('ctx', {}).get('error', error['msg'])}") from None
    if base is not None:
        config = replace(base, **{key: getattr(config, key) for key in raw})
    for finding in all_findings(config):
        if not finding.is_note:
            raise BadDatabase(finding.message)
    return config
