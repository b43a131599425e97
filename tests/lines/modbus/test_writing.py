import asyncio

import pytest

from kom.errors import WriteFailed, WriteRefused, WriteRejected, WriteTimeout
from tests.lines.modbus.site import point
from tests.support.waiting import until


@pytest.mark.parametrize("transport", ["rtu", "ascii", "udp"])
@pytest.mark.parametrize(
    ("forced", "frames"),
    [
        (False, ["05 00 01 ff 00", "06 00 02 ff f6"]),
        (True, ["0f 00 01 00 01 01 01", "10 00 02 00 01 02 ff f6"]),
    ],
)
async def test_functions(start, transport, forced, frames):
    points = {
        "coil": point("Do", "coil:1"),
        "short": point("Co", 2, format="i16"),
        "long": point("Co", 3, format="u32", order="CDAB"),
    }
    bus, site = await start(transport, points, force_multiple_write=forced)
    for name, value in {"coil": True, "short": -10, "long": 0x12345678}.items():
        await site.write(name, value)
    assert bus.writes() == [*frames, "10 00 03 00 02 04 56 78 12 34"]


@pytest.mark.parametrize(
    ("output", "value", "message"),
    [
        (point("Co", 0, format="i16"), 40000, "does not fit i16"),
        (point("Co", 0), -1, "does not fit u16"),
        (point("Ao", 0), 1.5, "not a whole number"),
        (point("Ao", 0, scale=0.1), 6553.55, "does not fit u16"),
        (point("Ao", 0, format="f32"), 1e39, "too large"),
        (point("Co", 0, format="bcd16"), 10000, "0 to 9999"),
        (point("Co", "coil:0"), 2, "on/off"),
        (point("TxtO", 0, format="string", length=1), "abc", "2 fit"),
    ],
)
async def test_what_does_not_fit_sends_no_frame(start, output, value, message):
    bus, site = await start("tcp", {"p": output})
    with pytest.raises(WriteRejected, match=message):
        await site.write("p", value)
    await site.polls(2)
    assert not bus.writes()


async def test_the_point_holds_the_rounded_value_and_is_read_back(start):
    bus, site = await start("tcp", {"p": point("Ao", 0, scale=0.1)}, poll="1h")
    await site.shows(p=0)
    bus.script = lambda _, frame: (bus.send(frame), bus.unit.put(0, 200))  # the device clamps
    seen = site.history("p")
    await site.write("p", 21.25)
    await site.shows(p=20)
    assert (bus.writes(), seen[0]) == (["06 00 00 00 d5"], 21.3)


async def test_bits_are_written_in_one_turn_each_and_spare_their_neighbours(start):
    points = {"a": point("Do", 0, bit=0), "b": point("Do", 0, bit=15), "other": point("Ci", 9)}
    bus, site = await start("rtu", points, poll=0)
    await site.shows(a=False)
    bus.unit.put(0, 0x80F0)
    await asyncio.gather(site.write("a", True), site.write("b", False))
    assert bus.unit.registers[0] == 0x00F1
    before = [bus.seen[n - 1][1:3] for n, seen in enumerate(bus.seen) if seen.function == 6]
    assert before == [(3, 0), (3, 0)]


async def test_a_write_goes_ahead_of_50_reads_and_a_flood_lets_reads_through(start):
    bus, site = await start("tcp", {f"p{n}": point("Co", 2 * n) for n in range(50)}, poll=0)
    await site.shows(p49=0)
    before = len(bus.seen)
    await asyncio.gather(*(site.write(f"p{n}", 1) for n in range(50)))
    functions = "".join(str(seen.function) for seen in bus.seen[before:])
    assert functions.index("6") <= 2
    assert (functions.count("6"), "66666" in functions) == (50, False)


async def test_an_unanswered_write_is_sent_once_even_to_a_resting_station(start):
    bus, site = await start("rtu", {"p": point("Co", 0)}, units=(), timeout="50ms", retries=2)
    await site.fails("p", "no answer")
    with pytest.raises(WriteTimeout, match="may have taken effect"):
        await site.write("p", 1)
    count = len(bus.seen)
    await until(lambda: len(bus.seen) > count + 1)
    assert bus.writes() == ["06 00 00 00 01"]


