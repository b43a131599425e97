"""Mistakes in an MQTT line that show only when its stations and points are seen together."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from kom.blind_spots import blind_spot_note
from kom.config.fields import Finding
from kom.config.site import LineDefinition, StationDefinition
from lines.mqtt.client import filter_matches
from lines.mqtt.expressions import compile_expression, is_literal
from lines.mqtt.format_registry import load_format, prefix_of
from lines.mqtt.routing import EVERY_TOPIC
from lines.mqtt.settings import MqttLineConfig, Role, format_of_address, inherited

_RECEIVING = {Role.IN_TOPIC, Role.IN_DATA, Role.IN_ID, Role.ACK_ID, Role.JSON_FIELD}
_MQTT_WILDCARD = re.compile(r"(^|/)\+(/|$)|/#$")


def check_line(line: LineDefinition) -> Iterator[Finding]:
    owners: dict[str, str] = {}
    for name, station in line.stations.items():
        findings = list(_check_points(line.config, station))
        payload_format = load_format(inherited(station.config, line.config, "payload_type"))
        findings += payload_format.check_station(line.config, station)
        if station.config.discover and not payload_format.discovers:
            findings.append(Finding("discover needs JSON or Sparkplug payloads", "discover"))
        if (address := station.config.address) is not None:
            if not payload_format.has_own_topics or _MQTT_WILDCARD.search(address):
                findings += _check_address(line.config, address)
            if owners.setdefault(address, name) != name:
                message = f"station {owners[address]} has the same address and gets every message"
                findings.append(Finding(message, "address"))
        yield from (replace(finding, station=name) for finding in findings)
    if line.config.discover and not load_format(line.config.payload_type).discovers:
        yield Finding("discover needs  payload_type: json  or  sparkplug", "discover")
    yield from blind_spot_note(
        [name for name, station in line.stations.items() if _is_unwatched(line.config, station)],
        "give each station a timeout or a station_will_topic, or its points stale_after",
    )
    if EVERY_TOPIC in owners and len(owners) > 1:
        yield Finding(
            "the address # takes every message, so the other stations get none",
            "address",
            hint="use .* for the messages that no other station takes",
            station=owners[EVERY_TOPIC],
            is_note=True,
        )


def _is_unwatched(line: MqttLineConfig, station: StationDefinition) -> bool:
    config = station.config
    # A setting that has a mistake is unset. It counts as given, and must not end the other checks.
    if any(getattr(config, key, True) for key in ("timeout", "station_will_topic")):
        return False
    if load_format(inherited(config, line, "payload_type")).has_own_topics:
        return False
    values = (each for each in station.points.values() if each.is_received)
    return any(not each.stale_after and each.role is not Role.ACK_ID for each in values)


def _check_address(line: MqttLineConfig, address: str) -> Iterator[Finding]:
    if _MQTT_WILDCARD.search(address):
        expression = re.sub(r"(?<![^/])\+(?![^/])", "[^/]+", re.sub(r"/#$", "/.*", address))
        yield Finding(
            "a station's address is a topic or a regular expression: + and # are no wildcards here",
            "address",
            hint=f'write  address: "{expression}"',
            is_note=True,
        )
    elif not is_literal(address):
        if compile_expression(address) is None:
            message = "the address is no valid regular expression, so it is taken as an exact topic"
            yield Finding(message, "address", is_note=True)
    elif address != EVERY_TOPIC and not any(
        filter_matches(topic_filter, address) for topic_filter in line.topic_filter
    ):
        yield Finding("no topic_filter of the line covers this address", "address", is_note=True)


def _check_points(line: MqttLineConfig, station: StationDefinition) -> Iterator[Finding]:
    roles = {name: point.role for name, point in station.points.items()}
    counts = Counter(roles.values())
    payload_type = inherited(station.config, line, "payload_type")
    payload_format = load_format(payload_type)
    readable = (*payload_format.address_prefixes, *payload_format.borrowed_prefixes)
    receives = not _RECEIVING.isdisjoint(counts) or (
        Role.METRIC in counts and not payload_format.has_own_topics
    )
    if station.config.address is None and receives:
        yield Finding("the station needs an address: the topic that its points are read from")
    for name, point in station.points.items():
        role = roles[name]
        owner = format_of_address(point.address)
        if owner is not None and prefix_of(point.address) not in readable:
            yield _needs_format(owner, name)
        if role in (Role.ACK_ID, Role.OUT_TOPIC) and counts[role] > 1:
            yield Finding(f"a station can have only one {role} point", "address", point=name)
        if not station.complete:
            continue
        if role is Role.ACK_ID and not counts[Role.IN_ID]:
            yield Finding("ACK_ID needs an IN_ID point to copy from", "address", point=name)
        elif point.publishes and point.topic is None and not counts[Role.OUT_TOPIC]:
            hint = "give it a topic, or give the station a TxtO point with the address OUT_TOPIC"
            yield Finding("the output has no topic to publish to", hint=hint, point=name)
        elif (
            point.type.is_output and not point.publishes and role in (Role.JSON_FIELD, Role.IN_DATA)
        ):
            message = "the output has no topic, so it can be read but not written"
            yield Finding(message, point=name, is_note=True)


def _needs_format(payload_type: str, point: str) -> Finding:
    needed = load_format(payload_type)
    address = f"{needed.address_article} {needed.address_prefixes[0]} address"
    hint = f"add  payload_type: {payload_type}  to the line or the station"
    return Finding(f"{address} needs {needed.label} payloads", "address", hint, point=point)
