"""What retained and queued messages may and may not do, on a real Mosquitto."""

import json

import pytest

from kom import times
from kom.config.model import Mode
from tests.interop.broker_site import broker_site
from tests.support.mosquitto import Mosquitto
from tests.support.waiting import until

PLAIN = """
%s
stations:
  s:
    address: e/data
    %s
    points:
      v: {type: Ai, address: IN_DATA%s}
"""
WILL = "station_will_topic: e/state\n    station_will_payload: offline"
STAMPED = PLAIN.replace("IN_DATA", "JA=v") % ("payload_type: json\ntime_field_name: t", "%s", "%s")


def plain(line="", station="", point=""):
    return PLAIN % (line, station, point)


def sample(value, age=0.0):
    return json.dumps({"v": value, "t": times.now() - int(age * 1000)})


@pytest.fixture
async def site(tmp_path):
    async with broker_site(tmp_path) as site:
        yield site


@pytest.mark.parametrize("is_seen_live", [False, True])
@pytest.mark.parametrize("by_reload", [False, True])
async def test_a_retained_value_does_not_displace_a_later_live_one(site, is_seen_live, by_reload):
    if is_seen_live:
        await site.start(plain())
    await site.publish("e/data", 1, retain=True)
    await (site.settled() if is_seen_live else site.start(plain()))
    assert site.state() == (1, "live" if is_seen_live else "retained")
    await site.say("e/data", 2)
    await (site.reload("port:", "keep_alive: 9\n    port:") if by_reload else site.reconnect())
    await site.reconnect()
    assert (site.state(), site.shown) == (None, [("v", 1), ("v", 2)])


async def test_a_replay_gives_back_what_the_outage_took_and_brings_what_came_meanwhile(site):
    await site.start(plain())
    await site.say("e/data", 1, retain=True)
    read_at = site.point().time
    await site.reconnect()
    assert (site.state(), site.point().time) == ((1, "retained"), read_at)
    async with site.outage():
        await site.publish("e/data", 3, retain=True)
    assert site.state() == (3, "retained")
    await site.say("e/data", 3)
    assert site.state() == (3, "live")


async def test_queued_messages_are_replays_and_outrank_an_older_retained_one(site):
    await site.start(plain())
    await site.say("e/data", 1, retain=True)
    async with site.outage():
        for number in range(2, 60):
            await site.publish("e/data", number, qos=1)
    await until(lambda: site.point().value == 59)
    assert (site.state(), site.shown) == ((59, "retained"), [("v", n) for n in range(1, 60)])


@pytest.mark.parametrize("watch", [{"station": "timeout: 300ms"}, {"point": ", stale_after: 0.3"}])
async def test_a_replay_undoes_no_timeout(site, watch):
    await site.start(plain(**watch))
    await site.publish("e/data", 1, retain=True)
    await until(lambda: site.shown and not site.point().valid)
    state = site.station.state
    await site.reconnect()
    site.station.set_mode(Mode.OFF)
    site.station.set_mode(Mode.ON)
    await site.reload("port:", "keep_alive: 9\n    port:")
    assert (site.station.state, site.shown) == (state, [("v", 1)])


@pytest.mark.parametrize("watch", [{"station": "timeout: 1s"}, {"point": ", stale_after: 1s"}])
async def test_a_flapping_link_keeps_no_dead_device_alive(site, watch):
    await site.publish("e/data", 1, retain=True)
    await site.start(plain(**watch))

    async def is_invalid_after_a_reconnect():
        await site.reconnect()
        return site.state() is None

    await until(is_invalid_after_a_reconnect, timeout=10)


@pytest.mark.parametrize("watch", [("timeout: 60s", ""), ("", ", stale_after: 60s")])
@pytest.mark.parametrize(("age", "state"), [(7 * 86400, None), (5, (1, "retained"))])
async def test_a_replay_is_as_old_as_its_source_time(site, watch, age, state):
    await site.publish("e/data", sample(1, age), retain=True)
    await site.start(STAMPED % watch)
    assert (site.state(), bool(site.shown)) == (state, bool(state))


