"""Outcomes, read-back, limits, holds by name and the record, for a protocol that tracks writes."""

import asyncio
import logging
from dataclasses import replace

import pytest

from kom.commands import Requester
from kom.config.model import Mode
from kom.driver import Driver
from kom.errors import LinkError, WriteError, WriteHeld, WriteRefused, WriteRejected, WriteTimeout
from kom.log import RateLimit
from kom.neighbours import Neighbours
from kom.writes import Delivery
from tests.support.clock import on_virtual_time
from tests.support.fake_line import fake_line, fake_site, one_station
from tests.support.waiting import until

READ_BACK = {"type": "Co", "readback_timeout": 2}


def tracking(line, before=0.0, after=0.0, early=None, late=None):
    """The command waits `before` it leaves and `after`; either wait may end in an error."""

    async def write(point, raw):
        command = line.track_write(point)
        command.will_send(round(raw))
        await asyncio.sleep(before)
        if early:
            raise early
        command.mark_sent()
        line.sent.append((point.config.address, command.raw))
        await asyncio.sleep(after)
        if late:
            raise late
        return Delivery.CONFIRMED

    line.write = write


def shown(point):
    return (point.value, point.origin) if point.valid else None


async def reload(driver, points, **settings):
    new = replace(driver.site, lines={"l": fake_line("l", {"s": points}, **settings)})
    driver.load = lambda *_: new
    await driver.reload()


@pytest.mark.parametrize(
    ("mishap", "outcome"),
    [
        ({"before": 60}, "not done"),
        ({"early": LinkError("cut")}, "not done"),
        ({"early": WriteTimeout("slow")}, "not done"),
        ({"early": KeyError()}, "not done"),
        ({"late": WriteRefused("no")}, "not done"),
        ({"after": 60}, "unknown"),
        ({"late": LinkError("cut")}, "unknown"),
        ({"late": KeyError()}, "unknown"),
    ],
)
@on_virtual_time
async def test_the_outcome_follows_from_whether_the_bytes_left(mishap, outcome):
    async with one_station({"p": "Co"}) as (driver, line, point):
        point.update(1, 1000)
        tracking(line, **mishap)
        with pytest.raises(WriteError) as failure:
            await driver.writer.write(point, 2, 3)
        is_unknown = outcome == "unknown"
        assert (failure.value.outcome, point.valid, point.priority) == (
            outcome,
            not is_unknown,
            None,
        )
        assert ("may have taken effect" in str(failure.value)) is is_unknown


@on_virtual_time
async def test_a_written_value_stands_in_until_the_report_or_the_timeout():
    async with one_station({"p": READ_BACK | {"deadband": 5}}) as (driver, line, point):
        await driver.writer.write(point, 7)
        assert shown(point) == (7, "commanded")
        await asyncio.sleep(3)
        assert point.reason == "the device has not reported the written value"
        await driver.writer.write(point, 7)
        point.update(6, 1000)
        await asyncio.sleep(3)
        assert shown(point) == (6, "live")
        for value in (20, 30):
            await driver.writer.write(point, value)
            await asyncio.sleep(1.5)
        assert shown(point) == (30, "commanded")
        await asyncio.sleep(1)
        assert (shown(point), line.counters["commands_ignored"]) == ((6, "live"), 2)


@pytest.mark.parametrize(("at", "after"), [(0.5, (100, "commanded")), (1.5, (80, "live"))])
@on_virtual_time
async def test_only_a_report_after_the_command_left_outranks_it(at, after):
    async with one_station({"p": READ_BACK}) as (driver, line, point):
        point.update(80, 1000)
        tracking(line, before=1, after=1)
        asyncio.get_running_loop().call_later(at, point.update, 80, 2000)
        await driver.writer.write(point, 100)
        assert shown(point) == after


