"""What a reload of the API's own settings does to the requests that are open."""

import asyncio
from dataclasses import replace

import pytest

from kom.line import Scan
from kom.writes import Delivery
from tests.kom.api.support import answer_when_told, serving
from tests.support.fake_line import fake_site
from tests.support.waiting import until


def bearer(token):
    return {"Authorization": f"Bearer {token}"} if token else {}


def edit_api(api, **settings):
    api.driver.load = lambda *_: replace(api.driver.site, api=fake_site(**settings).api)


async def endless_scan():
    await asyncio.Event().wait()
    yield


@pytest.mark.parametrize("old", ["old", None])
async def test_a_new_token_ends_every_stream_and_spares_the_answers_that_are_due(old):
    async with serving(token=old) as api:
        api.session.headers.update(bearer(old))
        api.line.scan = lambda *_: Scan(range(1), endless_scan())
        streams = [
            await api.request("GET", "/api/events"),
            await api.request("GET", "/api/events?interval=1h"),
            await api.request("GET", "/api/lines/plant/trace"),
            await api.request("POST", "/api/lines/plant/scan"),
        ]
        confirmation = answer_when_told(api.line)
        write = asyncio.create_task(api.put("pump", value=1))
        await until(lambda: api.line.sent)
        edit_api(api, token="new", listen="127.0.0.1:1")
        status, differences = await api.call("POST", "/api/reload")
        assert (status, differences["needs_restart"]) == (200, ["api"])
        api.point("temp").update(12345.5, 0)
        for stream in streams:
            assert stream.status == 200
            assert b"12345.5" not in await asyncio.wait_for(stream.read(), 5)
        confirmation.set_result(Delivery.CONFIRMED)
        assert (await write)[0] == 200
        assert (await api.get("/api/points"))[0] == 401
        assert (await api.get("/api/points", headers=bearer("new")))[0] == 200


async def test_a_write_whose_body_comes_after_the_change_is_refused(api):
    reader, writer = await asyncio.open_connection("127.0.0.1", api.port)
    writer.write(b"PUT /api/points/plant.boiler.pump HTTP/1.0\r\nContent-Length: 11\r\n\r\n")
    await api.get("/healthz")  # by now the server has admitted it
    edit_api(api, token="new")
    await api.driver.reload()
    writer.write(b'{"value":1}')
    assert b" 401 " in await reader.readline()
    writer.close()
    assert api.line.sent == []


async def test_lower_limits_apply_to_open_streams(api):
    async with api.events() as older, api.events() as newer:
        for events in (older, newer):
            await events.next("snapshot")
        edit_api(api, max_event_readers=1, max_event_backlog=2)
        await api.driver.reload()
        assert await newer.block() is None
        for value in range(3):
            api.point("temp").update(value, 0)
        await older.next("snapshot")
