import asyncio

import pytest

from kom.errors import LinkError, WriteFailed, WriteHeld, WriteRejected, WriteTimeout
from kom.writes import Delivery
from tests.support.clock import on_virtual_time
from tests.support.fake_line import one_station
from tests.support.waiting import until


def answering_after(seconds, delivery=Delivery.CONFIRMED):
    return lambda: asyncio.sleep(seconds, delivery)


@on_virtual_time
async def test_the_device_gets_the_unscaled_value_and_the_point_waits_for_it():
    async with one_station({"p": {"type": "Ao", "scale": 0.1}}) as (driver, line, point):
        line.answer = answering_after(1)
        write = asyncio.create_task(driver.writer.write(point, "21.7"))
        await until(lambda: line.sent)
        assert (line.sent, point.value) == ([("l.s.p", 217)], None)
        await write
        assert (point.value, point.valid) == (21.7, True)


@pytest.mark.parametrize(
    ("value", "priority", "message"),
    [
        (91, None, "above the maximum of 90"),
        (-1, None, "below the minimum of 0"),
        ("hot", None, "not a number"),
        (None, None, "a value is required"),
        (5, 17, "priority"),
        (5, True, "priority"),
    ],
)
@on_virtual_time
async def test_a_bad_request_sends_nothing(value, priority, message):
    async with one_station({"p": {"type": "Ao", "min": 0, "max": 90}}) as (driver, line, point):
        with pytest.raises(WriteRejected, match=message):
            await driver.writer.write(point, value, priority)
        assert line.sent == []


@pytest.mark.parametrize(
    ("hold", "priority", "wins", "hold_after"),
    [
        (8, 8, True, 8),
        (8, 1, True, 1),
        (8, 9, False, 8),
        (8, None, False, 8),
        (1, 0, True, None),
        (16, None, True, 16),
        (None, None, True, None),
        (None, 16, True, 16),
    ],
)
@on_virtual_time
async def test_priorities(hold, priority, wins, hold_after):
    async with one_station({"p": "Co"}) as (driver, line, point):
        await driver.writer.write(point, 1, hold)
        if wins:
            await driver.writer.write(point, 2, priority)
        else:
            with pytest.raises(WriteHeld, match=f"held at priority {hold}"):
                await driver.writer.write(point, 2, priority)
        assert (point.value, len(line.sent), point.priority) == (1 + wins, 1 + wins, hold_after)


@on_virtual_time
async def test_a_release_sends_nothing_and_revives_no_discarded_write():
    async with one_station({"p": "Co"}) as (driver, line, point):
        await driver.writer.write(point, 1, 3)
        with pytest.raises(WriteHeld):
            await driver.writer.write(point, 2, 9)
        driver.writer.release(point)
        await asyncio.sleep(60)
        assert (point.priority, point.value, len(line.sent)) == (None, 1, 1)


@on_virtual_time
async def test_a_weaker_write_cannot_slip_past_a_stronger_one_in_flight():
    async with one_station({"p": "Co"}) as (driver, line, point):
        line.answer = answering_after(1)
        writes = driver.writer.write(point, 1, 2), driver.writer.write(point, 2, 9)
        _, weaker = await asyncio.gather(*writes, return_exceptions=True)
        assert isinstance(weaker, WriteHeld)
        assert line.sent == [("l.s.p", 1)]


@on_virtual_time
async def test_an_unanswered_write_is_sent_once_and_leaves_the_hold():
    async with one_station({"p": "Co"}) as (driver, line, point):
        await driver.writer.write(point, 1, 8)
        line.answer = answering_after(3600)
        with pytest.raises(WriteTimeout, match="within 5 s"):
            await driver.writer.write(point, 2, 1)
        await asyncio.sleep(7200)
        assert (point.value, point.priority, len(line.sent)) == (1, 8, 2)
        assert point.reason == "the last write got no answer"


@on_virtual_time
async def test_a_write_to_a_dead_link_fails_and_is_not_kept():
    async with one_station({"p": "Co"}, reconnect_delay=5) as (driver, line, point):
        line.fail(LinkError("cable cut"))
        await until(lambda: not line.connected)
        with pytest.raises(WriteFailed, match="cable cut"):
            await driver.writer.write(point, 1, 4)
        await until(lambda: line.connected)
        assert (line.sent, point.priority) == ([], None)


@on_virtual_time
async def test_waiting_writes_are_bounded():
    async with one_station({"p": "Co"}, max_pending_writes=3) as (driver, line, point):
        line.answer = answering_after(0.1)
        writes = (driver.writer.write(point, number) for number in range(5))
        results = await asyncio.gather(*writes, return_exceptions=True)
        assert [type(result) for result in results] == [Delivery] * 3 + [WriteFailed] * 2
        assert await driver.writer.write(point, 9) is Delivery.CONFIRMED


@on_virtual_time
async def test_a_queued_write_takes_the_hold_but_not_the_value():
    async with one_station({"p": "Co"}) as (driver, line, point):
        line.answer = answering_after(0, Delivery.QUEUED)
        assert await driver.writer.write(point, 1, 4) is Delivery.QUEUED
        assert (point.value, point.priority) == (None, 4)