@pytest.mark.parametrize("settings", ["Co", READ_BACK])
@on_virtual_time
async def test_a_write_leaves_no_valid_value_on_a_station_that_is_down(settings):
    async with one_station({"p": settings}) as (driver, line, point):
        point.update(0, 1000)
        point.station.mark_down("silent")
        tracking(line)
        await driver.writer.write(point, 1)
        await asyncio.sleep(6)
        assert point.reason == "silent"


@on_virtual_time
async def test_limits_apply_after_rounding():
    async with one_station({"p": {"type": "Ao", "scale": 10, "max": 55}}) as (driver, line, point):
        tracking(line)
        with pytest.raises(WriteRejected, match=r"60\.0 is above the maximum of 55"):
            await driver.writer.write(point, 55)
        await driver.writer.write(point, 54)
        assert (line.sent, point.value) == ([("x", 5)], 50)


@pytest.mark.parametrize(
    ("new", "sent"), [({"address": "y"}, [("y", 5), ("y", 6)]), ({"max": 5}, [("x", 5)])]
)
@on_virtual_time
async def test_a_waiting_write_goes_by_the_settings_in_force_when_it_leaves(new, sent):
    async with one_station({"p": "Co"}) as (driver, line, point):
        tracking(line, before=1)
        writes = (driver.writer.write(point, value) for value in (5, 6))
        both = asyncio.gather(*writes, return_exceptions=True)
        await asyncio.sleep(0.5)
        await reload(driver, {"p": {"type": "Co", **new}})
        await both
        assert line.sent == sent


@pytest.mark.parametrize("mode", [Mode.OFF, Mode.SIMULATED])
@on_virtual_time
async def test_a_waiting_write_is_not_done_once_its_station_is_stopped(mode):
    async with one_station({"p": "Co"}) as (driver, line, point):
        tracking(line, before=1)
        asyncio.get_running_loop().call_later(0.5, point.station.set_mode, mode)
        with pytest.raises(WriteError) as failure:
            await driver.writer.write(point, 5)
        assert (failure.value.outcome, line.sent, point.valid) == ("not done", [], False)


@on_virtual_time
async def test_a_hold_belongs_to_the_name():
    async with one_station({"p": "Co"}) as (driver, line, point):
        tracking(line, after=1)
        write = asyncio.create_task(driver.writer.write(point, 1, 1))
        await until(lambda: line.sent)
        await reload(driver, {"p": {"type": "Co", "deadband": 2}})
        with pytest.raises(WriteHeld):
            await driver.writer.write(driver.table.get("l.s.p"), 2)
        await write
        await reload(driver, {"other": "Co"})
        await reload(driver, {"p": "Co"})
        assert driver.table.get("l.s.p").priority == 1


@on_virtual_time
async def test_while_the_holds_cannot_be_read_only_the_strongest_write_passes():
    async with one_station({"p": "Co"}) as (driver, line, point):
        driver.store.memory.is_complete = False
        with pytest.raises(WriteError, match="may be held"):
            await driver.writer.write(point, 1, 2)
        await driver.writer.write(point, 2, 1)
        assert line.sent == [("l.s.p", 2)]


@on_virtual_time
async def test_a_stalled_store_does_not_keep_the_answer_past_the_deadline():
    async with one_station({"p": "Co"}, write_timeout=1) as (driver, _, point):
        driver.store.commit_soon = driver.store.touch
        driver.store.config = replace(driver.store.config, commit_interval=60)
        driver.store.committed = asyncio.Event().wait
        began = asyncio.get_running_loop().time()
        await driver.writer.write(point, 1, 2)
        assert asyncio.get_running_loop().time() - began == pytest.approx(1)
        assert (point.priority, driver.writer.is_hold_saved(point)) == (2, False)


