import asyncio
import json
import logging
from contextlib import suppress

import pytest
import trustme

from kom.api.requests import LARGEST_BODY
from kom.client import Client, Unreachable
from kom.errors import KomError
from kom.http import connections
from kom.service import running
from tests.kom.api.support import POINTS, serving
from tests.support.fake_line import FakeLine, fake_line, fake_site

PUT = b"PUT /api/points/plant.boiler.note HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n"


async def first_answer(reader):
    head = (await reader.readuntil(b"\r\n\r\n")).decode()
    return int(head.split()[1]), json.loads(await reader.readline())["error"]


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (b"GET /nothing HTTP/1.0\r\n\r\n", 404),
        (b"GET /api/points/%ff%00 HTTP/1.0\r\n\r\n", 404),
        (b"POST /api/points HTTP/1.0\r\n\r\n", 405),
        (PUT + b"Content-Length: 99999999999\r\n\r\n", 413),
        pytest.param(
            PUT + b"Transfer-Encoding: chunked\r\n\r\n200000\r\n" + b" " * 2 * LARGEST_BODY,
            413,
            id="endless chunk",
        ),
        (PUT + b"Expect: magic\r\nContent-Length: 0\r\n\r\n", 417),
        (PUT + b"Authorization: Bearer hunter2\x00\r\n\r\n", 400),
        (PUT + b"Authorization : Bearer hunter2\r\n\r\n", 400),
        pytest.param(PUT + b"Authorization: " + b"hunter2" * 5000 + b"\r\n\r\n", 400, id="long"),
        (PUT + b"Transfer-Encoding: chunked\r\n\r\nhunter2\r\n", 400),
        (PUT + b"Content-Encoding: gzip\r\nContent-Length: 7\r\n\r\nhunter2", 400),
        (b"\x16\x03\x01hunter2\r\n\r\n", 400),
    ],
)
async def test_every_error_is_json_and_quotes_no_secret(api, caplog, sent, status):
    caplog.set_level(logging.DEBUG)
    async with api.raw(sent) as reader:
        answered, error = await first_answer(reader)
    assert answered == status
    assert (await api.get("/healthz"))[0] == 200
    assert "hunter2" not in error + caplog.text
    assert "Traceback" not in caplog.text


async def test_a_bug_is_a_500_with_its_details_in_the_log_only(api, caplog):
    api.line.summary = lambda: 1 / 0
    assert await api.get("/api/lines") == (500, {"error": "internal error: see the log"})
    assert "ZeroDivisionError" in caplog.text


async def test_a_silent_connection_is_closed_but_not_an_event_stream(api, monkeypatch):
    monkeypatch.setattr(connections, "IDLE_TIMEOUT", 0.3)
    async with api.events() as events, api.raw(b"GET /hea") as silent:
        await events.next("snapshot")
        assert await silent.read() == b""
        api.point("temp").update(1, 0)
        assert await events.next("change")


async def test_connections_are_bounded(api, monkeypatch, caplog):
    monkeypatch.setattr(connections, "_MOST_CONNECTIONS", 1)
    async with api.events(), api.raw(b"GET /healthz HTTP/1.0\r\n\r\n") as extra:
        with suppress(ConnectionResetError):
            assert await extra.read() == b""
    assert "refused a connection" in caplog.text


async def test_a_port_in_use_is_found_before_any_line_opens(api, monkeypatch):
    opened = []
    monkeypatch.setattr(FakeLine, "run", lambda line: opened.append(line))
    site = fake_site(fake_line("plant", {"boiler": POINTS}), listen=f"127.0.0.1:{api.port}")
    with pytest.raises(KomError, match=f"127.0.0.1:{api.port}: the port is in use"):
        async with running(site):
            pass
    assert opened == []


async def test_tls(tmp_path):
    authority, ca_file, cert_file = trustme.CA(), tmp_path / "ca.pem", tmp_path / "server.pem"
    authority.cert_pem.write_to_path(ca_file)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(cert_file)
    async with serving(tls={"cert_file": cert_file}) as api:
        assert len(await asyncio.to_thread(Client(api.url, ca_file=ca_file).points)) == 5
        with pytest.raises(Unreachable, match="not trusted"):
            await asyncio.to_thread(Client(api.url).points)
        with pytest.raises(Unreachable, match="say https"):
            await asyncio.to_thread(Client(api.url.replace("https", "http")).points)
    with pytest.raises(KomError, match="matching, unencrypted key"):
        async with serving(tls={"cert_file": ca_file}):
            pass
