from pathlib import Path

import pytest

from kom.config.loader import load_site
from kom.config.problems import ConfigError
from kom.driver import Driver
from lines.mqtt.broker_line import default_client_id
from tests.lines.mqtt.site import line_yaml
from tests.support.running import write_site


def point(text):
    return f"payload_type: json\nstations: {{s: {{address: t, points: {{p: {{{text}}}}}}}}}"


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("topic_filter: a/#/b", "#"),
        ("password: x", "only together with a user_name"),
        ("will_flag: true", "needs a will_topic"),
        ("subscribe_qos: 3", "not one of 0, 1, 2"),
        ("time_mask: yyyy-mm-dd hh:mm", "minutes are mi"),
        ("time_zone: Mars/Olympus", "not a time zone"),
        ("tls: {ca_file: absent.pem}", "absent.pem"),
        ("stations: {a: {address: t}, b: {address: t}}", "same address"),
        ("stations: {s: {points: {p: {type: Ai, address: IN_DATA}}}}", "needs an address"),
        ("stations: {s: {address: t, points: {p: {type: Ai, address: JA=x}}}}", "needs JSON"),
        (point("type: Ai, address: temp"), "write JA=temp"),
        (point('type: Ai, address: "JA=a[0]"'), "count from 1"),
        (point("type: Ai"), "needs an address"),
        (point("type: Ai, address: IN_ID"), "needs the type Ci"),
        (point("type: Co, address: ACK_ID"), "needs an IN_ID"),
        (point("type: TxtO, address: OUT_VALUE"), "no topic to publish to"),
        (point("type: Ai, address: JA=a, topic: t"), "for outputs"),
        (point("type: Do, topic: t, payload_on: x"), "go together"),
        (point("""type: Ao, topic: t, payload: '{"a": {valeu}}'"""), "not valid JSON"),
    ],
)
def test_mistakes_are_named(tmp_path, body, message):
    with pytest.raises(ConfigError) as raised:
        load_site(write_site(line_yaml(body), tmp_path))
    (problem,) = raised.value.problems
    assert message in problem.message


@pytest.mark.parametrize(
    ("body", "note"),
    [
        ("wait_timeout: 0.1", "no effect"),
        ("max_wait_retry: 3", "no effect"),
        ("stations: {s: {address: a/+/b}}", "a/[^/]+/b"),
        ("stations: {s: {address: a/(b}}", "exact topic"),
        ("topic_filter: a/#\nstations: {s: {address: b}}", "no topic_filter"),
        ('stations: {s: {address: "#"}, t: {address: t}}', "takes every message"),
    ],
)
def test_likely_mistakes_get_a_note(tmp_path, body, note):
    (found,) = load_site(write_site(line_yaml(body), tmp_path)).notes
    assert note in found


@pytest.mark.parametrize(
    ("settings", "endpoints"),
    [
        ("host: 'a, b:1884;[::1]:5'", [("a", 1883), ("b", 1884), ("::1", 5)]),
        ("host: [a, '::1'], tls: true", [("a", 8883), ("::1", 8883)]),
        ("host: a, transport: websocket, tls: {server_name: b}", [("a", 443)]),
    ],
)
def test_hosts(tmp_path, settings, endpoints):
    site = load_site(write_site(f"lines: {{l: {{protocol: mqtt, {settings}}}}}", tmp_path))
    options = Driver(site).lines["l"].client_options()
    assert [(each.host, each.port) for each in options.endpoints] == endpoints


def test_the_default_client_id_is_stable_unique_and_portable():
    names = [default_client_id(line, Path(folder)) for line, folder in ("ax", "ax", "bx", "ay")]
    assert names[0] == names[1]
    assert len(set(names)) == 3
    assert all(name.isalnum() and len(name) <= 23 for name in names)
