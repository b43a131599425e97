import pytest

from kom.errors import LinkError
from tests.support.waiting import until

BOILER = "/api/lines/plant/stations/boiler"


async def test_lines(api):
    status, line = await api.get("/api/lines/plant")
    assert (status, line["connected"], line["stations"][0]["state"]) == (200, True, "StOn")
    store = (await api.get("/api/store"))[1]
    assert await api.get("/api/lines") == (200, {"lines": [line], "store": store})
    error = {"error": "there is no line named 'plnt'; did you mean 'plant'?"}
    assert await api.get("/api/lines/plnt") == (404, error)


async def test_stopping_simulating_and_starting_a_station(api):
    assert (await api.call("PUT", BOILER, json={"mode": "off"}))[1]["state"] == "StOff"
    assert (await api.put("pump", value=1))[0] == 502
    assert (await api.call("PUT", BOILER, json={"mode": "simulated"}))[1]["state"] == "StSimul"
    assert (await api.put("temp", value=5))[1]["value"] == 5
    assert api.line.sent == []
    await until(lambda: not api.line.connected)
    await api.call("PUT", BOILER, json={"mode": "on"})
    await until(lambda: api.line.stations["boiler"].state == "StOn")


@pytest.mark.parametrize("body", [{}, {"mode": "up"}, {"mode": []}, {"mode": "off", "x": 1}])
async def test_bad_modes(api, body):
    assert (await api.call("PUT", BOILER, json=body))[0] == 400
    assert api.line.stations["boiler"].active


async def test_an_unknown_station(api):
    status, answer = await api.call("PUT", f"{BOILER}s", json={"mode": "off"})
    assert status == 404
    assert "did you mean 'boiler'" in answer["error"]


async def test_metrics(api):
    api.point("temp").update(1, 0)
    api.line.counters["odd name"] += 3
    metrics = await api.metrics()
    assert metrics["kom_line_connected", "plant", "fake"] == 1
    assert metrics["kom_line_received_total", "plant"] == 0
    assert metrics["kom_line_odd_name_total", "plant"] == 3
    assert metrics["kom_stations", "plant", "StOn"] == 1
    assert (metrics["kom_points", "plant", "true"], metrics["kom_points", "plant", "false"]) == (
        1,
        4,
    )
    assert metrics["process_resident_memory_bytes",] > 0
    assert ("kom_log_suppressed_total",) in metrics
    assert "boiler" not in str(metrics)


async def test_a_dead_line_shows_in_the_metrics_and_not_in_the_health(api):
    api.line.refusal = LinkError("refused")
    api.line.fail(LinkError("lost"))
    await until(lambda: not api.line.connected)
    assert (await api.metrics())["kom_line_connected", "plant", "fake"] == 0
    assert await api.get("/healthz") == (200, {"status": "ok"})
