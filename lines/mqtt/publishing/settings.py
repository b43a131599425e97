"""The settings of `protocol: mqtt-publish`."""

from collections.abc import Iterable
from typing import Annotated

from kom.config.fields import (
    Finding,
    Flag,
    PositiveDuration,
    Size,
    Text,
    Texts,
    checked_by,
    one_of,
    setting,
    settings,
    within,
)
from lines.mqtt.broker_settings import Topic
from lines.mqtt.publishing import topics
from lines.mqtt.publishing.template import POINT_FIELDS, STATION_FIELDS, MessageTemplate
from lines.mqtt.uplink_line import CommandedUplinkConfig

_POINT_TOPIC = "kom/{line}/{station}/{point}"
_STATION_TOPIC = "kom/{line}/{station}"


@settings
class PublisherConfig(CommandedUplinkConfig):
    publish: Texts = setting("Globs of the points to send.")
    topic: Annotated[Text, checked_by(topics.check_template)] = setting(
        "With {line}, {station}, {point} or {name}.", default=_POINT_TOPIC
    )
    retain: Flag = setting("The broker keeps each topic's last value.", default=False)
    status_topic: Topic = setting("Says online or offline, retained.", default="kom/status")
    group_by: Annotated[str, one_of(("point", "station"))] = setting(
        "What one message holds.", default="point"
    )
    payload: Text | None = setting("A template, with {value}, {valid} and others.", default=None)
    max_message_size: Annotated[Size, within(256)] | None = setting(
        "A larger payload is set aside: for a broker that would discard it unseen.", default=None
    )
    command_topic: Annotated[Text, checked_by(topics.check_command_template)] = setting(
        "Where commands for the writable points arrive.", default="kom/set/{name}"
    )
    command_max_age: PositiveDuration = setting(
        "A command whose `time` is further from now is refused.", default=30.0
    )

    @property
    def is_grouped(self) -> bool:
        return self.group_by == "station"

    @property
    def data_topic(self) -> str:
        return _STATION_TOPIC if self.is_grouped and self.topic == _POINT_TOPIC else self.topic

    def template(self) -> MessageTemplate | None:
        fields = STATION_FIELDS if self.is_grouped else POINT_FIELDS
        return None if self.payload is None else MessageTemplate(self.payload, fields)

    def findings(self) -> Iterable[Finding]:
        if self.is_grouped and "{point}" in self.data_topic:
            yield Finding("with  group_by: station  a topic has no {point}", "topic")
        try:
            self.template()
        except ValueError as error:
            yield Finding(str(error), "payload")
        for key, own in (("topic", self.data_topic), ("status_topic", self.status_topic)):
            if self.writable and topics.may_be_command(own, self.command_topic):
                yield Finding(f"it would receive what the line sends to its {key}", "command_topic")