async def test_an_old_sample_is_history(site):
    await site.start(STAMPED % ("", ""))
    past = []
    site.driver.table.watch(bool, lambda _: None, past.append)
    await site.say("e/data", sample(2))
    await site.say("e/data", sample(1, age=3600))
    assert (site.state(), [each.value for each in past]) == ((2, "live"), [1])


async def test_a_retained_online_undoes_no_will(site):
    await site.publish("e/state", "online", retain=True)
    await site.publish("e/data", 1, retain=True)
    await site.start(plain(station=WILL))
    await site.say("e/state", "offline")
    await site.reconnect()
    await site.reload("port:", "keep_alive: 9\n    port:")
    site.station.set_mode(Mode.OFF)
    site.station.set_mode(Mode.ON)
    await site.settled()
    assert (site.station.state, site.shown) == ("StHardErr", [("v", 1)])
    await site.say("e/data", 2)
    assert (site.station.state, site.state()) == ("StOn", (2, "live"))


@pytest.mark.parametrize("value", [1, 2])
async def test_a_device_that_returns_during_an_outage_has_its_value(site, value):
    await site.start(plain(station=WILL))
    await site.say("e/state", "online", retain=True)
    await site.say("e/data", 1, retain=True)
    await site.say("e/state", "offline", retain=True)
    await site.settled()
    async with site.outage():
        await site.publish("e/data", value, retain=True)
        await site.publish("e/state", "online", retain=True)
    assert (site.station.state, site.state()) == ("StOn", (value, "retained"))


async def test_the_values_of_a_device_that_died_unseen_are_never_valid(site):
    await site.publish("e/data", 1, retain=True)
    await site.publish("e/state", "offline", retain=True)
    await site.start(plain(station=WILL))
    async with site.outage():
        await site.publish("e/data", 2, retain=True)
    assert (site.station.state, site.shown) == ("StHardErr", [])


async def test_a_station_that_is_started_or_added_asks_again(site):
    await site.publish("e/data", 1, retain=True)
    await site.publish("e/other", 7, retain=True)
    await site.start(plain())
    for value, retain, state in [(2, True, (2, "retained")), (3, False, None)]:
        site.station.set_mode(Mode.OFF)
        await site.say("e/data", value, retain)
        site.station.set_mode(Mode.ON)
        await site.settled()
        assert site.state() == state
    await site.reload("e/data", "e/other")
    assert (site.state(), site.line.counters["connects"]) == ((7, "retained"), 1)


async def test_a_will_is_heard_while_the_station_is_stopped(site):
    await site.publish("e/data", 1, retain=True)
    await site.start(plain(station=WILL))
    site.station.set_mode(Mode.OFF)
    await site.say("e/state", "offline")
    site.station.set_mode(Mode.ON)
    await site.settled()
    assert (site.station.state, site.state()) == ("StHardErr", None)


@pytest.mark.parametrize("where", ["line", "station"])
async def test_retained_values_can_be_ignored(site, where):
    await site.publish("e/data", 1, retain=True)
    await site.start(plain(**{where: "retained: ignore"}))
    assert (site.shown, site.line.counters["retained_ignored"]) == ([], 1)
    await site.say("e/data", 2, retain=True)
    assert site.state() == (2, "live")


@pytest.mark.parametrize("address", ["e/data", "e/d.*"])
async def test_a_station_whose_filter_is_removed_goes_down_until_it_is_back(site, address):
    await site.start(plain("topic_filter: [marker, e/+]").replace("e/data", address))
    await site.say("e/data", 1, retain=True)
    await site.reload("e/+]", "x/+]")
    assert (site.state(), site.station.error) == (None, "no topic_filter covers its topic")
    await site.publish("e/data", 2, retain=True)
    await site.reload("x/+]", "e/+]")
    assert (site.state(), site.station.state) == ((2, "retained"), "StOn")


async def test_a_filter_that_lingers_in_the_brokers_session_feeds_no_point(site):
    body = plain("topic_filter: [marker, old/#]").replace("e/data", "'.*'")
    await site.start(body)
    await site.driver.__aexit__()
    await site.start(body.replace("old/", "new/"))
    await site.say("old/x", 1)
    await site.say("new/x", 2)
    assert site.shown == [("v", 2)]


