"""What KOM takes for the device's word, and for how long."""

import errno

import pytest

from kom.config.model import Mode
from kom.errors import WriteFailed
from tests.lines.can.site import ERROR, load
from tests.support.slcan import SlcanAdapter
from tests.support.waiting import until

SHARED = """
stations:
  s:
    address: 0x100
    points:
      reading: {type: Ci, address: "0|8@1+"}
      a: {type: Co, address: "8|8@1+"}
      b: {type: Co, address: "16|8@1+"}
"""
OUTPUTS = SHARED.replace("type: Ci", "type: Co").replace("0x100", "0x100\n    length: 3")


def shown(point):
    return point.value, point.valid, point.origin


async def test_a_written_value_stands_in_until_the_device_reports(start):
    site = await start(SHARED)
    await site.receive(0x100, "010203")
    await site.write("s.a", 100)
    assert shown(site["s.a"]) == (100, True, "commanded")
    await site.receive(0x100, "015003")
    assert shown(site["s.a"]) == (80, True, "live")


async def test_a_write_that_is_never_reported_does_not_stay(start):
    site = await start("write_timeout: 200ms" + SHARED)
    await site.receive(0x100, "010203")
    await site.write("s.a", 100)
    await until(lambda: shown(site["s.a"]) == (2, True, "live"))


async def test_the_rounded_value_is_commanded_and_no_reading(start):
    site = await start("""
        stations:
          s: {address: 1, points: {step: {type: Ao, address: "0|8@1+", scale: 10},
                                   real: {type: Ao, address: "32|32@1f", max: 0.1}}}
        """)
    await site.write("s.step", 54)
    await site.write("s.real", 0.1)
    assert shown(site["s.step"]) == (50, True, "commanded")
    assert shown(site["s.real"]) == (0.1, True, "commanded")


async def test_our_write_outranks_a_lagging_report_until_one_agrees(start):
    site = await start(SHARED)
    await site.receive(0x100, "010203")
    await site.write("s.a", 9)
    for value in (4, 5):
        await site.receive(0x100, "070203")
        await site.write("s.b", value)
    await site.receive(0x100, "070905")
    await site.receive(0x100, "070105")
    await site.write("s.b", 6)
    assert site.kernel.payloads() == ["010903", "070904", "070905", "070106"]


async def test_an_invalid_neighbour_is_not_sent_along(start):
    site = await start(SHARED.replace("type: Ci", "type: Ci, stale_after: 30ms"))
    await site.receive(0x100, "010203")
    await until(lambda: not site["s.reading"].valid)
    with pytest.raises(WriteFailed, match="not valid"):
        await site.write("s.a", 9)


async def test_j1939_sends_not_available_for_an_invalid_neighbour(start):
    site = await start(SHARED.replace("0x100", "pgn:65280\n    source: 1"))
    await site.receive(0x98FF0001, "fe0203")
    await site.write("s.a", 9)
    assert site.kernel.payloads() == ["ff0903"]


async def interrupt(site, outage):
    if outage == "link":
        site.kernel.receive_errors = iter([errno.ENETDOWN])
        site.kernel.send(0x7FF, "")
        await until(lambda: site.line.counters["connects"] == 2)
    elif outage == "bus-off":
        await site.receive(ERROR | 0x40, "00" * 8)
        await site.receive(ERROR | 0x100, "00" * 8)
    else:
        for mode in (Mode.OFF, Mode.ON):
            site.line.stations["s"].set_mode(mode)


@pytest.mark.parametrize("outage", ["link", "bus-off", "stop"])
async def test_an_outage_changes_no_signal_that_was_written(start, outage):
    site = await start(OUTPUTS)
    await site.write("s.a", 1)
    await interrupt(site, outage)
    await site.write("s.b", 2)
    assert site.kernel.payloads() == ["000100", "000102"]
    assert shown(site["s.a"]) == (1, True, "commanded")


@pytest.mark.parametrize("outage", ["link", "bus-off", "stop"])
async def test_only_a_frame_brings_a_station_back(start, outage):
    site = await start(SHARED)
    await site.receive(0x100, "010203")
    await interrupt(site, outage)
    assert (site.line.stations["s"].state, site.values("s")) == ("StCommErr", {})
    with pytest.raises(WriteFailed, match="not known"):
        await site.write("s.a", 9)


