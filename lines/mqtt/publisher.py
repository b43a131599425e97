"""`protocol: mqtt-publish`: points as plain JSON, for a site that has no Sparkplug."""

import re
from collections.abc import Iterable
from typing import Annotated, Any

import orjson

from kom import times
from kom.config.fields import Flag, Text, Texts, checked_by, setting, settings
from kom.store.outbox import Record
from kom.table import glob_selector
from kom.uplink import chosen_points
from kom.values import presented
from lines.mqtt.broker_settings import Topic
from lines.mqtt.client import Endpoint, Will, check_topic
from lines.mqtt.uplink_line import UplinkConfig, UplinkLine

_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
_PLACEHOLDERS = ("line", "station", "point", "name")


def _check_template(template: str) -> None:
    check_topic(template)
    for name in _PLACEHOLDER.findall(template):
        if name not in _PLACEHOLDERS:
            known = ", ".join(f"{{{each}}}" for each in _PLACEHOLDERS)
            raise ValueError(f"{{{name}}} is not one of {known}")


@settings
class PublisherConfig(UplinkConfig):
    publish: Texts = setting("Globs of the points to send.")
    topic: Annotated[Text, checked_by(_check_template)] = setting(
        "With {line}, {station}, {point} or {name}.", default="kom/{line}/{station}/{point}"
    )
    retain: Flag = setting("The broker keeps each topic's last value.", default=False)
    status_topic: Topic = setting("Says online or offline, retained.", default="kom/status")


class PublisherLine(UplinkLine[PublisherConfig]):
    """Strictly in order, the backlog first: a plain subscriber takes the last message for now."""

    line_settings = PublisherConfig
    live_settings = UplinkLine.live_settings | {"publish", "topic", "retain"}

    @classmethod
    def references(cls, config: Any) -> Iterable[tuple[str, str]]:
        return chosen_points(config, "publish")

    def compile(self) -> None:
        super().compile()
        self.outbox.follow(glob_selector(*self.config.publish), with_state=True)

    def make_will(self, endpoint: Endpoint) -> Will:
        return Will(self.config.status_topic, b"offline", qos=1, retain=True)

    def before_disconnect(self) -> None:
        self.stop_delivering()
        self.client.publish_nowait(self.config.status_topic, b"offline", qos=1, retain=True)

    async def deliver(self) -> None:
        await self.client.publish(self.config.status_topic, b"online", qos=1, retain=True)
        self.sender.witness = self.config.status_topic, b"online", True
        await self.stream(self._outgoing, qos=1)

    def _outgoing(self, record: Record) -> tuple[str, bytes, bool]:
        return self._topic(record), self._payload(record), self.config.retain and not record.is_past

    def _topic(self, record: Record) -> str:
        parts = dict(zip(_PLACEHOLDERS, (*record.name.split(".", 2), record.name), strict=True))
        return _PLACEHOLDER.sub(
            lambda found: re.sub("[+#]", "_", parts[found[1]]), self.config.topic
        )

    def _payload(self, record: Record) -> bytes:
        point = self.table.get(record.name)
        return orjson.dumps(
            {
                "name": record.name,
                "value": presented(record.type.kind, record.value),
                "valid": record.reason is None,
                "reason": record.reason,
                "time": times.to_iso(record.time),
                "unit": point.config.unit if point else None,
                **({"historical": True} if record.is_past else {}),
            }
        )