OUTPUT = """
payload_type: json
%s
stations:
  s:
    address: %s
    points:
      v: {type: Ai, address: JA=v}
      sp: {type: Ao, address: JA=sp, topic: %s, payload: '{"sp": {value}}', readback_timeout: 0.3}
"""


@pytest.mark.parametrize(
    ("address", "topic"), [("e/.*", "e/cmd"), ("'.*'", "e/cmd"), ("e/data", "e/data")]
)
@pytest.mark.parametrize("retain", [False, True])
async def test_our_own_command_is_no_reading(site, address, topic, retain):
    body = OUTPUT % (f"publish_retain: {retain}", address, topic)
    await site.start(body)
    await site.say("e/data", '{"v": 1, "sp": 10}')
    await site.write("sp", 20)
    await until(lambda: site.state("sp") == (10, "live"))
    assert (site.state(), site.station.counters["received"]) == ((1, "live"), 1)
    await site.driver.__aexit__()
    await site.start(body)
    assert site.shown == [("v", 1), ("sp", 10), ("sp", 20), ("sp", 10)]


async def test_the_devices_confirmation_counts_although_it_looks_like_our_command(site):
    await site.start(OUTPUT % ("missing: keep", "e/data", "e/data"))
    await site.write("sp", 20)
    await site.say("e/data", '{"sp": 20}')
    assert site.state("sp") == (20, "live")


async def test_a_message_queued_during_an_outage_is_shown_once_behind_ack_id(site):
    points = "}\n      id: {type: Ci, address: IN_ID}\n      ack: {type: Co, address: ACK_ID"
    await site.start(plain(point=points).replace("Ai", "TxtI"))
    async with site.outage():
        await site.publish("e/data", "one", qos=1, retain=True)
    await site.write("ack", site.point("id").value)
    await site.settled()
    assert [value for name, value in site.shown if name == "v"] == ["one"]


@pytest.mark.parametrize("is_stamped", [False, True])
async def test_a_queued_message_does_not_beat_a_retained_one_that_may_be_later(site, is_stamped):
    await site.start(STAMPED % ("", "") if is_stamped else plain())
    async with site.outage():
        await site.publish("e/data", sample(1, age=2) if is_stamped else 1, retain=True, qos=1)
        await site.publish("e/data", sample(2) if is_stamped else 2, retain=True)
    assert site.state() == ((2, "retained") if is_stamped else None)


async def test_news_on_two_topics_has_no_order(site):
    await site.start(plain().replace("e/data", "e/.*"))
    async with site.outage():
        await site.publish("e/y", 4, retain=True)
        await site.publish("e/x", 5, retain=True)
    assert site.state() is None


async def test_what_another_broker_retains_is_no_news(site, tmp_path):
    await site.start(plain(station=WILL))
    await site.say("e/data", 2)
    await site.say("e/state", "offline")
    with Mosquitto(tmp_path) as other:
        other.publish("e/data", "-5", retain=True)
        other.publish("e/state", "online", retain=True)
        path = site.driver.site.path
        path.write_text(path.read_text().replace(str(site.relay.port), str(other.port)))
        await site.driver.reload()
        await until(lambda: site.line.counters["received"] == 2)
        assert (site.station.state, site.shown) == ("StHardErr", [("v", 2)])


async def test_a_dead_device_stays_dead_under_a_new_name(site):
    await site.publish("e/data", 1, retain=True)
    await site.start(plain(station=WILL))
    await site.say("e/state", "offline")
    await site.reload(" s:", " renamed:")
    assert site.line.stations["renamed"].state == "StHardErr"


async def test_an_old_will_buries_nobody_while_the_connection_lasts(site):
    await site.publish("e/state", "offline", retain=True)
    await site.start(plain(station=WILL))
    await site.reconnect()
    await site.say("e/data", 1)
    await site.reload("v: {", "w: {type: Ai, address: IN_DATA}\n          v: {")
    assert site.state() == (1, "live")
