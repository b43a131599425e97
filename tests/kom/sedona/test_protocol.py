"""The expected answers are those of the protocol's specification."""

import asyncio
import json
from contextlib import AsyncExitStack
from types import SimpleNamespace

import aiohttp
import pytest
from pydantic import TypeAdapter
from yarl import URL

from kom.config.loader import load_site
from kom.config.model import SedonaConfig
from kom.config.problems import ConfigError
from kom.errors import WriteFailed, WriteHeld, WriteTimeout
from kom.service import running
from kom.writes import Delivery
from tests.kom.api.support import answer_when_told
from tests.support.fake_line import fake_line, fake_site
from tests.support.running import write_site
from tests.support.waiting import until

POINTS = {
    "temp": {"type": "Ai", "alias": "point1", "unit": "°C"},
    "relay": {"type": "Do", "alias": "point2", "unit": "<relais> 'Ω'"},
    "count": "Ci",
    "door": {"type": "Di", "alias": "a&b c"},
    "valve": {"type": "Ao", "alias": "valve", "max": 100},
    "step": {"type": "Co", "alias": "step"},
    "note": "TxtO",
    "when": "TiA",
    "span": "TiR",
}
BROWSER = {"User-Agent": "Mozilla/5.0", "Accept-Language": "en"}


@pytest.fixture
async def start():
    async def start(**settings):
        site = fake_site(fake_line("l", {"s": POINTS}))
        site.sedona = TypeAdapter(SedonaConfig).validate_python({"listen": "0", **settings})
        service = await stack.enter_async_context(running(site))
        http = await stack.enter_async_context(aiohttp.ClientSession())
        line = service.driver.lines["l"]
        await until(lambda: line.connected)

        async def fetch(path, method="GET", **options):
            url = URL(service.sedona_url + path, encoded=True)
            async with http.request(method, url, **options) as response:
                return response.status, await response.text()

        async def ask(query):
            status, body = await fetch(f"/sedona/request/{query}")
            assert status == 200
            return json.loads(body)

        points = {point.short_name: point for point in service.driver.table}
        return SimpleNamespace(
            fetch=fetch, ask=ask, line=line, writer=service.driver.writer, **points
        )

    async with AsyncExitStack() as stack:
        yield start


@pytest.fixture
async def kom(start):
    return await start()


def relay(value, priority):
    return {"list": [{"name": "point2", "value": value, "valid": True, "priority": priority}]}


async def test_the_lists(kom):
    kom.temp.update(1.27, 0)
    kom.relay.update(False, 0)
    kom.count.update(5, 0)
    kom.door.update(True, 0)
    kom.door.invalidate("gone", 0)
    assert await kom.fetch("/sedona/request/query?short") == (
        200,
        '{"list":[{"name":"point1","value":1.27,"valid":true},'
        '{"name":"point2","value":0.0,"valid":true,"priority":0},'
        '{"name":"l.s.count","value":5.0,"valid":true},'
        '{"name":"a&b c","value":null,"valid":false},'
        '{"name":"valve","value":null,"valid":false},'
        '{"name":"step","value":null,"valid":false}]}\n',
    )
    full = (await kom.ask("query?full"))["list"]
    assert full[0] == {"name": "point1", "value": 1.27, "valid": True, "unit": "&deg;C", "type": 3}
    assert (full[1]["unit"], full[2]["unit"]) == ("&lt;relais&gt; &#39;&Omega;&#39;", "")
    assert [entry["type"] for entry in full] == [3, 2, 3, 1, 4, 4]


@pytest.mark.parametrize("name", ["a%26b%20c", "a%26b+c"])
async def test_get(kom, name):
    kom.door.update(True, 0)
    assert await kom.ask(f"get?{name}") == {"list": [{"name": "a&b c", "value": 1, "valid": True}]}


@pytest.mark.parametrize(
    ("arguments", "value", "priority"),
    [
        ("1.0&12", 1, 12),
        ("0.5&1", 1, 1),
        ("0.49&16", 0, 16),
        ("-3&17", 0, 16),
        ("1e+1&-4", 1, 1),
        ("1&0", 1, 0),
        ("1", 1, 0),
    ],
)
async def test_set_applies_the_threshold_and_clamps_the_priority(kom, arguments, value, priority):
    assert await kom.ask(f"set?point2&{arguments}") == relay(value, priority)
    assert kom.line.sent == [("l.s.relay", bool(value))]


async def test_analog_outputs_show_no_priority(kom):
    answer = await kom.ask("set?step&3.6&8")
    assert answer == {"list": [{"name": "step", "value": 4.0, "valid": True}]}
    assert (kom.step.value, kom.step.priority) == (4, 8)


async def test_holds_are_shared_with_the_native_api(kom, caplog):
    await kom.writer.write(kom.relay, False, 5)
    assert await kom.ask("set?point2&1.0&12") == relay(0, 5)
    assert "at priority 12, by 127.0.0.1 via sedona: not done" in caplog.text
    assert await kom.ask("set?point2&1.0&3") == relay(1, 3)
    with pytest.raises(WriteHeld):
        await kom.writer.write(kom.relay, False, 5)
    assert await kom.ask("set?point2&0&0") == relay(0, 0)
    assert len(kom.line.sent) == 3


