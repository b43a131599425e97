"""Which records count as the device's present state, and how long a command can still leave."""

import logging
import time
from types import SimpleNamespace

import pytest

from kom import times
from kom.config.model import Mode
from tests.lines.goco.site import WHO, bytes_waiting_at, field, site_text, skip_timers
from tests.support.running import write_site
from tests.support.waiting import until

MINUTE, HOUR = 60_000, 3_600_000
ALL_OFF = "do1=0:0:0:0"


@pytest.fixture
def wait(monkeypatch):
    """Moves the clocks by which records are judged, and gives the new time."""
    passed, real_now = [0], times.now
    monkeypatch.setattr(times, "now", lambda: real_now() + passed[0])
    clock = SimpleNamespace(monotonic=lambda: time.monotonic() + passed[0] / 1000)
    for module in (
        "kom.arrivals",
        *(f"lines.goco.{m}" for m in ("records", "recency", "switching")),
    ):
        monkeypatch.setattr(f"{module}.time", clock)

    def wait(milliseconds):
        passed[0] += milliseconds
        return times.now()

    return wait


@pytest.mark.parametrize("was_heard_before", [False, True])
async def test_a_backlog_gives_no_neighbours_and_confirms_nothing(tmp_path, wait, was_heard_before):
    async with field(tmp_path) as site:
        if was_heard_before:
            await site.record_at(wait(0), ALL_OFF)
        now = wait(4 * HOUR)
        await site.write("pump", True)
        assert await site.record_at(now - 3 * HOUR, "do1=0:1:0:0") == "000....002"
        assert await site.record_at(wait(2000) - 2 * HOUR, "do1=1:1:0:0") == "000....002"
        assert site.pump.pending is True
        assert await site.record_at(wait(2000), ALL_OFF) == "100....002....1:0:0:0"


@pytest.mark.parametrize("clock", [0, 30_000, -30_000, HOUR, -HOUR])
async def test_a_record_from_before_an_answer_is_no_evidence(tmp_path, wait, clock):
    async def record(after, age, pump, valve):
        return await site.record_at(
            wait(after) + clock - age, f"do1={pump}:0:0:0&do2=0:{valve}:0:0"
        )

    async with field(tmp_path) as site:
        for _ in range(3):
            await record(5 * MINUTE, 0, 0, 0)
        await site.write("pump", True)
        assert await record(5 * MINUTE, 30_000, 0, 0) == "100....002....1:0:0:0:0:0:0:0"
        await site.write("valve", False)
        assert (await record(1000, 21_000, 0, 0), site.valve.pending) == ("000....002", False)
        await site.write("valve", True)
        assert await record(1000, 12_000, 0, 0) == "000....002"
        assert await record(2000, 0, 1, 0) == "100....002....1:0:0:0:0:1:0:0"
        assert site.pump.pending is None


async def test_a_record_from_before_an_answer_is_known_after_a_restart(tmp_path, wait):
    async with field(tmp_path) as site:
        await site.write("pump", True)
        assert await site.record_at(wait(0) - 30_000, ALL_OFF) == "100....002....1:0:0:0"
    async with field(tmp_path) as site:
        await site.write("pump", False)
        await site.record_at(wait(0) - 20_000, ALL_OFF)
        assert await site.record_at(wait(2000), "do1=1:0:0:0") == "100....002....0:0:0:0"


async def test_a_write_that_reverses_a_sent_one_is_sent(tmp_path):
    async with field(tmp_path) as site:
        await site.write("pump", True)
        await site.record(1, ALL_OFF)
        await site.write("pump", False)
        assert await site.record(2, ALL_OFF) == "100....002....0:0:0:0"
        assert (await site.record(3, ALL_OFF), site.pump.pending) == ("000....002", None)


async def test_a_clock_that_is_steadily_behind_gets_its_commands(tmp_path, wait):
    async with field(tmp_path) as site:
        await site.write("pump", True)
        answers = [await site.record_at(wait(5 * MINUTE) - HOUR, ALL_OFF) for _ in range(2)]
        assert answers == ["000....002", "100....002....1:0:0:0"]


