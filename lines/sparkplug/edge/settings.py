"""The settings of `protocol: sparkplug-edge`."""

from typing import Annotated

from kom.config.fields import Count, Duration, Flag, Text, Texts, checked_by, setting, settings
from lines.mqtt.uplink_line import CommandedUplinkConfig
from lines.sparkplug.topics import check_id

Id = Annotated[Text, checked_by(check_id)]


@settings
class EdgeConfig(CommandedUplinkConfig):
    group_id: Id = setting("The Sparkplug group.")
    edge_node_id: Id = setting("This node's id in the group.")
    publish: Texts = setting("Globs of the points to send. Each station becomes a device.")
    primary_host_id: Id | None = setting("Send only while this host is online.", default=None)
    use_aliases: Flag = setting("Data carries numbers instead of names.", default=False)
    datatype_in_data: Flag = setting("Tahu's JavaScript decoder needs it.", default=True)
    batch_interval: Duration = setting("Changes gather this long.", default=0.1)
    backfill_rate: Count = setting("Historical samples a second.", default=2000)
