"""Replies that are late, doubled, lost or malformed. On a simulated clock, as timeouts abound."""

import asyncio
from contextlib import asynccontextmanager
from functools import wraps

import pytest

from kom.errors import WriteError
from tests.contract.trust.simulated_time import run_simulated
from tests.lines.modbus.site import Site, point
from tests.support.modbus_bus import Bus
from tests.support.waiting import until

UNNUMBERED = ["rtu", "ascii", "rtu-over-tcp", "ascii-over-tcp", "tcp"]
METER = {"volts": point("Ci", 0), "watts": point("Ci", 10), "hertz": point("Ci", 20)}
TRUTH = {"volts": 230, "watts": 1500, "hertz": 50}
BLIND = {"p": point("Co", 0, write_only=True)}


def simulated(test):
    @wraps(test)
    def run(**arguments):
        run_simulated(lambda: test(**arguments))

    return run


@asynccontextmanager
async def running(folder, transport, points, units=(1,), **line):
    bus = Bus(transport, folder, units)
    if bus.unit:
        bus.unit.registers.update({0: 230, 10: 1500, 20: 50})
    usual = {"silence": 0, "quiet_period": 0.2, "tolerate": ["transaction_id"], "poll": 0.1}
    try:
        async with Site(folder, points, **bus.settings, **usual | line) as site:
            yield bus, site
    finally:
        bus.unplug()


def in_order(bus, delay_of):
    """A reply takes `delay_of(seen)` seconds after the one before; None loses it."""
    free_at = 0.0

    def script(seen, frame):
        nonlocal free_at
        if (delay := delay_of(seen)) is not None:
            free_at = max(free_at, seen.time) + delay
            bus.send(frame, after=free_at - seen.time)

    bus.script = script


async def shows_only_the_truth(site, seconds=30):
    histories = {name: site.history(name) for name in TRUTH}
    await asyncio.sleep(seconds)
    for name, value in TRUTH.items():
        assert set(histories[name]) <= {None, value}
        assert (site[name].valid, site[name].value) == (True, value)


@pytest.mark.parametrize("transport", UNNUMBERED)
@pytest.mark.parametrize("delay", [1.5, 2.5, 7, None])
@simulated
async def test_one_late_or_lost_reply_shifts_nothing(tmp_path, transport, delay):
    async with running(tmp_path, transport, METER) as (bus, site):
        in_order(bus, lambda _: delay if len(bus.seen) == 9 else 0.1)
        await shows_only_the_truth(site, 15)
        assert site.line.counters["timeouts"]


@pytest.mark.parametrize("delay", [1.5, None])
@simulated
async def test_a_unit_that_ignores_every_probe_is_still_read(tmp_path, delay):
    def delay_of(seen):
        if (seen.function, seen.count) != (3, 1):
            return None
        return delay if len(bus.seen) == 20 else 0.1

    async with running(tmp_path, "rtu", METER) as (bus, site):
        in_order(bus, delay_of)
        await shows_only_the_truth(site)
        assert site.line.counters["probes"] == 3


@simulated
async def test_a_unit_that_is_always_too_slow_gives_no_value(tmp_path):
    async with running(tmp_path, "rtu-over-tcp", METER) as (bus, site):
        in_order(bus, lambda _: 1.5)
        histories = {name: site.history(name) for name in TRUTH}
        await asyncio.sleep(120)
        assert all(set(histories[name]) <= {None, TRUTH[name]} for name in TRUTH)


@pytest.mark.parametrize("transport", UNNUMBERED)
@simulated
async def test_a_copy_that_follows_the_next_request_is_not_its_reply(tmp_path, transport):
    def script(_, frame):
        bus.send(frame, after=0.05)
        if len(bus.seen) % 5 == 0:
            bus.send(frame, after=0.06)

    async with running(tmp_path, transport, METER) as (bus, site):
        bus.script = script
        await shows_only_the_truth(site, 5)


@simulated
async def test_a_reply_to_an_earlier_process_is_not_taken(tmp_path):
    def script(_, frame):
        bus.send(bus.frame(1, b"\3\2\0\7") if len(bus.seen) == 1 else frame, after=0.05)

    async with running(tmp_path, "rtu", METER) as (bus, site):
        bus.script = script
        await shows_only_the_truth(site, 2)


@simulated
async def test_what_is_owed_outlasts_the_link(tmp_path):
    """A probe's reply and those of the reads behind it come when the new link asks the same."""
    held = []

    def script(seen, frame):
        if len(bus.connections) > 1:
            held.append(frame)
            bus.send(held.pop(0), after=0.01)
            while len(bus.seen) > 30 and held:
                bus.send(held.pop(0), after=0.02 + 0.001 * (9 - len(held)))
        elif len(bus.seen) == 1:
            bus.send(frame)
        elif seen.function == 4:
            held.extend((bus.frame(1, b"\3\2\0\7"), frame))
        elif seen.start == 10:
            held.append(frame)

    async with running(tmp_path, "rtu-over-tcp", METER) as (bus, site):
        bus.script = script
        await shows_only_the_truth(site)


@simulated
async def test_equal_replies_cost_no_probe_once_they_are_known(tmp_path):
    async with running(tmp_path, "rtu", METER) as (bus, site):
        bus.unit.registers.clear()
        await site.polls(6)
        probes = site.line.counters["probes"]
        await site.polls(300)
        assert site.line.counters["probes"] == probes
        bus.unit.put(10, 4)
        await site.shows(volts=0, watts=4, hertz=0)


