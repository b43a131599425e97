import logging

import pytest

from tests.kom.api.support import serving

PUMP = "/api/points/plant.boiler.pump"


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "page.example"},
        {"Host": "127.0.0.1.page.example:8021"},
        {"Host": "localhost@page.example"},
        {"Host": "0.0.0.0:8021"},
        {"Origin": "http://page.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ],
)
async def test_a_web_page_can_neither_read_nor_write(api, headers):
    for path in (PUMP, "/api/events", "/metrics"):
        assert (await api.get(path, headers=headers))[0] == 403
    assert (await api.call("PUT", PUMP, json={"value": 1}, headers=headers))[0] == 403
    assert api.line.sent == []


async def test_local_programs_and_the_address_bar_are_served(api):
    for headers in (
        {"Host": "LOCALHOST:9000"},
        {"Host": "[::1]:8021"},
        {"Origin": api.url},
        {"Sec-Fetch-Site": "none"},
    ):
        assert (await api.get(PUMP, headers=headers))[0] == 200


@pytest.mark.parametrize("path", [PUMP, "/api/points", "/api/events", "/metrics", "/nothing"])
async def test_no_answer_invites_a_browser(api, path):
    async with api.request("GET", path) as response:
        assert response.headers["X-Content-Type-Options"] == "nosniff"
        assert not [name for name in response.headers if name.lower().startswith("access-control")]


async def test_the_token(caplog):
    caplog.set_level(logging.DEBUG)
    async with serving(token="sésame") as api:
        for offer in ("", "Bearer", "Bearer sésam", "Bearer sésame2", "Basic sésame"):
            for path in (PUMP, "/metrics", "/api/events", "/nothing"):
                assert (await api.get(path, headers={"Authorization": offer}))[0] == 401
        assert (await api.get("/healthz"))[0] == 200
        right = {"Authorization": "bearer sésame", "Host": "gateway.example"}
        assert (await api.get(PUMP, headers=right))[0] == 200
        assert (await api.get(PUMP, headers={**right, "Origin": "null"}))[0] == 403
    assert "the token is wrong" in caplog.text
    assert "sésam" not in caplog.text
