"""The nodes and devices that the host has heard, with their metrics."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from typing import Any

from kom.browse import SeenPoint, SeenSource
from kom.values import presented
from lines.mqtt.expressions import escaped, is_literal
from lines.mqtt.formats import FormatContext
from lines.mqtt.routing import OTHER_TOPICS
from lines.mqtt.settings import MqttLineConfig
from lines.sparkplug.host.births import Metric
from lines.sparkplug.host.directory import is_process_value, suggested_point
from lines.sparkplug.host.nodes import Source
from lines.sparkplug.topics import OLD_STATE_PREFIX, SourceId


def seen_sources(
    context: FormatContext[MqttLineConfig], sources: Iterable[Source], stamps: Mapping[str, int]
) -> Iterator[SeenSource]:
    """`stamps` has the topics heard since the last refresh."""
    config = context.config
    for source in sorted(sources, key=lambda each: str(each.id)):
        heard = [stamps.get(source.id.topic(verb), 0) for verb in ("BIRTH", "DATA", "DEATH")]
        if not any(heard):
            continue
        routed = source.stations[0] if source.stations else None
        station = routed if routed and routed.config.address != OTHER_TOPICS else None
        is_written = station is not None and station not in context.discovered
        settings = {
            "address": station.config.address if station and is_written else _only(source.id)
        }
        if config.payload_type != "sparkplug":
            settings["payload_type"] = "sparkplug"
        metrics = filter(is_process_value, source.members.leaves() if source.members else ())
        points = [_seen(metric, config.item_separator) for metric in metrics]
        state = "online" if source.members else "dead" if source.is_dead else "no birth: refresh"
        yield SeenSource(
            "topic", str(source.id), state, max(heard), routed, station, settings, points
        )


def _only(source: SourceId) -> str:
    """An address that takes no other node or device. A short one is an expression too."""
    short = str(source)
    is_plain = is_literal(short) and not short.startswith(OLD_STATE_PREFIX)
    return short if is_plain else escaped(source.topic("DATA"))


def _seen(metric: Metric, separator: str) -> SeenPoint:
    config, name = suggested_point(metric), metric.path.replace(separator, ".")
    settings = {key: value for key in ("unit", "array") if (value := getattr(config, key))}
    label = metric.datatype.label
    return SeenPoint("metric", config.address, config.type, _value(metric), name, label, settings)


def _value(metric: Metric) -> Any:
    if metric.bindings:  # a learnt layout keeps the value only there
        point = metric.bindings[0].point
        return presented(point.config.type.kind, point.value)
    return metric.last.isoformat() if isinstance(metric.last, datetime) else metric.last
