import asyncio
import errno
from itertools import repeat

import pytest

from kom.config.model import Mode
from kom.errors import WriteFailed, WriteRejected
from tests.support.waiting import until

OUTPUTS = """
    write_timeout: 300ms
    stations:
      s:
        address: 0x200
        length: 3
        points:
          a: {type: Co, address: "0|8@1+"}
          b: {type: Ao, address: "8|8@1-", scale: 0.5, max: 10.3}
          c: {type: Co, address: "16|8@1+", start_value: 9}
    """
CYCLIC = OUTPUTS.replace("length: 3", "length: 3\n        cycle: 10ms")
SHARED = """
    stations:
      s:
        address: 0x100
        points:
          reading: {type: Ci, address: "0|8@1+"}
          command: {type: Do, address: "9|1@1+"}
    """
NAMED = """
    dbc: bus.dbc
    stations:
      s:
        address: Status
        points: {speed: {type: Ao, address: Speed}, gear: {type: TxtO, address: Gear},
                 number: {type: Co, address: Gear}}
      m:
        address: Paged
        points: {a: {type: Co, address: A}, b: {type: Co, address: B}, c: {type: Co, address: C},
                 common: {type: Co, address: Common}}
    """


async def test_writes_keep_each_other_and_the_start_values(start):
    site = await start(OUTPUTS)
    assert (site["s.a"].station.state, site.kernel.sent()) == ("StOn", [])
    site.kernel.send_errors = iter([errno.ENOBUFS])
    await asyncio.gather(site.write("s.a", 1), site.write("s.b", -1.1))
    assert site.kernel.sent() == [(0x200, "010009"), (0x200, "01fe09")]
    assert site["s.b"].value == -1


@pytest.mark.parametrize(("name", "value"), [("a", 256), ("a", -1), ("b", -64.5), ("b", 10.3)])
async def test_a_value_out_of_range_sends_nothing(start, name, value):
    site = await start(OUTPUTS)
    with pytest.raises(WriteRejected):
        await site.write(f"s.{name}", value)
    assert site.kernel.sent() == []


async def test_enobufs_three_times_sends_once(start):
    site = await start(OUTPUTS)
    site.kernel.send_errors = repeat(errno.ENOBUFS, 3)
    await site.write("s.a", 1)
    assert (site.kernel.payloads(), site.line.counters["send_queue_full"]) == (["010009"], 3)


async def test_enobufs_for_ever_fails_at_the_deadline_and_leaves_no_trace(start):
    site = await start(OUTPUTS)
    site.kernel.send_errors = repeat(errno.ENOBUFS)
    with pytest.raises(WriteFailed):
        await site.write("s.c", 1)
    assert site.values("s") == {"c": 9}
    site.kernel.send_errors = iter(())
    await site.write("s.b", 1)
    assert site.kernel.payloads() == ["000209"]


async def test_a_devices_signals_are_kept_and_never_guessed(start):
    site = await start(SHARED)
    with pytest.raises(WriteFailed, match="start_data"):
        await site.write("s.command", True)
    await site.receive(0x100, "07f155")
    await site.write("s.command", True)
    site["s.reading"].station.mark_down("silent")
    with pytest.raises(WriteFailed, match="not known"):
        await site.write("s.command", False)
    assert site.kernel.payloads() == ["07f355"]


async def test_start_data_stands_in_and_our_frame_is_no_sign_of_life(start):
    site = await start(SHARED.replace("0x100", '0x100\n        start_data: "AA 01"'))
    await site.write("s.command", True)
    assert site.kernel.payloads() == ["aa03"]
    assert (site["s.reading"].valid, site["s.reading"].station.state) == (False, "StCommErr")


