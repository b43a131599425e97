import asyncio
from urllib.parse import quote

import pytest

from kom.points import Point
from tests.kom.api.support import numbered, serving


async def test_a_point_has_the_documented_shape(api):
    api.point("temp").update(21.5, 1631601127507)
    assert await api.get("/api/points/plant.boiler.temp") == (
        200,
        {
            "name": "plant.boiler.temp",
            "type": "Ai",
            "value": 21.5,
            "valid": True,
            "reason": None,
            "time": "2021-09-14T06:32:07.507Z",
            "origin": "live",
            "unit": "°C",
            "priority": None,
        },
    )


@pytest.mark.parametrize(
    ("query", "names", "total"),
    [
        ("", "temp setpoint pump note since", 5),
        ("match=*.s*", "setpoint since", 2),
        ("match=*.note&match=*.temp", "temp note", 2),
        ("match=nothing", "", 0),
        ("limit=2&offset=1", "setpoint pump", 5),
        ("limit=0", "", 5),
        ("offset=999999999999999999", "", 5),
    ],
)
async def test_listing(api, query, names, total):
    _, answer = await api.get(f"/api/points?{query}")
    assert [point["name"].split(".")[2] for point in answer["points"]] == names.split()
    assert answer["total"] == total


@pytest.mark.parametrize(
    "query", ["limit=-1", "limit=x", "offset=1.5", "limit=1&limit=2", "match=", "mach=a", "%ff=1"]
)
async def test_bad_queries_are_refused(api, query):
    status, answer = await api.get(f"/api/points?{query}")
    assert (status, list(answer)) == (400, ["error"])


async def test_any_name_can_be_read_written_and_released():
    names = ["a.b", "a/b", "a//b/", "x/../y", "a[1]", "{a}", "a b", "a+b", "teplota °Č", "50%"]
    names += ["a%2Fb", "a%25", "a?b#c", "a\nb"]
    async with serving(dict.fromkeys(names, "Co")) as api:
        for number, name in enumerate(names):
            path = quote(name, safe="")
            assert (await api.put(path, value=number, priority=1))[0] == 200, name
            assert api.point(name).value == number
            assert (await api.get(f"/api/points/plant.boiler.{path}"))[1]["value"] == number
            assert (await api.call("DELETE", f"/api/holds/plant.boiler.{path}"))[0] == 200
        assert (await api.get("/api/points/plant.boiler.a/b"))[1]["value"] == 1


@pytest.mark.parametrize(
    "name", ["plant.boiler.tmep", "plnt.boiler.temp", "Plant.Boilr.TEMP", "temp", "boiler.temp"]
)
async def test_an_unknown_point_gets_a_suggestion(api, name):
    status, answer = await api.get(f"/api/points/{name}")
    assert status == 404
    assert answer["error"].endswith("did you mean 'plant.boiler.temp'?")


async def test_a_long_list_is_whole_and_lets_the_loop_run(monkeypatch):
    described, per_turn, describe = [], [], Point.describe
    monkeypatch.setattr(Point, "describe", lambda point: described.append(1) or describe(point))
    async with serving(numbered(5000)) as api:
        listing = asyncio.create_task(api.get("/api/points"))
        while not listing.done():
            await asyncio.sleep(0)
            per_turn.append(len(described))
            described.clear()
        assert [p["name"] for p in listing.result()[1]["points"]] == [p.name for p in api.table]
    assert 0 < max(per_turn) < 1000


async def test_values_longer_than_a_slice():
    async with serving(dict.fromkeys("abc", "TxtI")) as api:
        for point in api.table:
            point.set("é" * 200_000, 0)
        _, answer = await api.get("/api/points")
        assert [point["value"] for point in answer["points"]] == ["é" * 200_000] * 3
