import asyncio
import json

import pytest

from kom.api import events as events_module
from kom.api import feeds, responses
from kom.points import Origin
from tests.kom.api.support import numbered, serving
from tests.support.waiting import until

READ_EVENTS = b"GET /api/events HTTP/1.0\r\n\r\n"


async def test_a_snapshot_then_each_change_as_it_was(api):
    async with api.events() as events:
        assert await events.next("snapshot") == {"points": [p.describe() for p in api.table]}
        expected = []
        api.table.watch(bool, lambda point: expected.append(point.describe()))
        api.point("temp").update(1.5, 1000)
        api.point("temp").invalidate("gone", 2000)
        api.point("since").update(1648731311, 3000)
        await api.put("note", value="two\n\nlines", priority=4)
        assert [await events.next("change") for _ in range(4)] == expected


async def test_match_selects(api):
    async with api.events("?match=*.pump") as events:
        assert len((await events.next("snapshot"))["points"]) == 1
        api.point("temp").update(1, 0)
        api.point("pump").update(1, 0)
        assert (await events.next("change"))["name"] == "plant.boiler.pump"


async def test_changes_during_the_snapshot_are_neither_lost_nor_repeated():
    async with serving(numbered(6000)) as api:
        busy = [api.point(name) for name in ("p0", "p3000", "p5999")]

        async def count():
            for value in range(10**9):
                for point in busy:
                    point.set(value, 0)
                await asyncio.sleep(0)

        counting = asyncio.create_task(count())
        async with api.events() as events:
            seen = {p["name"]: p["value"] for p in (await events.next("snapshot"))["points"]}
            counting.cancel()
            assert seen[busy[0].name] < seen[busy[-1].name], "the snapshot took no time"
            while any(seen[point.name] != point.value for point in busy):
                change = await events.next("change")
                assert change["value"] == seen[change["name"]] + 1
                seen[change["name"]] += 1


async def test_a_point_added_during_the_snapshot_follows_it(api):
    feed = feeds.EveryChange(10, {})
    feed.begin_snapshot()
    feed.tap(api.point("temp"))
    feed.end_snapshot()
    assert list(feed.take()) == [api.point("temp").describe()]


async def test_a_reader_that_keeps_up_loses_nothing_to_large_batches():
    async with serving(numbered(1), max_event_backlog=5000) as api, api.events() as events:
        await events.next("snapshot")
        for batch in range(4):
            for value in range(2000):
                api.point("p0").set(batch * 2000 + value, 0)
            await asyncio.sleep(0)
        assert [(await events.next("change"))["value"] for _ in range(8000)] == list(range(8000))


@pytest.mark.parametrize(("changes", "length"), [(101, 1), (3, 400)])
async def test_a_backlog_past_its_bounds_becomes_a_snapshot(monkeypatch, changes, length):
    monkeypatch.setattr(feeds, "MOST_TEXT", 1000)
    async with serving(max_event_backlog=100) as api, api.events("?match=*.note") as events:
        await events.next("snapshot")
        for number in range(changes):
            api.point("note").set(str(number) * length, 0)
        assert (await events.next("snapshot"))["points"] == [api.point("note").describe()]
        api.point("note").set("next", 0)
        assert (await events.next("change"))["value"] == "next"
        metrics = await api.metrics()
        assert metrics["kom_event_resyncs_total",] == 1
        assert metrics["kom_event_changes_dropped_total",] == changes


async def test_a_stalled_reader_is_cut_off_while_another_goes_on(api, monkeypatch):
    monkeypatch.setattr(responses, "STALL_TIMEOUT", 0.2)
    async with api.raw(READ_EVENTS) as stalled, api.events("?match=*.temp") as events:
        await stalled.readuntil(b"]}\n\n")
        await events.next("snapshot")
        api.point("note").set("x" * 20_000_000, 0)
        api.point("temp").update(5, 0)
        assert (await events.next("change"))["value"] == 5
        await until(lambda: not api.point("note").taps)
        assert (await api.metrics())["kom_event_readers_cut_off_total",] == 1


async def test_a_stalled_reader_does_not_hold_up_the_stop(monkeypatch):
    monkeypatch.setattr(responses, "STALL_TIMEOUT", 1000)
    async with asyncio.timeout(15), serving() as api:
        api.point("note").set("x" * 20_000_000, 0)
        connection = api.raw(READ_EVENTS)
        await (await connection.__aenter__()).readline()
    assert not api.point("note").taps
    await connection.__aexit__(None, None, None)


async def test_readers_are_limited_and_a_closed_one_frees_its_place():
    async with serving(max_event_readers=1) as api:
        async with api.events():
            status, answer = await api.get("/api/events")
            assert status == 503
            assert "max_event_readers" in answer["error"]
        await until(lambda: not api.point("temp").taps, timeout=5)
        async with api.events() as events:
            assert await events.next("snapshot")


@pytest.mark.parametrize("query", ["", "?interval=1h"])
async def test_heartbeats(api, monkeypatch, query):
    monkeypatch.setattr(events_module, "HEARTBEAT", 0.01)
    async with api.events(query) as events:
        await events.next("snapshot")
        assert [await events.block(), await events.block()] == [": heartbeat"] * 2


async def test_an_interval_gives_the_latest_state_once():
    async with serving(numbered(1500), max_event_backlog=1) as api:
        async with api.events("?interval=20ms") as events:
            await events.next("snapshot")
            for last in (3, 6):
                for value in range(last - 2, last + 1):
                    for point in api.table:
                        point.set(value, 0)
                changes = [await events.next("change") for _ in range(1500)]
                assert {c["name"]: c["value"] for c in changes} == {p.name: last for p in api.table}
        assert (await api.metrics())["kom_event_resyncs_total",] == 0


@pytest.mark.parametrize("query", ["interval=soon", "interval=0", "interval=2h", "limit=1"])
async def test_bad_queries_are_refused(api, query):
    assert (await api.get(f"/api/events?{query}"))[0] == 400


async def test_the_last_changes_arrive_before_the_stream_ends():
    async with serving() as api:
        reader, writer = await asyncio.open_connection("127.0.0.1", api.port)
        writer.write(b"GET /api/events?interval=1h HTTP/1.0\r\n\r\n")
        await reader.readuntil(b"]}\n\n")
        api.point("temp").update(7, 0)
    assert json.loads((await reader.read()).removeprefix(b"event: change\ndata: "))["value"] == 7
    writer.close()


async def test_a_change_has_the_origin_of_its_own_moment(api):
    async with api.events("?match=*.temp") as events:
        await events.next("snapshot")
        api.point("temp").set(1.0, 0, origin=Origin.RETAINED)
        api.point("temp").update(2.0, 0)
        assert (await events.next("change"))["origin"] == "retained"
        assert await events.next("change") == api.point("temp").describe()
