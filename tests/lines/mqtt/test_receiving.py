import pytest

from kom import times
from kom.config.model import Mode
from tests.support.waiting import until

JSON = """
payload_type: json
stations:
  s:
    address: t
    %s
    points:
      a: {type: Ai, address: JA=a}
      b: {type: Di, address: JA=b}
      pm: {type: Ci, address: 'JA=air["PM2.5"]'}
      first: {type: TxtI, address: "JA=list[1]"}
"""
FULL = '{"a": 1.5, "b": "ON", "air": {"PM2.5": 5}, "list": ["x"]}'


async def test_json_fields_reach_their_points(start):
    rig = await start(JSON % "")
    await rig.feed("t", FULL)
    assert rig.values("s") == {"a": 1.5, "b": True, "pm": 5, "first": "x"}
    assert rig.filters == {"#": 1}


@pytest.mark.parametrize(
    ("payload", "valid", "reason"),
    [
        ('{"b": 0, "list": "xy"}', {"b": False}, "the field is missing from the last message"),
        ('{"a": NaN, "b": 0}', {"b": False}, "'NaN' is not a number"),
        ('{"a": null, "b": 0}', {"b": False}, "the value is null"),
        ('"abc"', {}, "the field is missing from the last message"),
        ("{oops", {}, "the payload is not valid JSON"),
    ],
)
async def test_a_bad_field_costs_its_own_point(start, payload, valid, reason):
    rig = await start(JSON % "")
    await rig.feed("t", FULL)
    await rig.feed("t", payload)
    assert rig.values("s") == valid
    assert (rig.point("s.a").value, rig.point("s.a").reason) == (1.5, reason)


async def test_missing_keep_suits_partial_updates(start):
    rig = await start(JSON % "missing: keep")
    await rig.feed("t", FULL)
    await rig.feed("t", '{"a": 2}')
    assert rig.values("s") == {"a": 2.0, "b": True, "pm": 5, "first": "x"}


async def test_thousands_of_unparsable_payloads_are_acknowledged(start):
    rig = await start(JSON % "")
    for number in range(1, 3001):
        rig.peer.publish("t", b"\xff{", qos=1, packet_id=number)
    rig.peer.publish("t", FULL.encode())
    await rig.peer.expect(*(b"\x40\x02" + number.to_bytes(2) for number in range(1, 3001)))
    await until(lambda: rig.point("s.a").value == 1.5)
    assert rig.line.counters["bad_payloads"] == 3000


async def test_the_points_are_set_in_order_for_every_message(start):
    rig = await start("""
        stations:
          s:
            address: "#"
            points:
              id: {type: Ci, address: IN_ID}
              data: {type: TxtI, address: IN_DATA}
              topic: {type: TxtI, address: IN_TOPIC}
        """)
    changes = rig.record_changes()
    await rig.feed("a/b", "x", qos=1, packet_id=9)
    await rig.feed("a/b", "x")
    await rig.feed("a/b", "x")
    text = [("topic", "a/b"), ("data", "x")]
    assert changes == [*text, ("id", 9), *text, ("id", 0), *text, ("id", 0)]


@pytest.mark.parametrize(
    ("encoding", "payload", "values"),
    [
        ("auto", b"21.5\r\n\0", {"text": "21.5\r\n\0", "number": 21.5}),
        ("auto", "žaba".encode(), {"text": "žaba"}),
        ("auto", b"\xb0C", {"text": "°C"}),
        ("Windows-1250", b"\x9eaba", {"text": "žaba"}),
        ("ISO-8859-1", "é".encode(), {"text": "Ã©"}),
        ("UTF-8", b"\xb0C", {}),
    ],
)
async def test_text_payloads(start, encoding, payload, values):
    rig = await start(f"""
        payload_type: JSON
        payload_encoding: {encoding}
        stations:
          s:
            address: t
            payload_type: Text only
            points:
              text: {{type: TxtI, address: IN_DATA}}
              number: {{type: Ai, address: IN_DATA}}
        """)
    await rig.feed("t", payload)
    assert rig.values("s") == values


