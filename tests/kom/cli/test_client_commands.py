"""The client commands, run as a user runs them, against a service on a fake line."""

import asyncio
import json
import signal
import subprocess
import sys
from contextlib import asynccontextmanager

import pytest

from kom.errors import WriteFailed
from kom.points import Origin
from kom.writes import Delivery
from tests.kom.api.support import answer_when_told, numbered, serving
from tests.support.running import KOM, KomProcess, environment, run_kom
from tests.support.waiting import free_port, until


async def kom(url, *arguments, **env):
    return await asyncio.to_thread(run_kom, *arguments, env={"KOM_URL": url, **env})


@asynccontextmanager
async def started(url, *arguments):
    process = await asyncio.create_subprocess_exec(
        *KOM,
        *arguments,
        env=environment({"KOM_URL": url}),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    try:
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.communicate()


@asynccontextmanager
async def stranger(reply):
    """Some other server, which gives this reply to everything."""
    requests = []

    async def answer(reader, writer):
        requests.append(await reader.readuntil(b"\r\n\r\n"))
        writer.write(reply(requests[-1]) if callable(reply) else reply)
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}", requests


def assert_fails(result, status, words):
    assert (result.returncode, result.stdout) == (status, ""), result.stderr
    assert words in result.stderr
    assert result.stderr.count("\n") == 1


async def test_get_prints_a_table_in_which_invalid_points_stand_out():
    async with serving() as api:
        api.point("temp").update(21.5, 0)
        api.point("note").update("\x1b[2J温\n", 0)
        api.point("pump").update(1, 0)
        api.point("pump").invalidate("cut", 0)
        result = await kom(api.url, "get", "*.temp", "*.pump", "*.note")
        as_json = await kom(api.url, "get", "--json")
        assert json.loads(as_json.stdout)["points"] == [point.describe() for point in api.table]
    assert result.stdout.splitlines() == [
        "POINT              TYPE  VALUE        TIME                      STATUS        ORIGIN",
        "plant.boiler.temp  Ai    21.5 °C      1970-01-01T00:00:00.000Z  ok            live",
        "plant.boiler.pump  Do    true         1970-01-01T00:00:00.000Z  INVALID: cut  live",
        "plant.boiler.note  TxtO  \\x1b[2J温\\n  1970-01-01T00:00:00.000Z  ok            live",
    ]


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("get plant.boiler.tmp", 1, "did you mean 'plant.boiler.temp'?"),
        ("get plant", 1, "did you mean 'plant.*'?"),
        ("watch x*", 1, "no point matches 'x*'"),
        ("watch --interval soon", 1, "not a duration"),
        ("set plant.boiler.pmp 1", 1, "did you mean 'plant.boiler.pump'?"),
        ("set plant.boiler.temp 1", 1, "not an output"),
        ("set plant.boiler.setpoint 101", 1, "above the maximum"),
        ("set plant.boiler.pump", 2, "VALUE"),
        ("station plant stop", 2, "such as plant.boiler"),
        ("station plant.boilr stop", 1, "did you mean 'boiler'?"),
        ("get --url http://me:hunter2@127.0.0.1:1", 2, "no user name"),
        ("get --url http://127.0.0.1:port", 2, "http://HOST:PORT"),
        ("get --url https://127.0.0.1:1 --ca-file absent.pem", 2, "absent.pem"),
        ("demo --seconds nan", 2, "above 0"),
    ],
)
async def test_mistakes(arguments, status, words):
    async with serving() as api:
        assert_fails(await kom(api.url, *arguments.split()), status, words)
        assert api.line.sent == []


async def test_set_sends_text_for_the_driver_to_convert():
    async with serving() as api:
        for name, value in (("setpoint", "-5"), ("setpoint", "-1e3"), ("note", "007")):
            assert (await kom(api.url, "set", f"plant.boiler.{name}", value)).returncode == 0
        assert [raw for _, raw in api.line.sent] == [-5.0, -1000.0, "007"]


