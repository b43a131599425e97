"""`payload_type: sparkplug`, as far as it is needed before a line runs."""

from collections.abc import Iterable

from kom.config.fields import Finding
from kom.config.site import StationDefinition
from lines.mqtt.formats import FormatContext, PayloadFormat, Reader
from lines.mqtt.settings import JSON_PREFIX, MqttLineConfig, MqttPointConfig
from lines.sparkplug.addresses import parse_metric_address
from lines.sparkplug.host.checks import check_station
from lines.sparkplug.topics import parse_topic


class SparkplugFormat(PayloadFormat):
    label = "Sparkplug"
    address_prefixes = ("SA=", "ST=")
    address_meaning = "a Sparkplug metric"
    address_article = "an"
    borrowed_prefixes = (JSON_PREFIX,)  # a host's STATE is JSON
    discovers = True
    has_own_topics = True

    def open(self, context: FormatContext) -> Reader:
        from lines.sparkplug.host.host import Host  # protobuf costs time and memory

        return Host(context)

    def check_address(self, address: str) -> None:
        parse_metric_address(address)

    def check_point(self, config: MqttPointConfig) -> Iterable[Finding]:
        if config.publishes:
            yield Finding("a metric is written by a command, with no topic or payload", "address")

    def check_station(
        self, line_config: MqttLineConfig, station: StationDefinition
    ) -> Iterable[Finding]:
        return check_station(line_config, station)

    def claims(self, topic: str, line_config: MqttLineConfig) -> bool:
        return parse_topic(topic, nonstandard=line_config.nonstandard_topic) is not None