async def test_a_new_description_keeps_what_was_written(start):
    site = await start(OUTPUTS)
    await site.write("s.a", 1)
    await site.reload("length: 3", "length: 3\n        description: pump")
    await site.write("s.b", 2)
    assert site.kernel.payloads()[-1] == "000102"


@pytest.mark.parametrize("echo", ["", "echo: true"])
async def test_an_adapters_echo_is_not_the_device(start, tmp_path, echo):
    body = SHARED.replace("0x100", '0x100\n    start_data: "010203"')
    with SlcanAdapter(tmp_path) as adapter:
        site = await start(f"interface: slcan\nchannel: {adapter.path}\n{echo}{body}")
        await site.write("s.a", 9)
        adapter.send(0x100, b"\1\x09\3")
        await until(lambda: site.line.counters["echoes"])
        assert (site.line.stations["s"].state, site["s.reading"].valid) == ("StCommErr", False)
        adapter.send(0x100, b"\1\x09\3")
        await until(lambda: site["s.a"].origin == "live")


@pytest.mark.parametrize("echo", ["", "echo: false"])
async def test_a_device_that_agrees_is_heard_on_an_adapter_without_echo(start, tmp_path, echo):
    body = SHARED.replace("0x100", '0x100\n    start_data: "010203"')
    with SlcanAdapter(tmp_path) as adapter:
        site = await start(f"interface: slcan\nchannel: {adapter.path}\n{echo}{body}")
        await site.write("s.a", 8)
        await until(lambda: not site.line._link._echoes.expected)
        await site.write("s.a", 9)
        adapter.send(0x100, b"\1\x09\3")
        await until(lambda: site["s.a"].origin == "live")


LOSSY = """
stations:
  event: {address: 1, points: {p: {type: Ci, address: "0|8@1+"}}}
  slow: {address: 2, timeout: 1h, points: {p: {type: Ci, address: "0|8@1+"}}}
  quick: {address: 3, timeout: 1s, points: {p: {type: Ci, address: "0|8@1+"}}}
  out: {address: 4, points: {p: {type: Co, address: "0|8@1+"}}}
"""


@pytest.mark.parametrize("place", ["socket", "controller"])
async def test_an_overrun_leaves_no_old_value_valid(start, place):
    site = await start(LOSSY)
    await site.write("out.p", 1)
    for can_id in (1, 2, 3):
        await site.receive(can_id, "01")
    if place == "socket":
        site.kernel.drops = 5
        await site.receive(1, "02")  # it was queued before the drops
    else:
        await site.receive(ERROR | 0x04, "0001000000000000")
    assert [name for name in site.line.stations if site.values(name)] == ["quick", "out"]
    assert "may have been lost" in site["event.p"].reason
    await site.receive(1, "03")
    assert site.values("event") == {"p": 3}


def blind_spots(tmp_path, body):
    return [note for note in load(tmp_path, body).notes if "device is gone" in note]


def test_one_note_names_the_stations_that_nothing_watches(tmp_path):
    (note,) = blind_spots(tmp_path, LOSSY.replace("timeout: 1h", "timeout: 0"))
    assert "valid: event, slow" in note
    assert "station_timeout" not in note
    assert not blind_spots(tmp_path, LOSSY.replace("type: Ci", "type: Ci, stale_after: 1m"))


async def test_the_notes_cure_works_for_a_line_with_only_a_dbc_file(start, tmp_path):
    (note,) = blind_spots(tmp_path, "dbc: bus.dbc")
    assert "valid: Paged, EEC1" in note
    assert "station_timeout" in note
    cured = "dbc: bus.dbc\nstation_timeout: 30ms"
    assert not blind_spots(tmp_path, cured)
    site = await start(cured)
    await site.receive(0x200, "01020304")
    await until(lambda: site["Paged.A"].reason == "no data for 0.03 s")
    assert site.line.stations["Status"].config.timeout == 10
