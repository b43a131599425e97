import asyncio

import pytest

from kom.api import requests, writing
from kom.errors import WriteFailed
from kom.writes import Delivery
from tests.kom.api.support import answer_when_told, serving
from tests.support.waiting import until

PUMP = "/api/points/plant.boiler.pump"
HEAD = f"PUT {PUMP} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 11\r\n\r\n".encode()


async def test_a_write_needs_no_content_type(api):
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    status, point = await api.call("PUT", PUMP, data='{"value": "on"}', headers=form)
    assert (status, point["value"]) == (200, True)
    assert api.line.sent == [("plant.boiler.pump", True)]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"", "JSON object"),
        (b"true", "JSON object"),
        (b"\xff", "JSON object"),
        pytest.param(b"[" * 100_000, "JSON object", id="deep"),
        (b'{"value": NaN}', "JSON object"),
        (b"{}", 'no "value"'),
        (b'{"value": null}', "a value is required"),
        (b'{"value": 7}', "not on/off"),
        (b'{"value": 1, "prio": 1}', "unknown key 'prio'"),
        (b'{"value": 1, "priority": 17}', "priority"),
        (b'{"value": 1, "priority": true}', "priority"),
    ],
)
async def test_a_bad_body_sends_nothing(api, body, cause):
    status, answer = await api.call("PUT", PUMP, data=body)
    assert (status, api.line.sent) == (400, [])
    assert cause in answer["error"]


async def test_a_priority_in_the_query_is_not_silently_ignored(api):
    status, _ = await api.call("PUT", f"{PUMP}?priority=1", json={"value": 1})
    assert (status, api.line.sent) == (400, [])


async def test_inputs_and_values_out_of_range(api):
    assert (await api.put("temp", value=1))[0] == 400
    assert (await api.put("setpoint", value=101))[0] == 400
    assert (await api.call("DELETE", "/api/holds/plant.boiler.temp"))[0] == 400


async def test_a_hold_stands_until_it_is_released(api):
    assert (await api.put("pump", value=1, priority=3))[1]["priority"] == 3
    assert (await api.put("pump", value=0))[0] == 409
    status, point = await api.call("DELETE", "/api/holds/plant.boiler.pump")
    assert (status, point["priority"], point["value"]) == (200, None, True)
    assert (await api.put("pump", value=0))[0] == 200


async def test_queued_refused_and_unanswered():
    async with serving(line_settings={"write_timeout": 0.05}) as api:
        answer_when_told(api.line).set_result(Delivery.QUEUED)
        assert (await api.put("pump", value=1))[0] == 202
        answer_when_told(api.line).set_exception(WriteFailed("jammed"))
        error = {"error": "cannot write plant.boiler.pump: jammed"}
        assert await api.put("pump", value=1) == (502, error)
        answer_when_told(api.line)
        assert (await api.put("pump", value=1))[0] == 504


async def test_hanging_up_does_not_cancel_a_write(api):
    answer = answer_when_told(api.line)
    async with api.raw(HEAD + b'{"value":1}'):
        await until(lambda: api.line.sent)
    await api.get("/healthz")  # by now the server has seen the hang-up
    answer.set_result(Delivery.CONFIRMED)
    await until(lambda: api.point("pump").value is True)


async def test_half_a_body_times_out(api, monkeypatch):
    monkeypatch.setattr(requests, "BODY_TIMEOUT", 0.05)
    async with api.raw(HEAD + b'{"value"') as reader:
        assert b" 408 " in await reader.readline()
    assert api.line.sent == []


@pytest.mark.parametrize(("confirms", "status"), [(True, 200), (False, 504)])
async def test_a_write_in_flight_is_answered_when_the_driver_stops(monkeypatch, confirms, status):
    monkeypatch.setattr(writing, "STOP_GRACE", 10 if confirms else 0.05)
    async with serving() as api:
        answer = answer_when_told(api.line)
        reader, writer = await asyncio.open_connection("127.0.0.1", api.port)
        writer.write(HEAD + b'{"value":1}')
        await until(lambda: api.line.sent)
        if confirms:
            asyncio.get_running_loop().call_later(0.1, answer.set_result, Delivery.CONFIRMED)
    assert f" {status} ".encode() in await reader.readline()
    writer.close()
