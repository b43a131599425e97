"""The requests are the manual's examples, and the answers are worked out from its tables."""

import asyncio

import pytest

from kom import times
from kom.config.model import Mode
from kom.store.disk import Disk, DiskError
from lines.goco.guards import Throttle
from tests.lines.goco.site import WHO, field, post
from tests.support.waiting import until

EVERY_MODULE = (
    "di1=1:0:0:1:0:1:0:1&di2=0:0:1:1:1:0:0:0&ai1=100:2395:8002:12&ap1=100:239:-342:12"
    "&ai2=200:234:-195:20&mc1=100:2345329:1322342:112:0:123456789:34:2&do01=1:0:0:0&do2=1:1:0:1"
)


async def test_every_module_in_the_stations_zone(tmp_path):
    async with field(tmp_path, "time_zone: Europe/Berlin") as site:
        assert await site.record(31, EVERY_MODULE) == "000....002"
        points = site.door, site.level, site.water, site.count, site.pump, site.valve
        assert [each.value for each in points] == [True, 8002, -34.2, 123456789, True, True]
        assert {each.describe()["time"] for each in points} == {"2011-08-30T11:37:31.000Z"}
        assert (site.station.state, site.archived("level")) == ("StOn", [("31", 8002)])
        await site.record(32)
        assert (site.level.valid, site.water.reason) == (True, "the record has no module ap1")


async def test_the_time_request(tmp_path, monkeypatch):
    async with field(tmp_path, "time_zone: Europe/Berlin") as site:
        monkeypatch.setattr(times, "now", lambda: 2_240_289_425_000)  # 2040-12-28T06:37:05Z
        assert (
            await post(site.port, f"{WHO}&action=001") == "BOF000....001....28122040....073705EOF"
        )
        monkeypatch.setattr(times, "now", lambda: 60_000)
        assert await site.ask(f"{WHO}&action=001") == "999....001"


DATA = "&action=002&ai1=1:2:3:4"


@pytest.mark.parametrize(
    ("body", "answer"),
    [
        (f"{WHO}&action=003&ai1=1:2:3:4", "001....003"),
        (WHO.replace("1234&", "1235&") + DATA, "002....002"),
        (WHO.replace("002", "004") + DATA, "003....002"),
        (WHO.replace("00001", "00002") + DATA, "004....002"),
        (WHO.replace("00001", "1") + DATA, "005....002"),
        (WHO.replace("567", "568") + DATA, "007....002"),
        (WHO.partition("&key")[0] + DATA, "007....002"),
        ("", "005....000"),
        (f"{WHO}&action=EOF....", "005....000"),
        (f"{WHO}{DATA}&ai1=1:2:3:4", "005....000"),
        *[
            (f"{WHO}{DATA}&{rest}", "005....002")
            for rest in (
                *("ai01=1:2:3:4", "di1=1:0", "di1=2:0:0:0:0:0:0:0", "ap1=1:2:x:4", "ai11=1:2:3:4"),
                *("ai0=1:2:3:4", "mc1=-1:0:0:0:0:0:0:0", "date=2011-08-30", "ap1=1:2:3:4:5"),
                *("date=2011-02-30&time=13:37:31", "date=0001-01-01&time=00:00:00"),
            )
        ],
    ],
)
async def test_a_bad_request_changes_no_point(tmp_path, body, answer):
    async with field(tmp_path) as site:
        assert await site.ask(body) == answer
        assert (site.level.value, site.station.state) == (None, "StCommErr")
        assert "1234567" not in site.line.last_error


async def test_a_stopped_station_is_told_so(tmp_path):
    async with field(tmp_path) as site:
        site.station.set_mode(Mode.OFF)
        assert (await site.record(1), site.level.value) == ("006....002", None)


