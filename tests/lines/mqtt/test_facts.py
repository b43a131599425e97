"""Losses, words and stamps that the MQTT line has to report rightly."""

from zoneinfo import ZoneInfo

import pytest

from kom import times
from kom.config.loader import load_site
from kom.errors import BadValue
from lines.mqtt.coverage import Coverage
from lines.mqtt.time_mask import time_mask
from lines.mqtt.words import Switch
from tests.lines.mqtt.site import line_yaml
from tests.support.running import write_site
from tests.support.waiting import until

TWO = """
payload_type: json
topic_filter: [a/#, b/#]
missing: keep
stations:
  a: {address: a/x, points: {v: {type: Ai, address: JA=v}}}
  b: {address: b/.*, points: {v: {type: Ai, address: JA=v}}}
"""


async def reconnect_refusing(rig, *filters):
    rig.peer.close()
    await until(lambda: not rig.line.connected)
    rig.peer = await rig.broker.handshake()
    await rig.peer.grant(refuse=filters)
    await until(lambda: rig.line.connected)


@pytest.mark.parametrize(("deaf", "other"), ["ab", "ba"])
async def test_a_station_whose_only_filter_is_refused_is_down(start, deaf, other):
    rig = await start(TWO)
    await reconnect_refusing(rig, f"{deaf}/#")
    assert "refused the subscription" in rig.line.stations[deaf].error
    assert rig.line.stations[other].state == "StOn"


async def test_a_line_that_only_writes_needs_no_subscription(start):
    rig = await start("stations: {s: {points: {out: {type: Co, topic: cmd}}}}")
    await reconnect_refusing(rig, "#")
    assert (await rig.written("s.out", 5)).payload == b"5"
    assert "refused" in rig.line.last_error


@pytest.mark.parametrize(
    ("station", "payload", "is_valid"),
    [("a", '{"v": 2', False), ("a", "junk", False), ("b", '{"v": 2', False), ("b", "Online", True)],
)
async def test_an_unreadable_message_may_have_held_a_change(start, station, payload, is_valid):
    rig = await start(TWO)
    await rig.feed(f"{station}/x", '{"v": 1}')
    await rig.feed(f"{station}/x", payload)
    assert rig.point(f"{station}.v").valid is is_valid


async def test_a_replay_does_not_bring_back_what_a_skipped_message_replaced(start):
    rig = await start("max_packet_size: 200\n" + TWO)
    await rig.feed("a/x", '{"v": 1}', retain=True)
    rig.peer.publish("a/x", bytes(300))
    await until(lambda: not rig.values("a"))
    await rig.reconnect()
    await rig.feed("a/x", '{"v": 1}', retain=True)
    assert rig.values("a") == {}


async def test_a_broker_that_leaves_the_retain_flag_on_live_messages_freezes_nothing(start):
    rig = await start(TWO)
    for number in (1, 2, 1):
        await rig.feed("a/x", f'{{"v": {number}}}', retain=True)
        assert rig.values("a") == {"v": number}


async def test_a_report_that_comes_with_the_acknowledgement_outranks_the_command(start):
    rig = await start("""
        payload_type: json
        publish_qos: 1
        stations: {s: {address: t, points: {sp: {type: Ao, address: JA=sp, topic: cmd}}}}
        """)
    write = rig.write("s.sp", 100)
    rig.peer.send("40 02", (await rig.peer.read_publish()).packet_id.to_bytes(2))
    rig.peer.publish("t", b'{"sp": 80}')
    await write
    await until(lambda: rig.line.counters["received"])
    assert (rig.values("s"), rig.point("s.sp").origin) == ({"sp": 80}, "live")


@pytest.mark.parametrize(
    ("on", "off", "raw", "state"),
    [
        ("0", "1", 0, True),
        ("0", "1", 1.0, False),
        ("0", "1", False, True),
        ("0", "1", " 0\n", True),
        ("OFF", "ON", "off", True),
        ("OPEN", "SHUT", "open", True),
        ("OPEN", "SHUT", "true", "true"),
        ('{"relay": 0}', '{"relay": 1}', 0, True),
        ('{"relay": 0}', '{"relay": 1}', '{"relay":1}', False),
        ("a", "A", "A", False),
    ],
)
def test_on_and_off_are_compared_by_value(on, off, raw, state):
    assert Switch(on, off, ("relay",)).read(raw) == state


def test_the_usual_words_are_not_guessed_where_the_device_uses_them_otherwise():
    with pytest.raises(BadValue, match="neither"):
        Switch("2", "1", None).read(0)


@pytest.mark.parametrize(
    ("suffix", "hour"), [("Z", 10), (" UTC", 10), (" GMT+01:00", 9), ("-0300", 13), ("", 8)]
)
def test_a_zone_in_the_mask_outranks_the_stations(suffix, hour):
    mask = time_mask("yyyy-mm-ddThh:mi:ss.mss" + suffix)
    stamp = mask.read("2024-07-01T10:00:00.000" + suffix, ZoneInfo("Europe/Bratislava"))
    assert times.to_iso(stamp) == f"2024-07-01T{hour:02}:00:00.000Z"


@pytest.mark.parametrize(
    ("topic_filter", "address", "may_match"),
    [
        ("a/#", "a", True),
        ("a/#", "a/b.*", True),
        ("a/+/c", "a/[^/]+/c", True),
        ("a/bc", "a/bx?c", True),
        ("b/#", "a/x|b/y", True),
        ("$share/g/a/+", "a/b", True),
        ("x", "#", True),
        ("a/+", "a/b/.*", False),
        ("ab/#", "a/.*", False),
        ("a/c", "a/b.*", False),
    ],
)
def test_which_filter_may_bring_an_address(topic_filter, address, may_match):
    assert bool(Coverage([topic_filter]).filters_for(address)) is may_match


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("", "", "a, b"),
        ("a/x,", "a/x, timeout: 1m,", "b"),
        ("a/x,", "a/x, station_will_topic: w,", "b"),
        ("JA=v", "JA=v, stale_after: 1m", None),
    ],
)
def test_the_check_names_once_the_stations_whose_death_nothing_shows(tmp_path, old, new, named):
    notes = load_site(write_site(line_yaml(TWO.replace(old, new)), tmp_path)).notes
    assert [note.splitlines()[0].rpartition(": ")[2] for note in notes] == [named] * bool(named)


async def test_a_failing_disk_neither_stops_a_qos_2_write_nor_repeats_its_id(start, tmp_path):
    rig = await start("publish_qos: 2\nstations: {s: {points: {out: {type: Co, topic: cmd}}}}")
    rig.driver.site.state_dir.write_text("a file where the folder should be")
    write = rig.write("s.out", 1)
    assert (await rig.peer.read_publish()).packet_id > 2000
    write.cancel()
