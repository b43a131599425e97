import json

import orjson
from hypothesis import example, given
from hypothesis import strategies as st

from kom.browse import Suggestion
from kom.config.loader import load_site
from kom.driver import Driver
from lines.can.frames import EXTENDED
from tests.lines.mqtt.site import line_yaml
from tests.lines.sparkplug.edge import double, encode, metric
from tests.support.clock import on_virtual_time
from tests.support.mosquitto import Mosquitto
from tests.support.running import KomProcess, run_kom
from tests.support.waiting import until

AWKWARD = st.sampled_from([*"a./ '\"\\[]{}()*?$|:,\t\x1b\x85é😀", "${X}", "on", "null", " #"])
NAMES = st.lists(AWKWARD, min_size=1, max_size=4).map("".join)


def line_of(yaml, tmp_path):
    path = tmp_path / "site.yaml"
    path.write_text(yaml, encoding="utf-8")
    return Driver(load_site(path, {})).lines["l"]


def suggested(line, ids=None):
    suggestion = Suggestion(line, ids)
    for source in line.browser().sources():
        suggestion.add(source)
    return suggestion.text()


def values(line):
    return [point.value for point in line.table if point.valid]


def test_the_offered_configuration_reads_what_was_seen(tmp_path):
    @given(NAMES.filter(lambda topic: "#" not in topic), st.lists(NAMES, min_size=1, unique=True))
    @on_virtual_time
    async def check(topic, keys):
        numbers = list(range(len(keys)))
        as_json = topic, orjson.dumps(dict(zip(keys, numbers, strict=True))), 0, 0
        as_birth = "spBv1.0/G/NBIRTH/N", encode(*map(double, keys, numbers), seq=0), 0, 0
        for body, message in (("", as_json), ("payload_type: sparkplug", as_birth)):
            line = line_of(line_yaml(body), tmp_path)
            line.on_messages([message])
            configured = line_of(suggested(line), tmp_path)
            configured.on_messages([message, ("other", b"{}", 0, 0), ("aaa/", b"{}", 0, 0)])
            assert values(configured) == numbers

    check()


@on_virtual_time
async def test_sparkplug_metrics_have_types_and_a_refresh_clears_them(tmp_path):
    line = line_of(line_yaml("payload_type: sparkplug"), tmp_path)
    birth = encode(metric("n", "INT16", int_value=65449), seq=0)
    line.on_messages([("spBv1.0/G/NBIRTH/N", birth, 0, 0)])
    node, seen = next(line.browser().sources()).items()
    assert (node["source"], node["station"]) == ("G/N", None)
    assert (seen["address"], seen["datatype"], seen["value"]) == ("SA=n", "Int16", -87)
    line.link_up("a test")
    line.client.publish_nowait = lambda *_: True
    line.browser().refresh()
    assert (list(line.browser().sources()), line.counters["rebirth_requests"]) == ([], 1)


@on_virtual_time
async def test_can_ids(tmp_path):
    line = line_of("lines: {l: {protocol: can, interface: virtual, channel: x}}", tmp_path)
    frames = [(0x100, b"\1\2"), (0x100 | EXTENDED, b"\3")]
    line.on_frames(frames)
    configured = line_of(suggested(line), tmp_path)
    configured.on_frames(frames)
    assert values(configured) == [1, 2, 3]
    assert all(seen.routed_to for seen in configured.browser().sources())


@on_virtual_time
async def test_the_list_is_bounded(tmp_path):
    line = line_of(line_yaml("max_browsed: 3\nmax_browsed_size: 1000"), tmp_path)
    line.on_messages([("big", bytes(2000), 0, 0), *((f"t{n}", b"1", 0, 0) for n in range(5))])
    assert [seen.source for seen in line.browser().sources()] == ["t0", "t1"]
    assert line.browser().dropped == 4


async def test_browse_include_reload_through_the_commands(tmp_path):
    body = "payload_type: json\nuser_name: u\npassword: s3cret\n"
    body += "stations: {s: {address: a, points: {mine: {type: Ci, address: JA=x}}}}"
    with Mosquitto(tmp_path) as broker:
        broker.publish("a", '{"x": 1, "y": "\\u001b[2J"}', retain=True)
        broker.publish("b", "21.5", retain=True)
        with KomProcess("include: '*.inc'\n" + line_yaml(body, broker.port), tmp_path) as kom:
            await until(lambda: kom.lines()[0]["counters"]["received"] == 2)
            assert r"\x1b[2J" in kom.cli("browse", "l").stdout
            assert json.loads(kom.cli("browse", "l", "JA=*", "--json").stdout)["total"] == 2
            text = kom.cli("browse", "l", "--yaml").stdout
            (tmp_path / "found.inc").write_text(text)
            assert ("s3cret" in text, run_kom("check", tmp_path / "found.inc").returncode) == (
                False,
                0,
            )
            assert kom.cli("reload").stdout.startswith("added l.s.y\nadded l.b\n")
            broker.publish("b", "22")
            await until(lambda: kom.point("l.b.value")["value"] == 22)


def test_an_offered_address_takes_no_other_source(tmp_path):
    def messages(name, number):
        birth = encode(double("x", number), seq=0)
        return {
            "json": (f"t/{name}", b'{"x": %d}' % number, 0, 0),
            "sparkplug": (f"spBv1.0/G/NBIRTH/{name}", birth, 0, 0),
        }

    @given(NAMES.filter(lambda name: not {"#", "/"} & set(name)), st.booleans())
    @example("a.", False)
    @example("(a)", True)
    @example("a*", False)
    @on_virtual_time
    async def check(name, discover):
        for kind, message in messages(name, 1).items():
            line = line_of(line_yaml(f"payload_type: {kind}\ndiscover: {discover}"), tmp_path)
            line.on_messages([message])
            configured = line_of(suggested(line), tmp_path)
            others = [messages(other, 2)[kind] for other in {"a", "aa", "aaa"} - {name}]
            configured.on_messages([message, *others])
            assert values(configured) == [1]

    check()