@pytest.mark.parametrize("repeats_its_data", [False, True])
async def test_a_clock_that_steps_back_is_followed(tmp_path, wait, repeats_its_data):
    def data(level):
        return f"ai1=0:0:{level}:0&{ALL_OFF}"

    async with field(tmp_path) as site:
        stamps = [wait(10 * MINUTE) for _ in range(7)]
        for level, stamp in enumerate(stamps):
            await site.record_at(stamp, data(level))
        await site.write("pump", True)
        shift, answers = 0 if repeats_its_data else 100, []
        for level in (1, 2, 3):
            wait(10 * MINUTE)
            answers.append(await site.record_at(stamps[level], data(level + shift)))
        assert (site.level.value, site.level.valid) == (3 + shift, True)
        assert [each[0] for each in answers] == ["0", "0", "1"]
        wait(10 * MINUTE)
        assert await site.record_at(stamps[4], data(4 + shift)) == "000....002"
        assert site.level.value == 4 + shift


async def test_a_time_request_ends_a_clock_that_ran_ahead(tmp_path, wait):
    async with field(tmp_path) as site:
        for _ in range(4):
            await site.record_at(wait(MINUTE) + HOUR)
        await site.ask(f"{WHO}&action=001")
        await site.record_at(wait(MINUTE), "ai1=0:0:2:0")
        assert site.level.value == 2


async def test_an_old_record_does_not_fill_what_the_newest_lacks(tmp_path):
    async with field(tmp_path) as site:
        await site.record(30, ALL_OFF)
        await site.record(20, "ai1=0:0:20:0")
        assert (site.level.valid, site.archived("level")) == (False, [("20", 20)])


@pytest.mark.parametrize(("age", "is_valid"), [(0, True), (2 * HOUR, False)])
async def test_a_repeat_after_a_restart_is_a_replay(tmp_path, age, is_valid):
    stamp = times.now() - age
    async with field(tmp_path) as site:
        await site.record_at(stamp, ALL_OFF)
    async with field(tmp_path) as site:
        await site.write("pump", True)
        assert await site.record_at(stamp, ALL_OFF) == "008....002"
        assert (site.pump.valid, site.station.state == "StOn") == (is_valid, is_valid)
        assert site.pump.origin == "retained"


async def test_a_late_repeat_leaves_the_command_to_the_next_record(tmp_path, wait):
    async with field(tmp_path) as site:
        await site.write("pump", True)
        stamp = wait(0)
        assert await site.record_at(stamp, "do1=0:1:0:0") == "100....002....1:1:0:0"
        wait(30 * MINUTE)
        assert await site.record_at(stamp, "do1=0:1:0:0") == "008....002"
        assert await site.record_at(wait(0), ALL_OFF) == "100....002....1:0:0:0"


async def test_a_command_that_was_not_taken_does_not_ride_with_the_next(tmp_path):
    relays = f"{ALL_OFF}&do2=0:0:0:0"
    async with field(tmp_path) as site:
        await site.write("pump", True)
        await site.record(1, relays)
        await site.write("valve", True)
        assert await site.record(2, relays) == "100....002....0:0:0:0:0:1:0:0"


@pytest.mark.parametrize(("is_sent", "outcome"), [(False, "not done"), (True, "unknown")])
async def test_the_outcome_of_an_order_that_is_given_up(tmp_path, caplog, is_sent, outcome):
    caplog.set_level(logging.INFO, "write")
    async with field(tmp_path) as site:
        await site.write("pump", True)
        await site.record(1, ALL_OFF if is_sent else "ai1=0:0:0:0")
        site.station.set_mode(Mode.OFF)
        assert f": {outcome} (it was stopped" in caplog.text


@pytest.mark.parametrize(("old", "new"), [("do1.1", "do1.2"), ("/00001", "/00002")])
async def test_no_order_goes_to_the_target_from_before_a_reload(tmp_path, old, new):
    async with field(tmp_path) as site:
        await site.write("pump", True)
        write_site(site_text(site.port).replace(old, new), tmp_path)
        await site.driver.reload()
        assert "1:0:0:0" not in await site.record(1, ALL_OFF)
        assert site.pump.pending is None


@pytest.mark.parametrize("ending", ["expiry", "stop", "rewrite", "request_timeout"])
async def test_an_answer_on_a_dead_link_ends_with_its_order(tmp_path, monkeypatch, ending):
    station = "write_expiry: 20s" if ending == "expiry" else ""
    line = f"request_timeout: {20 if ending == 'request_timeout' else 300}s"
    async with field(tmp_path, station, line) as site:
        await site.write("pump", True)
        with site.call_on_a_dead_link(ALL_OFF):
            await until(lambda: bytes_waiting_at(site.port))
            if ending == "stop":
                site.station.set_mode(Mode.OFF)
            elif ending == "rewrite":
                await site.write("pump", False)
            else:
                skip_timers(monkeypatch, 20)
            await until(lambda: not bytes_waiting_at(site.port), timeout=3)
