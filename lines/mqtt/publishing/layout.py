"""Keeping a broker's picture true when the topics, or the broker itself, have changed."""

from collections.abc import Sequence

from kom import times
from kom.keeping import KeptOutbox, KeptValues
from kom.points import Point
from kom.table import PointTable, glob_selector
from lines.mqtt.publishing import topics
from lines.mqtt.publishing.messages import CLEARED, MOVED_FROM
from lines.mqtt.publishing.settings import PublisherConfig


class Layout:
    """Remembers, across restarts, where and in which form the points were last published."""

    def __init__(self, key: str, memory: KeptValues, outbox: KeptOutbox) -> None:
        self._key, self._memory, self._outbox = key, memory, outbox
        self._stated_after = outbox.last_id

    def adopt(self, config: PublisherConfig, table: PointTable) -> None:
        """Take leave of the former topics, and send the present state in the new form."""
        former = self._memory.get(self._key)
        present = {
            "topic": config.data_topic,
            "retain": config.retain,
            "group_by": config.group_by,
            "payload": config.payload,
        }
        self._memory.put(self._key, present | {"publish": list(config.publish)})
        if former is None or all(former[key] == present[key] for key in present):
            return
        if former["retain"]:
            was_grouped = former["group_by"] == "station"
            old = _by_topic(former["topic"], was_grouped, former["publish"], table)
            new = _by_topic(config.data_topic, config.is_grouped, config.publish, table)
            can_say_invalid = not was_grouped and former["payload"] is None
            for topic, point in old.items():
                if not (topic in new and config.retain):
                    reason = MOVED_FROM if can_say_invalid and topic not in new else CLEARED
                    self._outbox.add(
                        point.name, point.config.type, times.now(), None, reason + topic
                    )
        self._restate()

    async def note_broker(self, broker: str) -> None:
        """A broker that takes over knows nothing of the points that do not change."""
        key = f"{self._key}/broker"
        if self._memory.get(key, broker) != broker:
            mark = self._stated_after
            if not await self._outbox.read(mark, 1, mark + 1):  # or all of the last one is to come
                self._restate()
        self._memory.put(key, broker)

    def _restate(self) -> None:
        self._stated_after = self._outbox.last_id
        self._outbox.restate()


def _by_topic(
    template: str, is_grouped: bool, globs: Sequence[str], table: PointTable
) -> dict[str, Point]:
    return {
        topics.filled(template, point.station.full_name if is_grouped else point.name): point
        for point in filter(glob_selector(*globs), table)
    }