async def test_repeated_and_old_records_also_after_a_restart(tmp_path):
    async with field(tmp_path) as site:
        assert await site.record(30, "ai1=0:0:30:0") == "000....002"
        assert await site.record(10, "ai1=0:0:10:0") == "000....002"
        assert await site.record(10, "ai01=0:0:10:0") == "008....002"
        assert site.level.value == 30
    async with field(tmp_path) as site:
        assert await site.record(10, "ai1=0:0:10:0") == "008....002"
        assert await site.record(20, "ai1=0:0:20:0") == "000....002"
        assert not site.level.valid
        assert await site.record(30, "ai1=0:0:30:0") == "008....002"
        assert (site.level.value, site.level.valid) == (30, True)
        assert await site.record(30, "ai1=0:0:31:0") == "000....002"
        assert site.archived("level") == [("10", 10), ("20", 20), ("30", 30), ("30", 31)]


async def test_a_clock_that_was_far_ahead_does_not_make_every_record_old(tmp_path):
    async with field(tmp_path) as site:
        await site.ask(f"{WHO}{DATA}&date=2099-01-01&time=00:00:00")
        await site.record(1)
        assert site.level.value == 1


async def test_a_silent_transmitter_goes_into_error_whatever_it_repeats(tmp_path):
    async with field(tmp_path, "timeout: 200ms") as site:
        await site.record(1)

        async def repeats_in_vain():
            await site.record(1)
            return not site.level.valid

        await until(repeats_in_vain)
        await until(lambda: site.station.state == "StCommErr")


async def test_no_ok_until_the_values_are_committed(tmp_path, monkeypatch):
    def fail(*_):
        raise DiskError("the disk is full")

    monkeypatch.setattr("kom.store.store.RETRY_AFTER", 0.01)
    async with field(tmp_path) as site:
        with monkeypatch.context() as broken:
            broken.setattr(Disk, "write", fail)
            assert [await site.record(1), await site.record(1)] == ["999....002"] * 2
            assert site.level.value == 1
        await until(lambda: site.driver.store.error is None)
        assert (await site.record(1), site.archived("level")) == ("008....002", [("01", 1)])


def test_failures_are_slowed_and_then_refused():
    throttle = Throttle()
    waits = [throttle.wait_for("guesser", 0.0) for _ in range(10)]
    assert waits == [0, 0, 0, 0.25, 0.75, 1.75, 3.75, 7.75, None, None]
    assert (throttle.wait_for("other", 0.0), throttle.wait_for("guesser", 1000.0)) == (0, 0)


async def test_wrong_keys_slow_only_their_own_station(tmp_path):
    async with field(tmp_path) as site:
        strangers = [WHO.replace("00001", "00009") + DATA] * 4
        await asyncio.gather(*(site.line.answer(each.encode(), "a") for each in strangers))
        assert site.line.counters["slowed"] == 1
        await site.line.answer(f"{WHO}{DATA}".encode(), "a")
        assert (site.line.counters["slowed"], site.level.value) == (1, 3)
        guesses = [f"{WHO}x{DATA}"] * 3 + [f"{WHO}{DATA}"]
        await asyncio.gather(*(site.line.answer(each.encode(), "a") for each in guesses))
        assert (site.line.counters["slowed"], site.station.counters["wrong_keys"]) == (2, 3)


async def test_idle_connections_are_bounded_and_lock_nobody_out(tmp_path):
    async with field(tmp_path, line="max_connections: 3\nrequest_timeout: 1s") as site:
        idle = [await asyncio.open_connection("127.0.0.1", site.port) for _ in range(6)]
        idle[-1][1].write(b"POST / HTTP/1.0\r\nContent-Length: 99\r\n\r\nident=")
        assert await site.record(1) == "000....002"
        for reader, writer in idle:
            assert await reader.read() == b""
            writer.close()
        assert site.line.counters["connections_cut_off"] == 6
        assert await site.ask(f"{WHO}{DATA}&x={'0' * 8192}") == "005....000"


async def test_the_trace_hides_the_key(tmp_path):
    async with field(tmp_path) as site:
        rows = []
        site.line.tracer.listen(rows.append)
        await site.record(1)
        assert ("key=***&action=002" in rows[0], "BOF000" in rows[1]) == (True, True)