TIMED = """
payload_type: json
time_field_name: meta.ts
time_mask: UNIX
stations:
  plain: {address: plain, points: {v: {type: Ai, address: JA=v}}}
  quiet: {address: quiet, ignore_missing_time: YES, points: {v: {type: Ai, address: JA=v}}}
  local:
    address: local
    time_field_name: when
    time_mask: dd.mm.yyyy hh:mi:ss
    time_zone: Europe/Bratislava
    points:
      v: {type: Ai, address: JA=v}
      serviced: {type: TiA, address: JA=serviced}
      booted: {type: TiA, address: JA=booted, time_mask: UNIXMS, invalid_values: [0]}
"""


async def test_source_times_with_station_overrides(start):
    rig = await start(TIMED)
    await rig.feed("plain", '{"meta": {"ts": 1648731311}, "v": 1}')
    await rig.feed(
        "local",
        '{"when": "1.7.2024 12:00:00", "v": 1, "serviced": "2.1.2024 8:00:00", "booted": 0}',
    )
    assert rig.point("plain.v").describe()["time"] == "2022-03-31T12:55:11.000Z"
    assert rig.point("local.v").describe()["time"] == "2024-07-01T10:00:00.000Z"
    assert rig.values("local") == {"v": 1, "serviced": "2024-01-02T07:00:00.000Z"}


async def test_without_a_usable_time_the_arrival_counts(start):
    rig = await start(TIMED)
    before = times.now()
    await rig.feed("quiet", '{"v": 1}')
    assert "missing_times" not in rig.line.counters
    await rig.feed("plain", '{"v": 1}')
    await rig.feed("local", '{"v": 1, "when": "noon"}')
    assert (rig.line.counters["missing_times"], rig.line.counters["bad_times"]) == (1, 1)
    assert all(rig.point(f"{name}.v").time >= before for name in rig.line.stations)


WILL = """
topic_filter: dev/#
stations:
  s:
    address: dev/data
    station_will_topic: status/dev
    station_will_payload: "%s"
    points: {v: {type: Ai, address: IN_DATA}}
"""


@pytest.mark.parametrize("payload", ["offline", ""])
async def test_a_will_kills_the_station_until_the_device_speaks(start, payload):
    rig = await start(WILL % payload)
    station = rig.line.stations["s"]
    assert rig.filters == {"dev/#": 1, "status/dev": 1}
    await rig.feed("dev/data", "1")
    await rig.feed("status/dev", "offline")
    assert (station.state, rig.values("s")) == ("StHardErr", {})
    await rig.reconnect()
    await rig.feed("dev/data", "1", retain=True)
    assert (station.state, rig.values("s")) == ("StHardErr", {})
    await rig.feed("dev/data", "2")
    assert (station.state, rig.values("s")) == ("StOn", {"v": 2})


async def test_another_payload_on_the_will_topic_is_a_sign_of_life(start):
    rig = await start(WILL % "offline")
    await rig.feed("status/dev", "offline")
    await rig.feed("status/dev", "online")
    assert (rig.line.stations["s"].state, rig.values("s")) == ("StOn", {})


async def test_a_silent_station_times_out(start):
    rig = await start(JSON % "timeout: 50ms")
    await rig.feed("t", FULL)
    await until(lambda: rig.point("s.a").reason == "no data for 0.05 s")
    assert rig.line.stations["s"].state == "StCommErr"


async def test_a_stopped_stations_messages_go_to_no_other(start):
    rig = await start("""
        stations:
          s: {address: t, points: {v: {type: Ai, address: IN_DATA}}}
          rest: {address: ".*", points: {v: {type: Ai, address: IN_DATA}}}
        """)
    await rig.feed("t", "1")
    rig.line.stations["s"].set_mode(Mode.OFF)
    await rig.feed("t", "2")
    assert (rig.values("s"), rig.values("rest"), rig.point("s.v").value) == ({}, {}, 1)


async def test_the_route_cache_is_bounded(start):
    rig = await start("max_cached_topics: 4" + JSON % "")
    for number in range(10):
        await rig.feed(f"other/{number}", "")
    await rig.feed("t", FULL)
    assert (rig.line.counters["topic_cache_resets"], rig.line.counters["unrouted"]) == (2, 10)
    assert rig.point("s.a").valid


async def test_a_skipped_message_leaves_no_old_value_looking_good(start):
    rig = await start("max_packet_size: 1KiB" + JSON % "")
    await rig.feed("t", FULL)
    rig.peer.publish("t", b" " * 2000, qos=1, packet_id=3)
    await rig.peer.expect("40 02 00 03")
    assert (rig.values("s"), rig.line.connected) == ({}, True)
    assert "max_packet_size" in rig.line.last_error