@on_virtual_time
async def test_a_changed_start_value_applies_until_the_point_is_written():
    async with one_station({"p": {"type": "Co", "start_value": 1}}) as (driver, _, point):
        await reload(driver, {"p": {"type": "Co", "start_value": 2}})
        assert shown(point) == (2, "start")
        await driver.writer.write(point, 5)
        await reload(driver, {"p": {"type": "Co", "start_value": 3}})
        assert shown(point) == (5, "commanded")
        await reload(driver, {"p": {"type": "Co", "start_value": 3, "deadband": 2}})
        assert shown(driver.table.get("l.s.p")) is None


@on_virtual_time
async def test_an_unknown_outcome_invalidates_the_point_that_has_replaced_the_written_one():
    async with one_station({"p": "Co"}) as (driver, line, point):
        tracking(line, after=60)
        write = asyncio.create_task(driver.writer.write(point, 1))
        await until(lambda: line.sent)
        await reload(driver, {"p": {"type": "Co", "deadband": 2}})
        driver.table.get("l.s.p").update(0, 1000)
        with pytest.raises(WriteTimeout):
            await write
        assert shown(driver.table.get("l.s.p")) is None


@on_virtual_time
async def test_every_write_is_on_record_also_at_a_stop(caplog):
    caplog.set_level(logging.INFO, "write")
    caplog.handler.addFilter(limit := RateLimit())
    async with one_station({"p": "Co"}, write_timeout=60) as (driver, line, point):
        for value in range(15):
            await driver.writer.write(point, value, by=Requester("anna", "api"))
        tracking(line, after=60)
        writes = (driver.writer.write(point, value) for value in (15, 16))
        cut_off = asyncio.gather(*writes, return_exceptions=True)
        await asyncio.sleep(1)
    caplog.handler.removeFilter(limit)
    assert [error.outcome for error in await cut_off] == ["unknown", "not done"]
    rows = [each.getMessage().partition(" (")[0] for each in caplog.records if each.name == "write"]
    assert rows[:15] == [f"l.s.p = {value}, by anna via api: done" for value in range(15)]
    assert sorted(row.rpartition(": ")[2] for row in rows[15:]) == ["not done", "unknown"]


@on_virtual_time
async def test_a_mode_outlasts_a_restart_only_when_asked():
    site = fake_site(fake_line("l", {"s": {"p": "Co"}}))

    async def run(*choice):
        async with Driver(site) as driver:
            station = driver.lines["l"].stations["s"]
            found = station.mode
            if choice:
                driver.modes.choose(station, *choice)
            return found

    assert [await run(Mode.OFF), await run(Mode.OFF, True), await run()] == ["on", "on", "off"]
    assert [await run(Mode.SIMULATED), await run(Mode.OFF, True)] == ["off", "on"]
    station = site.lines["l"].stations["s"]
    station.config = replace(station.config, mode=Mode.SIMULATED)
    assert await run() == "simulated"


@on_virtual_time
async def test_our_own_write_outranks_a_lagging_report_of_a_neighbour():
    bits = Neighbours()
    assert bits.get(0) is None
    bits.wrote(0, 1, seconds=5)
    bits.reported(0, 0)
    assert bits.get(0) == 1
    await asyncio.sleep(6)
    assert bits.get(0) == 0
    bits.wrote(0, 1, seconds=5)
    for value in (1, 0):
        bits.reported(0, value)
    assert bits.get(0) == 0
    bits.forget()
    assert bits.get(0) is None


@pytest.mark.parametrize(
    ("raw", "settings", "value"),
    [
        (0.57, {"scale": 100}, 57),
        (1.005, {"scale": 1000}, 1005),
        (0.1, {"offset": 0.2}, 0.3),
        (5.7e-05, {"scale": 1e6}, 57),
        (1.005, {"scale": 100, "type": "Ci"}, 101),
    ],
)
@on_virtual_time
async def test_a_float_is_scaled_as_the_decimal_it_stands_for(raw, settings, value):
    async with one_station({"p": {"type": "Ai", **settings}}) as (_, _, point):
        point.update(raw, 1000)
        assert point.value == value
