import pytest

from lines.mqtt.client import check_filter, check_string, check_topic, filter_matches


@pytest.mark.parametrize(
    ("check", "text", "words"),
    [
        pytest.param(check_string, "\ud800", "surrogates", id="MQTT-1.5.3-1"),
        pytest.param(check_string, "a\0", "U.0000", id="MQTT-1.5.3-2"),
        pytest.param(check_topic, "a/#", "wildcards", id="MQTT-3.3.2-2"),
        pytest.param(check_topic, "a/+/b", "wildcards", id="MQTT-4.7.1-1"),
        pytest.param(check_filter, "a/#/b", "last level", id="MQTT-4.7.1-2 not last"),
        pytest.param(check_filter, "a#", "last level", id="MQTT-4.7.1-2 not whole"),
        pytest.param(check_filter, "a/b+", "whole level", id="MQTT-4.7.1-3"),
        pytest.param(check_topic, "", "empty", id="MQTT-4.7.3-1 topic"),
        pytest.param(check_filter, "", "empty", id="MQTT-4.7.3-1 filter"),
        pytest.param(check_topic, "\0", "U.0000", id="MQTT-4.7.3-2 topic"),
        pytest.param(check_filter, "\0", "U.0000", id="MQTT-4.7.3-2 filter"),
        pytest.param(check_topic, "é" * 32768, "65535", id="MQTT-4.7.3-3 topic"),
        pytest.param(check_filter, "a" * 65536, "65535", id="MQTT-4.7.3-3 filter"),
        pytest.param(check_filter, "$share/group", "group/filter", id="shared without filter"),
    ],
)
def test_rejected(check, text, words):
    with pytest.raises(ValueError, match=words):
        check(text)


@pytest.mark.parametrize(
    ("topic_filter", "topic", "matches"),
    [
        ("#", "a/b", True),
        ("a/#", "a", True),
        ("a/+/#", "a", False),
        ("a/+", "a/", True),
        ("a/+", "a", False),
        ("+", "/a", False),
        ("+/+", "/a", True),
        ("$SYS/#", "$SYS/load", True),
        ("$share/g/a/+", "a/b", True),
        ("$share/g/#", "$SYS/load", False),
        pytest.param("#", "$SYS/load", False, id="MQTT-4.7.2-1 hash"),
        pytest.param("+/load", "$SYS/load", False, id="MQTT-4.7.2-1 plus"),
        pytest.param("é", "e\u0301", False, id="MQTT-4.7.3-4 composition"),
        pytest.param("a", "A", False, id="MQTT-4.7.3-4 case"),
    ],
)
def test_matching(topic_filter, topic, matches):
    check_filter(topic_filter)
    check_topic(topic)
    assert filter_matches(topic_filter, topic) is matches
