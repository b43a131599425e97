"""What may stand in a string, a topic and a filter, and which topics a filter matches."""

MAX_STRING_BYTES = 65535
_SHARED = "$share/"


def check_string(text: str) -> None:
    """Raise ValueError unless MQTT can carry `text`, which may be secret and is never quoted."""
    _check_encodable(text, "the text")


def check_topic(topic: str) -> None:
    """Raise ValueError unless a message can be published to `topic`."""
    if not topic:  # MQTT-4.7.3-1
        raise ValueError("a topic cannot be empty")
    _check_encodable(topic, "a topic")
    if "#" in topic or "+" in topic:  # MQTT-3.3.2-2, MQTT-4.7.1-1
        raise ValueError("a topic cannot contain + or #: wildcards are for subscribing only")


def check_filter(topic_filter: str) -> None:
    """Raise ValueError unless `topic_filter` can be subscribed to."""
    if not topic_filter:  # MQTT-4.7.3-1
        raise ValueError("a topic filter cannot be empty")
    _check_encodable(topic_filter, "a topic filter")
    levels = topic_filter.split("/")
    if "#" in topic_filter[:-1] or ("#" in levels[-1] and levels[-1] != "#"):  # MQTT-4.7.1-2
        raise ValueError("# must be the whole last level of a topic filter, as in plant/#")
    if any("+" in level and level != "+" for level in levels):  # MQTT-4.7.1-3
        raise ValueError("+ must be a whole level of a topic filter, as in plant/+/state")
    if topic_filter.startswith(_SHARED):
        group, _, rest = topic_filter.removeprefix(_SHARED).partition("/")
        if group in ("", "+") or not rest:
            raise ValueError("a shared subscription is written as $share/group/filter")


def check_qos(qos: int) -> None:
    if qos not in (0, 1, 2):  # MQTT-3.1.2-14, MQTT-3.3.1-4, MQTT-3.8.3-4
        raise ValueError(f"QoS must be 0, 1 or 2, not {qos}")


def filter_matches(topic_filter: str, topic: str) -> bool:
    """Whether a subscription to `topic_filter` brings the messages published to `topic`."""
    if topic_filter.startswith(_SHARED):
        topic_filter = topic_filter.removeprefix(_SHARED).partition("/")[2]
    if topic.startswith("$") and topic_filter.startswith(("#", "+")):  # MQTT-4.7.2-1
        return False
    patterns = topic_filter.split("/")
    levels = topic.split("/")
    if patterns[-1] == "#":
        patterns.pop()
        del levels[len(patterns) :]
    return len(patterns) == len(levels) and all(
        pattern in ("+", level) for pattern, level in zip(patterns, levels, strict=True)
    )


def _check_encodable(text: str, subject: str) -> None:
    if "\0" in text:  # MQTT-1.5.3-2, MQTT-4.7.3-2
        raise ValueError(f"{subject} cannot contain the character U+0000")
    try:
        size = len(text.encode())
    except UnicodeEncodeError:  # MQTT-1.5.3-1
        raise ValueError(f"{subject} must be valid Unicode, without lone surrogates") from None
    if size > MAX_STRING_BYTES:  # MQTT-4.7.3-3
        raise ValueError(f"{subject} cannot be longer than {MAX_STRING_BYTES} bytes in UTF-8")
