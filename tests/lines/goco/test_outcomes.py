"""Each queued write ends with one outcome, and that is true."""

import logging
import re

import pytest

from kom.commands import Requester
from kom.config.model import Mode
from tests.lines.goco.site import WHO, bytes_waiting_at, field, skip_timers
from tests.support.waiting import until

ALL_OFF = "do1=0:0:0:0"
FIRST_RECORD = "date=2011-08-30&time=13:37:01&ai1=0:0:1:0"


@pytest.fixture
def outcomes(caplog):
    caplog.set_level(logging.INFO, "write")
    row = re.compile(r"= \W?(?:123;)?(\w+)\W?, by (.+) via \w+: (done|not done|unknown)")
    return lambda: [" ".join(each).lower() for each in row.findall(caplog.text)]


async def write(site, name, **values):
    for who, value in values.items():
        await site.driver.writer.write(getattr(site, name), value, by=Requester(who, "test"))


async def test_an_sms_is_done_when_the_device_goes_on(tmp_path, outcomes):
    async with field(tmp_path) as site:
        await write(site, "sms", ann="123;a", bob="123;b")
        for code in ("000", "008"):
            assert (await site.record(1), outcomes()) == (f"{code}....002....s;123;a;123;b;", [])
        assert [await site.record(2), await site.record(1)] == ["000....002", "008....002"]
    assert outcomes() == ["a ann done", "b bob done"]


@pytest.mark.parametrize("sequel", ["repeat", "new record", "silence"])
async def test_an_sms_on_a_dead_link(tmp_path, monkeypatch, outcomes, sequel):
    async with field(tmp_path, "write_expiry: 60s") as site:
        await write(site, "sms", ann="123;a")
        with site.call_on_a_dead_link(FIRST_RECORD):
            await until(lambda: bytes_waiting_at(site.port))
            if sequel == "repeat":
                assert await site.record(1) == "008....002....s;123;a;"
                await until(lambda: not bytes_waiting_at(site.port))
            if sequel != "silence":
                assert await site.record(2) == "000....002"
            skip_timers(monkeypatch, 60 if sequel == "silence" else 30)
            await until(outcomes)
    assert outcomes() == ["a ann done" if sequel == "repeat" else "a ann unknown"]


async def test_an_undated_record_that_comes_twice_leaves_an_sms_unknown(tmp_path, outcomes):
    async with field(tmp_path) as site:
        await write(site, "sms", ann="123;a")
        answers = [await site.ask(f"{WHO}&action=002&{ALL_OFF}") for _ in range(2)]
        assert (answers, outcomes()) == (
            ["000....002....s;123;a;", "000....002"],
            ["a ann unknown"],
        )


async def test_each_waiting_sms_has_its_own_outcome(tmp_path, outcomes):
    async with field(tmp_path) as site:
        await write(site, "sms", ann="123;a")
        await site.record(1)
        await write(site, "sms", bob="123;b", cy="123;c")
        site.station.set_mode(Mode.OFF)
    assert outcomes() == ["a ann unknown", "b bob not done", "c cy not done"]


@pytest.mark.parametrize(
    ("is_sent", "second", "expected"),
    [
        (True, True, ["true ann unknown", "true bob unknown"]),
        (True, False, ["true ann unknown", "false bob not done"]),
        (False, True, ["true ann not done", "true bob not done"]),
    ],
)
async def test_a_replaced_relay_write(tmp_path, monkeypatch, outcomes, is_sent, second, expected):
    async with field(tmp_path, "write_expiry: 60s") as site:
        await site.record(1, ALL_OFF)
        await write(site, "pump", ann=True)
        if is_sent:
            await site.record(2, ALL_OFF)
        await write(site, "pump", bob=second)
        skip_timers(monkeypatch, 60)
        await until(lambda: site.pump.pending is None)
        assert site.pump.valid is not is_sent
    assert outcomes() == expected
