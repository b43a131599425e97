"""An outbox holds state as well as changes, and an orphaned one can be dealt with."""

from contextlib import asynccontextmanager

import pytest

from kom import times
from kom.config.model import Mode, PointConfig
from kom.driver import Driver
from kom.errors import REMOVED
from kom.keeping import TransientRecord
from kom.points import NO_VALUE_YET
from kom.store import follower
from kom.store.follower import NOT_FORWARDED
from kom.table import glob_selector
from kom.values import PointType
from tests.kom.store.test_store import execute, site_in
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_observer import observing
from tests.support.running import KomProcess
from tests.support.waiting import free_port, until


@asynccontextmanager
async def following(tmp_path, points, glob="*"):
    """Yields the driver, the outbox, and `taken()`: what is new, as (point, value or reason)."""
    driver = Driver(site_in(tmp_path, points))
    outbox = driver.store.outbox("l")
    outbox.follow(glob_selector(glob), with_state=True)

    async def taken():
        records = []
        while some := await outbox.read(0, 100):
            records += some
            outbox.confirm(0, some[-1].id)
        return [(each.name[4:], each.reason or each.value) for each in records]

    async with driver:
        await until(lambda: driver.lines["l"].connected)
        yield driver, outbox, taken


async def test_each_point_that_is_newly_followed_gives_its_state(tmp_path):
    async with following(tmp_path, {"a": "Ci", "b": "Ci"}, "*.a") as (driver, outbox, taken):
        assert await taken() == [("a", NO_VALUE_YET)]
        for point in driver.table:
            point.update(7, 1000)
        outbox.follow(glob_selector("*"), with_state=True)
        assert await taken() == [("a", 7), ("b", 7)]
        config = PointConfig(type=PointType.CI, address="x")
        driver.lines["l"].stations["s"].add_point("c", config, times.now())
        outbox.follow(None)
        outbox.follow(glob_selector("*.b", "*.c"), with_state=True)
        assert await taken() == [
            ("c", NO_VALUE_YET),
            ("a", NOT_FORWARDED),
            ("b", 7),
            ("c", NO_VALUE_YET),
        ]


async def test_a_point_that_was_removed_while_kom_was_off_is_sent_as_invalid(tmp_path):
    async with following(tmp_path, {"a": "Ci", "b": "Ci"}) as (_, _, taken):
        pass
    for is_owed in (True, False):
        async with following(tmp_path, {"a": "Ci"}) as (_, _, taken):
            assert (("b", REMOVED) in await taken()) is is_owed


async def test_neither_a_hold_nor_a_simulated_value_is_forwarded(tmp_path):
    async with following(tmp_path, {"a": "Co"}) as (driver, outbox, taken):
        (point,) = driver.table
        await driver.writer.write(point, 1, 3)
        await taken()
        outbox.is_flowing = True
        driver.writer.release(point)
        assert await taken() == []
        point.station.set_mode(Mode.SIMULATED)
        await driver.writer.write(point, 2)
        outbox.restate()
        assert [type(shown) for _, shown in await taken()] == [str, str]


async def test_a_transient_value_is_forwarded_live_and_never_stored(tmp_path):
    async with following(tmp_path, {"a": "Ci"}) as (driver, outbox, taken):
        await taken()
        for value in (1, 2):
            with driver.table.transient():
                driver.table.get("l.s.a").update(value, 1000)
        outbox.is_flowing = True
        await driver.store.committed()
        (record,) = await outbox.read(0, 10)
        assert (type(record), record.value) == (TransientRecord, 2)
        assert execute(tmp_path, "SELECT * FROM outbox") == []


async def test_a_record_that_is_set_aside_is_named_and_leaves_the_others(tmp_path):
    async with following(tmp_path, {"a": "Ci", "b": "Ci", "c": "Ci"}) as (driver, outbox, taken):
        outbox.set_aside((await outbox.read(0, 10))[1], "too large")
        assert [name for name, _ in await taken()] == ["a", "c"]
        assert "l.s.b: too large" in driver.store.describe()["warnings"][0]


SITE = """
lines:
  plant:
    protocol: mqtt
    host: 127.0.0.1:{port}
    topic_filter: data
    stations: {{s: {{address: data, timeout: 1m, points: {{v: {{type: Ci, address: IN_DATA}}}}}}}}
  {name}: {{protocol: mqtt-publish, host: "127.0.0.1:{uplink}", publish: ["plant.*"]}}
"""


@pytest.mark.parametrize("verb", ["adopt", "drop"])
async def test_the_backlog_of_a_renamed_uplink_is_reported_and_can_be_dealt_with(tmp_path, verb):
    with Mosquitto(tmp_path) as broker, observing(broker.port, "kom/plant/#") as office:
        broker.publish("data", "41", retain=True)
        before = SITE.format(port=broker.port, name="old", uplink=free_port())
        with KomProcess(before, tmp_path) as kom:
            await until(lambda: kom.point("plant.s.v")["valid"])
        broker.publish("data", "42", retain=True)
        after = SITE.format(port=broker.port, name="new", uplink=broker.port)
        with KomProcess(after, tmp_path) as kom:
            assert "the outbox old has no uplink" in kom.cli("status").stdout
            assert "no orphaned outbox" in kom.cli("outbox", "drop", "new").stderr
            assert "no uplink that" in kom.cli("outbox", "adopt", "old", "plant").stderr
            assert kom.cli("outbox", verb, "old", *["new"] * (verb == "adopt")).returncode == 0
            assert "has no uplink" not in kom.cli("status").stdout
            broker.publish("data", "43")
            await until(lambda: any(b'"value":43' in payload for _, payload in office.messages))
    old = [payload for _, payload in office.messages if b'"value":41' in payload]
    assert [b'"historical":true' in payload for payload in old] == [True] * (verb == "adopt")


async def test_the_state_follows_a_backlog_that_has_lost_samples(tmp_path):
    async with following(tmp_path, {"a": "Ci", "b": "Ci"}) as (driver, outbox, taken):
        a, b = driver.table
        outbox.max_size = 4096
        a.update(99, 1000)
        for value in range(500):
            b.update(value, 1000)
        await driver.store.committed()
        records = await taken()
        assert (len(records) < 200, records[-3:]) == (True, [("b", 499), ("a", 99), ("b", 499)])


async def test_a_point_that_was_refused_is_tried_again(tmp_path, monkeypatch):
    monkeypatch.setattr(follower, "RETRY_REFUSED_AFTER", 0.01)
    async with following(tmp_path, {"a": "Ci", "b": "Ci"}) as (driver, outbox, taken):
        await taken()
        driver.table.get("l.s.a").update(2, 1000)
        outbox.set_aside((await outbox.read(0, 1))[0], "forbidden")
        assert await until(taken) == [("a", 2)]


async def test_the_present_value_follows_history_that_the_peer_cannot_tell(tmp_path):
    async with following(tmp_path, {"a": "Ci"}) as (driver, outbox, taken):
        (point,), outbox.marks_history = driver.table, False
        point.update(50, 2000)
        await taken()
        before = outbox.last_id
        point.update_past(1, 1000)
        await until(lambda: outbox.last_id == before + 2)
        assert await taken() == [("a", 1), ("a", 50)]
