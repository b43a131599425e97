import asyncio
import logging
import sqlite3
from contextlib import closing

import pytest

from kom import service
from kom.api import requests
from kom.errors import WriteFailed
from kom.writes import Delivery
from tests.kom.api.support import answer_when_told, serving
from tests.support.waiting import until

PUMP = "/api/points/plant.boiler.pump"
HEAD = f"PUT {PUMP} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 11\r\n\r\n".encode()


def outcome(answer):
    return answer[0], answer[1]["outcome"]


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
async def test_a_bad_body_sends_nothing(api, body, cause, caplog):
    status, answer = await api.call("PUT", PUMP, data=body)
    assert (status, api.line.sent) == (400, [])
    assert cause in answer["error"]
    assert answer["outcome"] == "not done"
    assert caplog.text.count("by 127.0.0.1 via api: not done") == 1


async def test_a_priority_in_the_query_is_not_silently_ignored(api):
    status, _ = await api.call("PUT", f"{PUMP}?priority=1", json={"value": 1})
    assert (status, api.line.sent) == (400, [])


async def test_inputs_and_values_out_of_range(api):
    assert (await api.put("temp", value=1))[0] == 400
    assert (await api.put("setpoint", value=101))[0] == 400
    assert (await api.call("DELETE", "/api/holds/plant.boiler.temp"))[0] == 400


async def test_a_hold_stands_until_it_is_released(api):
    assert (await api.put("pump", value=1, priority=3))[1]["priority"] == 3
    assert outcome(await api.put("pump", value=0)) == (409, "not done")
    status, point = await api.call("DELETE", "/api/holds/plant.boiler.pump")
    assert (status, point["priority"], point["value"]) == (200, None, True)
    assert outcome(await api.put("pump", value=0)) == (200, "done")


async def test_queued_refused_and_unanswered():
    async with serving(line_settings={"write_timeout": 0.05}) as api:
        answer_when_told(api.line).set_result(Delivery.QUEUED)
        assert outcome(await api.put("pump", value=1)) == (202, "queued")
        answer_when_told(api.line).set_exception(WriteFailed("jammed"))
        error = {"error": "cannot write plant.boiler.pump: jammed", "outcome": "not done"}
        assert await api.put("pump", value=1) == (502, error)
        answer_when_told(api.line)
        assert outcome(await api.put("pump", value=1)) == (504, "unknown")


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
    monkeypatch.setattr(service, "STOP_GRACE", 10 if confirms else 0.05)
    async with serving() as api:
        answer = answer_when_told(api.line)
        reader, writer = await asyncio.open_connection("127.0.0.1", api.port)
        writer.write(HEAD + b'{"value":1}')
        await until(lambda: api.line.sent)
        if confirms:
            asyncio.get_running_loop().call_later(0.1, answer.set_result, Delivery.CONFIRMED)
    assert f" {status} ".encode() in await reader.readline()
    writer.close()


async def test_a_write_that_had_not_left_when_the_driver_stopped_is_not_done(monkeypatch):
    monkeypatch.setattr(service, "STOP_GRACE", 0.05)
    async with serving() as api:
        tracked = []

        async def never_send(point, raw):
            tracked.append(api.line.track_write(point))
            await asyncio.Event().wait()

        api.line.write = never_send
        reader, writer = await asyncio.open_connection("127.0.0.1", api.port)
        writer.write(HEAD + b'{"value":1}')
        await until(lambda: tracked)
    answer = await reader.read()
    writer.close()
    assert b" 502 " in answer
    assert b'"outcome":"not done"' in answer


async def test_every_command_is_on_record_with_its_peer(caplog):
    caplog.set_level(logging.INFO, "write")
    station, right = "/api/lines/plant/stations/boiler", {"Authorization": "Bearer sesame"}
    async with serving(token="sesame") as api:
        for method, path, body, headers, words in (
            ("PUT", PUMP, {"value": 1, "priority": 3}, right, "pump = 1 at priority 3"),
            ("PUT", f"{PUMP}s", {"value": 7}, right, "pumps = 7"),
            ("DELETE", "/api/holds/plant.boiler.pump", None, right, "released from priority 3"),
            ("DELETE", "/api/holds/plant.boiler.temp", None, right, "release refused"),
            ("PUT", station, {"mode": "off", "persist": "no"}, right, "persist is true or false"),
            ("PUT", station, {"mode": "off"}, right, "plant.boiler set to off"),
        ):
            caplog.clear()
            await api.call(method, path, json=body, headers=headers)
            (record,) = (each.getMessage() for each in caplog.records if each.name == "write")
            assert words in record
            assert "by 127.0.0.1 via api" in record


async def test_a_locked_store_delays_no_answer_and_is_admitted():
    async with serving(line_settings={"write_timeout": 0.2}) as api:
        await api.put("pump", value=1, priority=5)
        await api.driver.store.committed()
        (file,) = api.driver.site.state_dir.glob("*.db")
        with closing(sqlite3.connect(file)) as other:
            other.execute("BEGIN EXCLUSIVE")
            async with asyncio.timeout(3):
                _, held = await api.put("pump", value=1, priority=3)
                _, released = await api.call("DELETE", "/api/holds/plant.boiler.pump")
                body = {"mode": "simulated", "persist": True}
                _, kept = await api.call("PUT", "/api/lines/plant/stations/boiler", json=body)
        assert (held["outcome"], held["priority"], held["hold_saved"]) == ("done", 3, False)
        assert (released["priority"], released["hold_saved"]) == (None, False)
        assert (kept["persistent"], kept["mode_saved"]) == (True, False)
        await api.driver.store.committed()
        assert "hold_saved" not in (await api.call("DELETE", "/api/holds/plant.boiler.pump"))[1]
