import pytest

from kom.config.model import Mode
from kom.errors import WriteFailed, WriteRefused, WriteTimeout
from lines.modbus import pulses
from lines.modbus.reservations import Reservations
from tests.lines.modbus.site import QUICK, Site, load, point
from tests.support.modbus_bus import Bus
from tests.support.waiting import until

ON, OFF = "05 00 00 ff 00", "05 00 00 00 00"


def coil(pulse="200ms", **more):
    return {"p": point("Do", "coil:0", pulse=pulse, **more)}


async def length(bus):
    await until(lambda: len(bus.writes()) >= 2)
    start, end = (seen.time for seen in bus.seen if seen.function > 4)
    return end - start


@pytest.mark.parametrize(
    ("output", "frames"),
    [
        (coil(write_only=True), [ON, OFF]),
        (coil(invert=True), [OFF, ON]),
        ({"p": point("Do", 0, bit=1, pulse="200ms")}, ["06 00 00 00 52", "06 00 00 00 50"]),
        (
            {"p": point("Do", 0, pulse="200ms", map={"80": False, "7": True})},
            ["06 00 00 00 07", "06 00 00 00 50"],
        ),
    ],
)
async def test_a_pulse_ends_by_itself_and_cannot_be_started_twice(start, output, frames):
    bus, site = await start("rtu", output, poll="1h")
    bus.unit.put(0, 0x50)
    await site.write("p", True)
    with pytest.raises(WriteFailed, match="has not ended yet"):
        await site.write("p", True)
    assert site["p"].value is True
    await site.shows(p=False)
    assert bus.writes() == frames
    assert await length(bus) > 0.15
    await site.write("p", True)


async def test_no_unanswered_read_holds_up_the_end(start):
    bus, site = await start("tcp", coil(), timeout="5s")
    await site.shows(p=False)
    bus.script = lambda seen, frame: (seen.function > 4 or not bus.unit.bits[0]) and bus.send(frame)
    await site.write("p", True)
    assert await length(bus) < 2


def test_pulses_that_never_let_up_leave_the_reads_half_of_the_time():
    reservations = Reservations(lambda: None)
    with reservations.keep(due=10, longest_read=1):
        assert reservations.postpone(0, now=8) == 0
        free = [now for now in range(10, 18) if reservations.postpone(0, now) <= now]
    assert free == [12, 13, 16, 17]


async def test_false_ends_it_early_and_no_end_follows(start):
    bus, site = await start("tcp", coil() | {"later": point("Do", "coil:1", pulse="250ms")})
    await site.write("p", True)
    await site.write("p", False)
    await site.write("later", True)
    await site.shows(later=False)
    assert bus.writes() == [ON, OFF, "05 00 01 ff 00", "05 00 01 00 00"]


async def test_a_refused_start_has_no_end(start):
    bus, site = await start("tcp", coil(write_only=True))
    bus.unit.illegal.add(0)
    with pytest.raises(WriteRefused):
        await site.write("p", True)
    site.station.set_mode(Mode.OFF)
    await until(lambda: not site.line.connected)
    assert bus.writes() == [ON]


async def test_a_start_under_which_the_link_is_lost_is_ended_after_the_reconnect(start, caplog):
    bus, site = await start("tcp", coil("20ms"))
    bus.script = lambda seen, frame: bus.unplug() if seen.function > 4 else bus.send(frame)
    with pytest.raises(WriteTimeout):
        await site.write("p", True)
    await until(lambda: site.line.counters["pulse_ends_failed"])
    assert not site["p"].valid
    assert "the pulse of l.s.p has not ended" in caplog.text
    bus.script = None
    bus.plug()
    await site.shows(p=False)
    assert bus.writes() == [ON, OFF]


async def test_an_end_that_is_refused_is_sent_again(start):
    bus, site = await start("tcp", coil("50ms", write_only=True))
    await site.write("p", True)
    bus.unit.illegal.add(0)
    await site.fails("p", "its pulse has not ended: the device refused")
    bus.unit.illegal.clear()
    await site.shows(p=False)
    assert (bus.writes()[0], set(bus.writes()[1:])) == (ON, {OFF})


@pytest.mark.parametrize("mode", [Mode.OFF, Mode.SIMULATED])
async def test_a_stopped_station_gets_its_end_and_then_the_line_closes(start, mode):
    bus, site = await start("tcp", coil())
    await site.write("p", True)
    site.station.set_mode(mode)
    await until(lambda: not site.line.connected)
    assert bus.writes() == [ON, OFF]
    assert await length(bus) > 0.15
    assert not site["p"].valid


@pytest.mark.parametrize("stop_wait", [0, 5])
@pytest.mark.parametrize("line", [{}, {"timeout": "2s"}])
async def test_the_end_goes_on_time_to_where_the_start_went(
    start, tmp_path, monkeypatch, line, stop_wait
):
    monkeypatch.setattr(pulses, "STOP_WAIT", stop_wait)
    bus, site = await start("tcp", coil("400ms"))
    await site.write("p", True)
    load(tmp_path, {"p": point("Do", "coil:9")}, **QUICK, **bus.settings, **line)
    await site.reload()
    assert await length(bus) > 0.35
    assert bus.writes() == [ON, OFF]


@pytest.mark.parametrize(("pulse", "shortest"), [("200ms", 0.15), ("1h", 0)])
async def test_a_stop_waits_for_a_short_pulse_and_cuts_a_long_one(tmp_path, pulse, shortest):
    bus = Bus("rtu", tmp_path)
    async with Site(tmp_path, coil(pulse), **bus.settings) as site:
        await site.write("p", True)
    bus.unplug()
    assert bus.writes() == [ON, OFF]
    assert await length(bus) > shortest


async def test_a_stop_says_so_when_it_cannot_end_a_pulse(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(pulses, "LAST_TRIES", 0.1)
    bus = Bus("tcp", tmp_path)
    async with Site(tmp_path, coil(), **bus.settings) as site:
        await site.write("p", True)
        bus.unplug()
    assert "l.s.p may still be on" in caplog.text
