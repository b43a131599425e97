"""What a write to an output point publishes."""

from collections.abc import Iterable, Iterator

from kom.errors import BadValue, WriteRejected
from kom.values import Value, presented, to_text
from lines.mqtt.client import check_topic
from lines.mqtt.receiver import MqttPoint, MqttStation
from lines.mqtt.settings import MqttLineConfig, Role, inherited
from lines.mqtt.template import payload_template


def check_written_topic(topic: Value) -> None:
    try:
        check_topic(str(topic))
    except ValueError as error:
        raise BadValue(str(error)) from None


def topic_for(point: MqttPoint) -> str:
    if not point.config.publishes:
        raise WriteRejected("it has no topic to publish to")
    if point.config.topic is not None:
        return point.config.topic
    source = next(each for each in point.station.points if each.config.role is Role.OUT_TOPIC)
    if not source.valid:
        raise WriteRejected(f"there is no topic yet: write {source.name}, or give it a start_value")
    return str(source.value)


def retained_topics(stations: Iterable[MqttStation], line: MqttLineConfig) -> Iterator[str]:
    """Where writes are retained, as far as the configuration tells."""
    for station in stations:
        if inherited(station.config, line, "publish_retain"):
            for config in (point.config for point in station.points):
                if topic := config.start_value if config.is_local else config.topic:
                    yield topic


def payload_for(point: MqttPoint, raw: Value) -> str:
    config = point.config
    if config.payload_on is not None and config.payload_off is not None:
        return config.payload_on if raw else config.payload_off
    value = presented(config.type.kind, raw)
    return (
        to_text(value) if config.payload is None else payload_template(config.payload).render(value)
    )