async def test_dbc_initial_values_labels_and_ranges(start):
    site = await start(NAMED)
    await site.write("s.speed", 17.31)
    await site.write("s.gear", "Drive")
    await site.write("s.number", "Reverse")
    await site.write("s.gear", 0)
    assert site.values("s") == {"speed": 17.31, "gear": "Park", "number": 1}
    for name, value, cause in [
        ("speed", 300.01, "maximum of 300"),
        ("gear", "Driv", "did you mean Drive"),
        ("gear", 6, "maximum of 5"),
    ]:
        with pytest.raises(WriteRejected, match=cause):
            await site.write(f"s.{name}", value)
    assert site.kernel.payloads() == [f"c3063c0{gear}00000000" for gear in (0, 2, 1, 0)]


async def test_each_page_of_a_multiplexed_frame_keeps_its_own_signals(start):
    site = await start(NAMED)
    for name, value in [("a", 5), ("c", 0xFFEE), ("common", 7), ("b", 6)]:
        await site.write(f"m.{name}", value)
    assert site.kernel.payloads() == ["01050000", "02eeff00", "02eeff07", "01050607"]


async def test_j1939_and_fd_frames(start):
    site = await start("""
        fd: true
        stations:
          j: {address: "pgn:0", source: 3, destination: 0, priority: 3,
              points: {p: {type: Ao, address: "8|16@1+", scale: 0.125}}}
          f: {address: 5, extended: true, bitrate_switch: true,
              points: {p: {type: Ao, address: "64|32@1f"}}}
        """)
    with pytest.raises(WriteRejected, match="not available"):
        await site.write("j.p", 8191)
    await site.write("j.p", 621)
    await site.write("f.p", 1.5)
    assert site.kernel.sent() == [
        (0x8C000003, "ff6813ffffffffff"),
        (0x80000005, "00" * 8 + "0000c03f"),
    ]
    assert [(len(raw), raw[5]) for raw in site.kernel.raw_frames] == [(16, 0), (72, 5)]


def is_repeating():
    return any("_repeat" in repr(task.get_coro()) for task in asyncio.all_tasks())


async def test_a_cycle_starts_with_a_write_and_survives_a_compile(start):
    site = await start(CYCLIC)
    assert not is_repeating()
    await site.write("s.a", 1)
    site.line.compile()
    await until(lambda: len(site.kernel.sent()) >= 3)
    await site.write("s.a", 2)
    await until(lambda: site.kernel.payloads().count("020009") >= 3)
    assert site.kernel.payloads() == sorted(site.kernel.payloads())
    assert set(site.kernel.payloads()) == {"010009", "020009"}


@pytest.mark.parametrize("outage", ["link", "bus-off", "full", "stopped"])
async def test_a_cycle_does_not_outlive_an_outage(start, outage):
    site = await start(CYCLIC)
    await site.write("s.a", 1)
    assert is_repeating()
    if outage == "bus-off":
        site.kernel.send(0x20000040, "00")
    elif outage == "stopped":
        site["s.a"].station.set_mode(Mode.OFF)
    else:
        site.kernel.send_errors = repeat(errno.ENETDOWN if outage == "link" else errno.ENOBUFS)
    await until(lambda: not site["s.a"].valid and not is_repeating())
    if outage == "link":
        await until(lambda: site.line.counters["connects"] == 2)
        assert not is_repeating()


async def test_a_cycle_stays_on_its_grid_when_ticks_are_late(start, monkeypatch):
    site = await start(CYCLIC)
    loop, sleep, due = asyncio.get_running_loop(), asyncio.sleep, []
    now = [loop.time()]

    async def late_sleep(delay):
        due.append(now[0] + delay)
        now[0] += delay + (0.025 if len(due) == 2 else 0.003)
        await sleep(0)

    with monkeypatch.context() as patch:
        patch.setattr(loop, "time", lambda: now[0])
        patch.setattr(asyncio, "sleep", late_sleep)
        await site.write("s.a", 1)
        while len(due) < 4:
            await sleep(0)
    assert [round(each - due[0], 6) for each in due[:4]] == [0, 0.01, 0.04, 0.05]