@pytest.mark.parametrize("is_copy", [False, True])
@simulated
async def test_the_echo_of_an_earlier_write_confirms_nothing(tmp_path, is_copy):
    """It comes after the next request, whatever that is. The second write is lost."""
    held = []

    def script(seen, frame):
        while held:
            bus.send(held.pop())
        is_first_write = seen.function == 16 and len(bus.writes()) == 1
        if is_first_write:
            held.append(frame)
        if seen.function != 16 or (is_first_write and is_copy):
            bus.send(frame, after=0.01)

    async with running(tmp_path, "rtu", BLIND, force_multiple_write=True) as (bus, site):
        bus.script = script
        outcomes = [await outcome_of(site, value) for value in (1, 2)]
        bus.script = None
        assert outcomes == ["done" if is_copy else "unknown", "unknown"]
        assert await outcome_of(site, 3) == "done"


async def outcome_of(site, value):
    try:
        await site.write("p", value)
    except WriteError as error:
        return error.outcome
    return "done"


@simulated
async def test_a_unit_that_answers_only_writes_can_be_written_to(tmp_path):
    async with running(tmp_path, "rtu", BLIND) as (bus, site):
        bus.script = lambda seen, frame: seen.function == 6 and bus.send(frame)
        assert {await outcome_of(site, 1) for _ in range(8)} == {"done"}
        assert site.station.state == "StOn"


@pytest.mark.parametrize("transport", UNNUMBERED[:4])
@simulated
async def test_an_echo_without_a_device_is_no_station(tmp_path, transport):
    async with running(tmp_path, transport, BLIND, units=()) as (bus, site):
        bus.echo = True
        for _ in range(6):
            with pytest.raises(WriteError, match="local_echo: true"):
                await site.write("p", 1)
        assert (bus.writes(), site.station.state) == ([], "StCommErr")


def padded(bus, seen, _):
    return bus.frame(1, bus.unit.answer(seen.pdu) + b"\0\x55")


def from_unit_0(bus, seen, _):
    return bus.frame(0, bus.unit.answer(seen.pdu))


@pytest.mark.parametrize("is_tolerated", [False, True])
@pytest.mark.parametrize(
    ("transport", "quirk", "spoil"),
    [
        *((t, "transaction_id", lambda bus, _, f: b"\0\0" + f[2:]) for t in ("tcp", "udp")),
        *((t, "unit_id", from_unit_0) for t in ("tcp", "udp", "rtu", "ascii")),
        *((t, "padding", padded) for t in ("tcp", "udp", "rtu", "ascii")),
    ],
)
@simulated
async def test_a_quirk_is_named_or_tolerated(tmp_path, transport, quirk, spoil, is_tolerated):
    points = METER | {"p": point("Co", 30)}
    async with running(tmp_path, transport, points, tolerate=[quirk] * is_tolerated) as (bus, site):
        bus.script = lambda seen, frame: bus.send(spoil(bus, seen, frame))
        if is_tolerated:
            await shows_only_the_truth(site, 1)
            assert await outcome_of(site, 5) == "done"
        else:
            await asyncio.sleep(10)
            assert f"tolerate: [{quirk}]" in site["volts"].reason


@pytest.mark.parametrize("tolerate", [["padding"], ["padding", "transaction_id"]])
@pytest.mark.parametrize("padding", [b"\0", b"\0" * 4, b"\0" * 21, b"\xff\xff"])
@simulated
async def test_padding_that_no_header_counts_costs_no_connection(tmp_path, tolerate, padding):
    async with running(tmp_path, "tcp", METER, tolerate=tolerate) as (bus, site):
        bus.script = lambda _, frame: bus.send(frame + padding)
        await shows_only_the_truth(site, 3)
        assert len(bus.connections) == 1


@pytest.mark.parametrize("transport", ["rtu", "ascii"])
@simulated
async def test_junk_around_every_reply_starves_nothing(tmp_path, transport):
    async with running(tmp_path, transport, METER) as (bus, site):
        bus.script = lambda _, frame: bus.send(b"\x07\x03\xf0\x99" + frame + b"\x13")
        await shows_only_the_truth(site, 1)


@simulated
async def test_a_garbled_echo_of_the_first_probe_proves_nothing(tmp_path):
    async with running(tmp_path, "rtu", BLIND, units=()) as (bus, site):
        bus.echo = True
        send, sent = bus.send, []

        def garble_the_first(frame, *more, **named):
            sent.append(frame)
            send(frame if len(sent) > 1 else frame[:-1] + bytes([frame[-1] ^ 1]), *more, **named)

        bus.send = garble_the_first
        with pytest.raises(WriteError, match="local_echo: true"):
            await site.write("p", 1)
        assert bus.writes() == []


@simulated
async def test_ignored_probes_make_room_for_a_write(tmp_path):
    stations = {"s": {"address": 1, "points": METER}, "t": {"address": 2, "points": BLIND}}

    def script(seen, frame):
        if seen.unit == 2 or (seen.function == 3 and seen.pdu[4] == 1):
            bus.send(frame)

    async with running(tmp_path, "rtu", None, units=(1, 2), stations=stations) as (bus, site):
        bus.script = script
        await until(lambda: site.line.counters["probes"])
        await site.write("t.p", 1)
        assert not site["volts"].valid
        await asyncio.sleep(20)
        assert {name: site[name].value for name in METER} == TRUTH