@pytest.mark.parametrize(
    ("query", "code", "description"),
    [
        ("get?nobody", 1, "unknown point-name"),
        ("get?l.s.note", 1, "unknown point-name"),
        ("get?%ff", 1, "unknown point-name"),
        ("set?nobody&1&1", 1, "unknown point-name"),
        ("set?point1&1&1", 2, "invalid point-type"),
        ("set?valve&101&1", 3, "above the maximum"),
        ("set?point2&nan&1", 3, "not a number"),
        ("set?point2&1&high", 3, "not a number"),
        ("set?point2&1&0.5", 3, "not a whole number"),
        ("set?point2&1&", 3, "not a number"),
        ("set?point2", 3, "malformed"),
        ("set?point2&1&2&3", 3, "malformed"),
        ("query?all", 3, "malformed"),
        ("get", 3, "malformed"),
        ("drop?point2", 3, "malformed"),
    ],
)
async def test_exceptions(kom, query, code, description, caplog):
    answer = await kom.ask(query)
    assert (list(answer), answer["exception"]) == (["exception", "description"], code)
    assert description in answer["description"]
    assert caplog.text.count("by 127.0.0.1 via sedona: not done") == query.startswith("set")
    assert kom.line.sent == []


@pytest.mark.parametrize(
    ("error", "words"), [(WriteFailed, "write failed: "), (WriteTimeout, "outcome unknown: ")]
)
async def test_a_write_that_is_not_confirmed_is_exception_4(kom, error, words):
    async def refuse():
        raise error("no")

    kom.line.answer = refuse
    answer = await kom.ask("set?point2&1&8")
    assert (answer["exception"], answer["description"].startswith(words)) == (4, True)
    assert kom.relay.priority is None


@pytest.mark.parametrize("stronger_fails", [False, True])
async def test_a_set_behind_a_stronger_one_waits_its_turn(kom, stronger_fails, caplog):
    first = answer_when_told(kom.line)
    assert await kom.ask("set?point2&1&3") == relay(1, 3)
    assert await kom.ask("set?point2&0&9") == relay(1, 3)
    del kom.line.answer
    if stronger_fails:
        first.set_exception(WriteFailed("no"))
        await until(lambda: kom.relay.priority == 9)
    else:
        first.set_result(Delivery.CONFIRMED)
        await until(lambda: "stronger than 9" in caplog.text)
    assert await kom.ask("get?point2") == (relay(0, 9) if stronger_fails else relay(1, 3))


async def test_a_waiting_set_on_a_station_that_is_down_is_not_shown_as_valid(kom):
    kom.relay.station.mark_down("no answer")
    confirmation = answer_when_told(kom.line)
    (entry,) = (await kom.ask("set?point2&1&8"))["list"]
    assert entry == {"name": "point2", "value": None, "valid": False, "priority": 0}
    confirmation.set_exception(WriteFailed("no"))


@pytest.mark.parametrize("fails", [False, True])
async def test_a_stalled_bus_gets_the_accepted_value_and_the_truth_later(kom, fails):
    kom.relay.update(False, 0)
    outcome = asyncio.get_running_loop().create_future()
    kom.line.answer = lambda: outcome
    assert await kom.ask("set?point2&1&8") == relay(1, 8)
    assert await kom.ask("get?point2") == relay(0, 0)
    if fails:
        outcome.set_exception(WriteFailed("no"))
        await until(lambda: not kom.relay.valid)
        assert kom.relay.priority is None
    else:
        outcome.set_result(Delivery.CONFIRMED)
        await until(lambda: kom.relay.value)
    assert kom.line.sent == [("l.s.relay", True)]


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"User-Agent": "Java/1.7.0_75"}, 200),
        ({"User-Agent": "Mozilla/5.0"}, 200),
        (BROWSER | {"Sec-Fetch-Site": "none"}, 200),
        (BROWSER | {"Sec-Fetch-Site": "none", "Sec-Purpose": "prefetch"}, 403),
        (BROWSER, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Origin": "null"}, 403),
        ({"Referer": "http://page.example/"}, 403),
        ({"Host": "page.example:8022"}, 403),
    ],
)
async def test_a_web_page_cannot_write(kom, headers, status, caplog):
    assert (await kom.fetch("/sedona/request/set?point2&1&8", headers=headers))[0] == status
    assert len(kom.line.sent) == (status == 200)
    assert ("refused a request from 127.0.0.1" in caplog.text) == (status != 200)


async def test_only_get_under_the_root_path_is_served(start):
    kom = await start(rootpath="/a/b/")
    assert (await kom.fetch("/a/b/request/set?point2&1&8", "HEAD"))[0] == 405
    assert (await kom.fetch("/sedona/request/set?point2&1&8"))[0] == 404
    assert (await kom.fetch("/a/b/request/get?point2"))[0] == 200
    assert kom.line.sent == []


@pytest.mark.parametrize(("allow", "status"), [("127.0.0.2", 403), (["::1", "127.0.0.0/24"], 200)])
async def test_allow(start, allow, status):
    kom = await start(allow=allow)
    assert (await kom.fetch("/sedona/request/query?short"))[0] == status


def test_it_is_off_unless_configured_and_needs_allow_beyond_loopback(tmp_path):
    assert load_site(write_site("lines:", tmp_path)).sedona is None
    assert load_site(write_site("sedona: {}", tmp_path)).sedona == SedonaConfig()
    with pytest.raises(ConfigError) as raised:
        load_site(write_site("sedona: {listen: '0.0.0.0:8022'}", tmp_path))
    assert "needs allow" in raised.value.problems[0].message