async def test_holds():
    async with serving() as api:
        held = await kom(api.url, "set", "plant.boiler.pump", "on", "--priority", "3")
        assert held.stdout == "plant.boiler.pump = true  (held at priority 3)\n"
        assert_fails(await kom(api.url, "set", "plant.boiler.pump", "off"), 1, "held at priority 3")
        released = await kom(api.url, "release", "plant.boiler.pump", "--json")
        assert json.loads(released.stdout)["priority"] is None


async def test_writes_that_are_not_confirmed():
    write = ("set", "plant.boiler.pump", "1")
    async with serving(line_settings={"write_timeout": 0.05}) as api:
        answer_when_told(api.line).set_result(Delivery.QUEUED)
        queued = await kom(api.url, *write)
        assert (queued.returncode, "queued" in queued.stderr) == (0, True)
        answer_when_told(api.line).set_exception(WriteFailed("jammed"))
        assert_fails(await kom(api.url, *write), 1, "kom: not done: cannot write")
        answer_when_told(api.line)
        assert_fails(await kom(api.url, *write), 4, "kom: outcome unknown: no answer")


async def test_a_write_whose_answer_is_lost_is_not_repeated():
    async with serving() as api:
        point = json.dumps(api.point("pump").describe()).encode()
    found = b"HTTP/1.0 200 OK\r\nContent-Type: application/json\r\n\r\n" + point
    async with stranger(lambda head: found if head.startswith(b"GET") else b"") as (url, requests):
        assert_fails(await kom(url, "set", "plant.boiler.pump", "1"), 4, "may have taken effect")
    assert [request[:3] for request in requests] == [b"GET", b"PUT"]


async def test_ctrl_c_during_a_write_says_that_it_goes_on():
    async with serving() as api:
        answer = answer_when_told(api.line)
        async with started(api.url, "set", "plant.boiler.pump", "1") as process:
            await until(lambda: api.line.sent)
            process.send_signal(signal.SIGINT)
            assert b"may take effect" in await process.stderr.read()
            assert await process.wait() == 4
        answer.set_result(Delivery.CONFIRMED)


async def test_status_and_station():
    async with serving() as api:
        assert "connected  received=0" in (await kom(api.url, "status")).stdout
        stopped = await kom(api.url, "station", "plant.boiler", "stop")
        assert stopped.stdout == "plant.boiler is stopped (StOff)\n"
        status = (await kom(api.url, "status")).stdout
        for words in ("DOWN", "every station is stopped", "plant.boiler  StOff"):
            assert words in status
        as_json = json.loads((await kom(api.url, "status", "--json")).stdout)
        assert as_json["lines"] == [api.line.describe()]


def test_a_persistent_mode_survives_a_restart_and_another_does_not(tmp_path):
    site = f"""
    lines:
      l:
        protocol: modbus
        host: 127.0.0.1
        port: {free_port()}
        stations:
          a: {{address: 1, points: {{v: {{type: Ai, address: "holding:0"}}}}}}
          b: {{address: 2, points: {{v: {{type: Ai, address: "holding:0"}}}}}}
    """
    with KomProcess(site, tmp_path) as driver:
        assert "also after a restart" in driver.cli("station", "l.a", "stop", "--persist").stdout
        driver.client.set_mode("l", "b", "off")
        driver.stop(signal.SIGKILL)
        driver.start()
        assert [each["state"] == "StOff" for each in driver.lines()[0]["stations"]] == [True, False]
        assert "\npersistent modes: l.a\n" in driver.cli("status").stdout


async def test_set_warns_of_a_hold_that_is_not_on_disk():
    async with serving() as api:
        api.driver.writer.holds.is_saved = lambda _: False
        result = await kom(api.url, "set", "plant.boiler.pump", "on", "--priority", "3")
    assert (result.returncode, "a restart would undo it" in result.stderr) == (0, True)


