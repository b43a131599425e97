"""Old readings, backlogs and wrong clocks."""

import asyncio
import time
from contextlib import asynccontextmanager
from unittest import mock

import pytest

from kom import times
from kom.arrivals import DOUBTED, Arrival
from kom.replays import queued
from tests.support.clock import on_virtual_time
from tests.support.fake_line import one_station

HOUR = 3600


@asynccontextmanager
async def device(epoch=1_800_000_000.123):
    """Yields `say(value, seconds behind our clock)`, the point, and its history."""
    with mock.patch.object(times, "now", lambda: int((epoch + time.monotonic()) * 1000)):
        async with one_station({"p": "Ci", "q": "Ci"}) as (driver, _, point, _):
            past = []
            driver.table.watch(bool, lambda _: None, lambda sample: past.append(sample.value))

            def say(value, behind=0, whole=False, to=point):
                stamp = times.now() - int(behind * 1000)
                stamp -= stamp % 1000 if whole else 0
                Arrival(point.station, stamp, is_source_time=True).update(to, value)
                return to.value if to.valid else None

            yield say, point, past


@pytest.mark.parametrize(("period", "whole"), [(0.2, False), (1, True), (5, False), (900, True)])
@pytest.mark.parametrize("epoch", [0.123, 1_800_000_000.123])
@on_virtual_time
async def test_a_clock_that_steps_back_is_followed_at_the_third_reading(period, whole, epoch):
    async with device(epoch) as (say, point, _):
        shown = []
        for value, behind in enumerate([0, 0, 0, HOUR, HOUR, HOUR, HOUR]):
            shown.append(say(value, behind + epoch - 1_800_000_000, whole))
            await asyncio.sleep(period)
        assert shown == [0, 1, 2, 2, None, 5, 6]
        assert point.station.line.counters["clock_steps"] == 1


@pytest.mark.parametrize(("pause", "whole"), [(0, False), (0, True), (0.3, True), (2, False)])
@pytest.mark.parametrize("direction", [1, -1])
@on_virtual_time
async def test_a_backlog_is_history_and_leaves_the_value_valid(pause, whole, direction):
    async with device() as (say, point, past):
        say(-1)
        for value in range(40):
            assert say(value, HOUR - direction * value * 10, whole) == -1
            await asyncio.sleep(pause)
        await asyncio.sleep(HOUR)
        assert (point.value, point.valid, past) == (-1, True, list(range(40)))


@on_virtual_time
async def test_a_backlog_at_any_pace_between_live_readings_is_no_step():
    async with device() as (say, _, _):
        for value in range(10):
            say(value)
            assert say(-1, HOUR) == value
            await asyncio.sleep(1)


@on_virtual_time
async def test_a_stepped_clock_is_followed_on_a_device_that_sends_in_bursts():
    async with device() as (say, point, _):
        say(0)
        for burst in range(1, 4):
            await asyncio.sleep(60)
            for age in range(50, -1, -10):
                say(burst, HOUR + age)
        assert (point.value, point.valid) == (3, True)


@on_virtual_time
async def test_an_old_reading_that_nothing_explains_casts_doubt():
    async with device() as (say, point, _):
        say(1)
        say(2, HOUR)
        await asyncio.sleep(11)
        assert (point.value, point.reason) == (1, DOUBTED)
        assert say(3) == 3


@on_virtual_time
async def test_one_stamp_far_ahead_freezes_nothing():
    async with device() as (say, point, _):
        assert [say(1), say(2, -1000 * HOUR), say(3)] == [1, 2, 3]
        assert "jumped back" in point.station.line.last_error


@on_virtual_time
async def test_a_clock_that_stands_still_is_followed_but_a_copy_is_not():
    async with device() as (say, _, _):
        say(0)
        start, shown = time.monotonic(), []
        for value, pause in enumerate([1, 1, 30, 30, 30], 1):
            shown.append(say(value, HOUR + time.monotonic() - start))
            await asyncio.sleep(pause)
        assert shown == [0, 0, 0, None, 5]


@on_virtual_time
async def test_each_point_is_compared_with_its_own_reading():
    async with device() as (say, point, past):
        say(1)
        assert (say(2, 5, to=point.station.points[1]), past) == (2, [])


@on_virtual_time
async def test_an_old_reading_is_no_sign_of_life_and_outranks_no_invalidation():
    async with device() as (say, point, _):
        say(1)
        point.station.mark_gone("it has died")
        assert (say(2, HOUR), point.station.state) == (None, "StHardErr")


@on_virtual_time
async def test_a_step_leaves_no_point_valid_whose_reading_it_made_look_old():
    async with device() as (say, point, _):
        other = point.station.points[1]
        say(1), say(1, to=other), say(2, HOUR)
        for _ in range(3):
            await asyncio.sleep(1)
            say(5, HOUR, to=other)
        assert (point.valid, other.value, other.valid) == (False, 5, True)


@on_virtual_time
async def test_two_old_stamps_far_apart_are_no_backlog():
    async with device() as (say, point, _):
        say(1), say(2, 200_000 * HOUR), say(3, HOUR)
        await asyncio.sleep(11)
        assert point.reason == DOUBTED


@on_virtual_time
async def test_a_clock_that_restarts_at_each_boot_is_followed():
    async with device() as (say, _, _):
        say(0)
        start, shown = time.monotonic(), []
        for value, jitter in enumerate([0.2, 0.1, 0.3, 0.1, 0.05, 0.2], 1):
            shown.append(say(value, HOUR + time.monotonic() - start - jitter))
            await asyncio.sleep(1.5)
        assert shown == [0, None, 3, 4, 5, 6]


@pytest.mark.parametrize(("behind", "shown"), [([-24 * HOUR, 0], 1), ([0, HOUR, HOUR - 1], None)])
@on_virtual_time
async def test_a_wrong_clock_within_a_brokers_queue_leaves_no_old_value_valid(behind, shown):
    async with device() as (_, point, _):
        for value, seconds in enumerate(behind):
            stamp = times.now() - seconds * 1000
            Arrival(point.station, stamp, is_source_time=True, replay=queued()).update(point, value)
        await asyncio.sleep(11)
        assert (point.value if point.valid else None) == shown
