"""`kom import`: a CloudConn database as the settings of a line."""

from typing import Any
from xml.etree.ElementTree import Element

from lines.juconn.cloudconn import BadDatabase, read_database, with_settings
from lines.juconn.documents import read, value_of
from lines.juconn.sensors import steps_of
from lines.juconn.settings import CONNECTORS, NO_SERIAL_NUMBER

_INTERFACES = {"modem": "ppp0", "vpn": "tun0"}


def import_lines(
    data: bytes, serial_number: str | None = None, product_name: str | None = None
) -> tuple[dict[str, dict[str, Any]], list[str]]:
    root, lines, remarks = read(data), {}, []
    if serial_number is None:
        remarks.append("enter the gateway's serial_number, which the database does not hold")
    for connector in CONNECTORS:
        found = [
            each for each in root.iter() if each.tag.lower() == connector.lower() and len(each)
        ]
        if len(found) > 1:
            raise BadDatabase(f"it has {len(found)} databases {connector}")
        if found:
            line = {"protocol": "juconn", "serial_number": serial_number or NO_SERIAL_NUMBER}
            line |= {"product_name": product_name} if product_name else {}
            line |= {"connector": connector} if connector != CONNECTORS[0] else {}
            line |= _routing(root, connector, remarks) | _settings(found[0], remarks)
            with_settings(None, line | {"tls": "false"})
            lines["cloud" + connector.removeprefix(CONNECTORS[0])] = line
    if not lines:
        raise BadDatabase("it holds no <CloudConn> database")
    others = [each.tag for command in root.iter("SetConfig") for each in command]
    if others := [tag for tag in others if tag not in (*CONNECTORS, "OUT")]:
        remarks.append(f"left out, as they belong to FP's firmware: {', '.join(others)}")
    return lines, remarks


def _settings(database: Element, remarks: list[str]) -> dict[str, Any]:
    settings, unknown = read_database(database)
    if "host" not in settings:
        raise BadDatabase("CloudBaseUrl is missing")
    if unknown:
        remarks.append(f"left out, as KOM does not know them: {', '.join(unknown)}")
    if settings["tls"] == "false":
        del settings["tls"]
    elif not value_of(database, "TLS_Client_authmode"):
        remarks.append(
            "FP's default is a client key in its hsm; if the broker wants one, add files"
        )
    if isinstance(tls := settings.get("tls"), dict) and tls.keys() - {"verify"}:
        remarks.append("copy the TLS files from /flash_user/app/VPN to beside this file")
    if "password" in settings:
        remarks.append("this holds the broker's password; consider  password: ${A_VARIABLE}")
    unplaced = []
    for section in settings.get("realtime", ()):
        for name, sensor in section["sensors"].items():
            if longitude := _point_at(sensor.get("lng", "")):
                sensor["lng"] = longitude
            if point := _point_at(sensor.get("path", "")):
                del sensor["path"]
                section["sensors"][name] = {"point": point} | sensor
            elif not sensor.get("path", "").startswith("/Process/CloudConn"):
                unplaced.append(name)
    if unplaced:
        remarks.append(f"add a point to these sensors, and keep their path: {', '.join(unplaced)}")
    return settings


def _point_at(path: str) -> str | None:
    steps = steps_of(path)
    is_point = len(steps) == 4 and steps[0] == "Process" and not set(".*?") & set(path)
    return ".".join(steps[1:]) if is_point else None


def _routing(root: Element, connector: str, remarks: list[str]) -> dict[str, str]:
    for routes in root.iter("OUT"):
        route = value_of(routes, connector) or ""
        if interface := _INTERFACES.get(route.lower()):
            remarks.append(
                f"{connector} goes over {route}: check that {interface} is its interface"
            )
            return {"source_interface": interface}
    return {}
