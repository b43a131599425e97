import asyncio
import time
from itertools import pairwise

import pytest

from kom.config.model import Mode
from kom.driver import Driver
from kom.errors import KomError, LinkError, WriteFailed, WriteRejected
from kom.points import update_points
from tests.support.clock import on_virtual_time
from tests.support.fake_line import fake_line, fake_site, one_station
from tests.support.waiting import until


@on_virtual_time
async def test_a_lost_link_invalidates_and_turns_hard_in_time():
    async with one_station({"p": "Ai"}, hard_error_after="30s") as (_, line, point):
        point.update(1.0, 0)
        line.refusal = LinkError("refused")
        line.fail(LinkError("cable cut"))
        await until(lambda: not line.connected)
        assert (point.value, point.reason) == (1.0, "link down: cable cut")
        await asyncio.sleep(29)
        assert point.station.state == "StCommErr"
        await asyncio.sleep(2)
        assert point.station.state == "StHardErr"
        line.refusal = None
        await until(lambda: line.connected, timeout=60)
        assert (point.station.state, point.valid) == ("StOn", False)
        assert (line.error, line.last_error) == (None, "refused")


@on_virtual_time
async def test_delays_grow_until_a_connection_has_stayed_up():
    async with one_station({}, reconnect_delay="1s", max_reconnect_delay="20s") as (_, line):

        async def delay_after_a_loss():
            attempts, start = line.attempts, time.monotonic()
            line.fail(LinkError("evicted"))
            await until(lambda: line.attempts > attempts, timeout=60)
            return time.monotonic() - start

        delays = [await delay_after_a_loss() for _ in range(8)]
        assert all(shorter < longer for shorter, longer in pairwise(delays[:5]))
        assert len({round(delay, 2) for delay in delays[5:]}) > 1
        assert all(11.9 < delay < 20.1 for delay in delays[5:])
        await asyncio.sleep(11)
        assert await delay_after_a_loss() < 1.1


@on_virtual_time
async def test_a_line_fails_alone(caplog):
    site = fake_site(fake_line("a", {"s": {"p": "Ai"}}), fake_line("b", {"s": {"p": "Ai"}}))
    async with Driver(site) as driver:
        broken, healthy = driver.lines.values()
        await until(lambda: broken.connected and healthy.connected)
        broken.fail(ZeroDivisionError())
        await until(lambda: broken.attempts == 2 and broken.connected)
        assert (broken.counters["crashes"], healthy.attempts) == (1, 1)
        assert "ZeroDivisionError" in caplog.text


@on_virtual_time
async def test_the_line_disconnects_while_no_station_is_active():
    async with Driver(fake_site(fake_line("l", {"a": {}, "b": {}}))) as driver:
        line = driver.lines["l"]
        await until(lambda: line.connected)
        line.stations["a"].set_mode(Mode.OFF)
        await asyncio.sleep(5)
        assert line.connected
        line.stations["b"].set_mode(Mode.SIMULATED)
        await asyncio.sleep(500)
        assert (line.connected, line.attempts) == (False, 1)
        assert [station.state for station in line.stations.values()] == ["StOff", "StSimul"]
        line.stations["a"].set_mode(Mode.ON)
        await until(lambda: line.stations["a"].state == "StOn")


@on_virtual_time
async def test_a_stopped_station_takes_no_values_and_no_writes():
    async with one_station({"p": "Ao"}) as (driver, line, point):
        update_points([point], [1.0], 0)
        point.station.set_mode(Mode.OFF)
        update_points([point], [2.0], 0)
        assert (point.value, point.reason) == (1.0, "the station is stopped")
        with pytest.raises(WriteFailed, match="stopped"):
            await driver.writer.write(point, 3)
        assert line.sent == []


@on_virtual_time
async def test_nothing_set_in_a_simulation_is_sent_or_outlives_it():
    async with one_station({"i": "Ai", "o": "Ao"}) as (driver, line, reading, output):
        await driver.writer.write(output, 1, priority=9)
        reading.station.set_mode(Mode.SIMULATED)
        await driver.writer.write(reading, 50)
        await driver.writer.write(output, 60, priority=2)
        update_points([reading], [7.0], 0)
        assert (reading.value, reading.valid, output.value) == (50, True, 60)
        reading.station.set_mode(Mode.ON)
        assert (reading.value, reading.valid) == (None, False)
        assert (output.value, output.valid, output.priority) == (1, False, 9)
        assert line.sent == [("l.s.o", 1)]
        with pytest.raises(WriteRejected):
            await driver.writer.write(reading, 50)


@on_virtual_time
async def test_a_silent_station_goes_down_and_comes_back():
    async with one_station({"p": "Ai"}) as (_, _, point):
        station = point.station
        station.expect_data_within(5)
        station.mark_up()
        point.update(1.0, 0)
        await asyncio.sleep(6)
        assert (station.state, point.reason) == ("StCommErr", "no data for 5 s")
        station.mark_up()
        assert station.state == "StOn"


def test_an_unknown_line_is_named():
    with pytest.raises(KomError, match=r"no line named 'x' \(its lines: l\)"):
        Driver(fake_site(fake_line("l", {})), ["x"])