@pytest.mark.parametrize(
    ("reply", "error", "message"),
    [
        (b"\x86\x03", WriteRefused, "refused with exception 03 .illegal data value"),
        (b"\x86\x0a", WriteRefused, "no path"),
        (b"\x86\x05", WriteTimeout, "not done yet"),
        (b"\x86\x0b", WriteTimeout, "does not answer the gateway"),
        (b"\x06\0\0\0\2", WriteTimeout, "to another write"),
    ],
)
async def test_only_the_right_echo_confirms(start, reply, error, message):
    bus, site = await start("tcp", {"p": point("Co", 0, write_only=True)})
    bus.script = lambda *_: bus.send(bus.frame(1, reply))
    with pytest.raises(error, match=message):
        await site.write("p", 1)
    assert (site["p"].valid, len(bus.seen)) == (False, 1)


@pytest.mark.parametrize("name", ["word", "bit"])
async def test_a_write_past_its_deadline_stays_off_the_wire(start, name):
    points = {"word": point("Co", 0), "bit": point("Do", 0, bit=1)}
    poll = {"word": 0, "bit": "1h"}[name]
    bus, site = await start("rtu", points, poll=poll, write_timeout="50ms", timeout="5s")
    await site.shows(word=0)
    held = []
    bus.script = lambda _, frame: held.append(frame)
    await until(lambda: held or name == "bit")
    with pytest.raises(WriteFailed):
        await site.write(name, 1)
    await until(lambda: held)
    bus.script = None
    bus.send(held[0])
    assert [p.answered async for p in site.line.scan(1, 1, None).steps] == [True]
    assert not bus.writes()


async def test_a_deadline_in_mid_transaction_keeps_the_bus_in_step(start):
    bus, site = await start("rtu", {"p": point("Co", 0)}, write_timeout="200ms", timeout="5s")
    await site.shows(p=0)
    bus.script = lambda seen, frame: bus.send(frame, after=0.3 * (seen.function == 6))
    with pytest.raises(WriteTimeout):
        await site.write("p", 5)
    await site.shows(p=5)
    await site.polls(2)
    assert (site.station.counters["bad_frames"], len(bus.writes())) == (0, 1)


async def test_a_link_lost_under_a_write_leaves_its_outcome_open(start):
    bus, site = await start("tcp", {"p": point("Co", 0, write_only=True)})
    bus.script = lambda *_: bus.unplug()
    with pytest.raises(WriteTimeout, match=r"closed the connection.*may have taken effect"):
        await site.write("p", 1)


@pytest.mark.parametrize("transport", ["rtu", "ascii"])
async def test_a_local_echo_is_skipped_and_confirms_nothing(start, transport):
    bus, site = await start(transport, {"p": point("Co", 0)}, local_echo=True, timeout="200ms")
    bus.echo = True
    await site.write("p", 3)
    await site.polls(2)
    bus.units.clear()
    with pytest.raises(WriteTimeout):
        await site.write("p", 4)
    assert site["p"].value == 3


@pytest.mark.parametrize("transport", ["rtu", "ascii"])
async def test_an_unexpected_echo_is_named_and_blocks_writes(start, transport):
    bus, site = await start(transport, {"p": point("Co", 0)}, units=())
    bus.echo = True
    await site.fails("p", "local_echo: true")
    with pytest.raises(WriteFailed, match="local_echo"):
        await site.write("p", 1)
    assert not bus.writes()


async def test_a_write_to_what_is_never_read_does_not_burden_the_polls_for_good(start):
    blind = point("Co", "coil:0", write_only=True, readback_timeout="10ms")
    _, site = await start("tcp", {"blind": blind, "p": point("Ci", 0)})
    await site.write("blind", 1)
    await until(lambda: not site.line.poller().written_bits.unsettled)