async def test_csv_and_watch_show_the_origin():
    async with serving() as api:
        api.point("temp").set(1.5, 0, origin=Origin.RETAINED)
        heading, row = (await kom(api.url, "get", "*.temp", "--csv")).stdout.splitlines()
        assert heading == "name,type,value,unit,time,valid,reason,priority,origin"
        assert row.endswith(",true,,,retained")
        async with started(api.url, "watch", "*.temp") as watch:
            assert (await watch.stdout.readline()).decode().endswith("= 1.5 °C  (retained)\n")


async def test_watch_outlives_the_driver():
    listen = f"127.0.0.1:{free_port()}"
    first = serving(listen=listen)
    api = await first.__aenter__()
    async with started(api.url, "watch", "*.temp") as watch:
        assert b"INVALID: no value received yet" in await watch.stdout.readline()
        api.point("temp").update(21.5, 0)
        row = "1970-01-01T00:00:00.000Z  plant.boiler.temp = 21.5 °C\n"
        assert (await watch.stdout.readline()).decode() == row
        await first.__aexit__(None, None, None)
        assert b"out of date" in await watch.stderr.readline()
        async with serving(listen=listen):
            assert b"the driver is back" in await watch.stderr.readline()
            assert b"INVALID" in await watch.stdout.readline()
            watch.send_signal(signal.SIGINT)
            assert await watch.stderr.read() == b"kom: interrupted\n"
            assert await watch.wait() == 130


async def test_watch_as_json_is_one_point_a_line():
    async with serving() as api, started(api.url, "watch", "--json") as watch:
        for point in api.table:
            assert json.loads(await watch.stdout.readline()) == point.describe()


async def test_a_closed_pipe_ends_the_command_quietly():
    async with serving(numbered(5000)) as api:
        with subprocess.Popen(
            [*KOM, "get", "--url", api.url], stdout=subprocess.PIPE, stderr=subprocess.PIPE
        ) as process:
            process.stdout.close()
            assert await asyncio.to_thread(process.stderr.read) == b""
        assert process.returncode == 141


async def test_an_ascii_only_locale():
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    async with serving({"čas": "TxtO"}) as api:
        result = await kom(api.url, "set", "plant.boiler.čas", "5 °C", **ascii_only)
        assert result.stdout == "plant.boiler.\\u010das = 5 \\xb0C\n"
        assert api.point("čas").value == "5 °C"


async def test_tokens():
    async with serving(token="sesame") as api:
        assert_fails(await kom(api.url, "get"), 1, "needs a token")
        assert_fails(await kom(api.url, "watch", KOM_TOKEN="other"), 1, "KOM_TOKEN is wrong")
        assert_fails(await kom(api.url, "get", KOM_TOKEN="a\nb"), 2, "line break")
        assert (await kom(api.url, "get", KOM_TOKEN="sesame")).returncode == 0


async def test_no_proxy_is_used():
    async with serving() as api, stranger(b"") as (proxy, requests):
        result = await kom(api.url, "get", http_proxy=proxy, HTTP_PROXY=proxy, no_proxy="")
    assert (result.returncode, requests) == (0, [])


@pytest.mark.parametrize("command", ["status", "watch", "set a.b.c 1"])
async def test_no_driver(command):
    result = await kom(f"127.0.0.1:{free_port()}", *command.split())
    assert_fails(result, 3, "no driver is running")


@pytest.mark.parametrize(
    ("command", "reply"),
    [
        ("get", b"SSH-2.0-OpenSSH\r\n"),
        ("watch", b"HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n<html>"),
        ("set a.b.c 1", b"HTTP/1.0 404 Not Found\r\n\r\n"),
        ("status", b'HTTP/1.0 200 OK\r\nContent-Type: application/json\r\n\r\n{"lines": [1]}'),
    ],
)
async def test_something_else_on_the_port(command, reply):
    async with stranger(reply) as (url, _):
        assert_fails(await kom(url, *command.split()), 3, "not a KOM driver")


def test_client_commands_import_nothing_heavy():
    code = "import sys, kom.cli.main; print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "kom.client" in modules
    assert not modules & {"aiohttp", "asyncio", "pydantic", "yaml", "prometheus_client"}
