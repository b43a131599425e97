"""Mistakes in a Sparkplug station."""

from collections.abc import Iterator

from kom.config.fields import Finding
from kom.config.site import StationDefinition
from lines.mqtt.client import filter_matches
from lines.mqtt.settings import MqttLineConfig, Role
from lines.sparkplug.topics import NAMESPACE, Follows, is_expression, parse_station_address


def check_station(line: MqttLineConfig, station: StationDefinition) -> Iterator[Finding]:
    written = station.config.address
    if written is None:
        yield Finding(
            "a Sparkplug station needs an address, such as group/node or group/node/device"
        )
        return
    address = parse_station_address(written, nonstandard=line.nonstandard_topic)
    is_state = address.follows is Follows.HOST_STATE
    is_placed = address.source is not None or (address.short and line.nonstandard_topic)
    if not (is_state or is_placed or is_expression(written)):
        yield Finding(
            f"this is not group/node, group/node/device or a whole topic under {NAMESPACE}",
            "address",
            hint="for a group of several levels, set  nonstandard_topic: true",
        )
    if address.source and "#" in written:
        yield Finding("a Sparkplug id holds no #", "address")
    elif address.source and address.follows is Follows.SOURCES:
        node = address.source.of_node
        needed = (node.topic("BIRTH"), node.topic("DEATH"), address.source.topic("DATA"))
        if not all(
            any(filter_matches(each, topic) for each in line.topic_filter) for topic in needed
        ):
            message = "no topic_filter covers all the messages of this station's node"
            yield Finding(message, "address", f'use  "{NAMESPACE}/{node.group}/#"', is_note=True)
    if station.config.station_will_topic is not None:
        yield Finding("a Sparkplug station follows death certificates", "station_will_topic")
    for name, point in station.points.items():
        if point.role is Role.ACK_ID:
            yield Finding("Sparkplug messages cannot wait for ACK_ID", "address", point=name)
        elif point.role is Role.METRIC and is_state:
            hint = "a node's address is group/node"
            yield Finding(
                "a host's STATE has no metrics: use JA=online", "address", hint, point=name
            )
        elif point.role is Role.JSON_FIELD and address.short is not None:
            yield Finding("a Sparkplug metric's address is SA=name", "address", point=name)
