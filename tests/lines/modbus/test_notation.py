import pytest

from kom.errors import KomError
from kom.points import Origin
from tests.lines.modbus.site import load, point
from tests.support.waiting import until

HOST = {"host": "127.0.0.1"}


def inputs(*addresses):
    return {f"p{n}": point("Ci", address) for n, address in enumerate(addresses)}


@pytest.mark.parametrize(
    ("addressing", "text", "request_"),
    [
        ("modicon", "40084", (3, 83)),
        ("holding-from-0", "40084", (3, 40084)),
        ("holding-from-0", "0", (3, 0)),
        ("holding-from-1", "65536", (3, 65535)),
        ("holding-from-1", "0x1F", (3, 30)),
        ("input-from-0", "001Fh", (4, 31)),
        ("input-from-1", "30001", (4, 30000)),
        ("input-from-1", "holding:7", (3, 7)),
    ],
)
async def test_plain_numbers_follow_the_addressing(start, addressing, text, request_):
    bus, site = await start("tcp", inputs(text), addressing=addressing)
    await site.shows(p0=0)
    assert {(seen.function, seen.start) for seen in bus.seen} == {request_}


async def test_stations_that_share_points_keep_their_own_addressing(start):
    points = {"p": point("Co", "40010")}
    stations = {
        "a": {"address": 1, "points": points},
        "b": {"address": 2, "points": points, "addressing": "modicon"},
    }
    bus, site = await start("tcp", units=(1, 2), stations=stations, addressing="holding-from-1")
    await site.write("a.p", 1)
    await site.write("b.p", 2)
    assert (bus.units[1].registers[40009], bus.units[2].registers[9]) == (1, 2)


@pytest.mark.parametrize(
    ("output", "value", "written", "status"),
    [
        (point("Co", 0, status_address="30021"), 7, "06 00 00 00 07", (4, 7)),
        (point("Do", "coil:0", status_address="discrete:20"), True, "05 00 00 ff 00", (2, 1)),
        (point("Do", "coil:0", status_address="input:20", bit=3), True, "05 00 00 ff 00", (4, 8)),
        (point("Do", 0, status_address="coil:20", bit=1), True, "06 00 00 01 02", (1, 1)),
        (point("Co", 0, status_address="holding:20", bits="4-7"), 5, "06 00 00 01 50", (3, 0x5F)),
    ],
)
async def test_an_output_is_read_back_at_its_status_address(start, output, value, written, status):
    bus, site = await start("tcp", {"p": output}, poll="1m")
    bus.unit.put(0, 0x100)
    await site.shows(p=0)
    await site.write("p", value)
    assert bus.writes() == [written]
    await until(lambda: site["p"].origin is Origin.LIVE and not site["p"].value)
    (bus.unit.bits if status[0] <= 2 else bus.unit.registers)[20] = status[1]
    await site.shows(p=value)
    assert (bus.seen[-1].function, bus.seen[-1].start, bus.seen[-1].count) == (status[0], 20, 1)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (inputs("holding:40001", "holding:40003"), "write 40001 or holding:0"),
        (inputs("input:30011", "input:30013", "holding:0"), "write 30011 or input:10"),
        (inputs("32080", "32082", "40084"), "addressing: holding-from-0"),
        ({name: point("Ai", "10020") for name in "ab"}, "a single bit"),
    ],
)
def test_a_doubtful_notation_is_noted_once_until_it_is_decided(tmp_path, points, message):
    (note,) = load(tmp_path, points, **HOST).notes
    assert message in note
    assert "addressing" in note
    assert not load(tmp_path, points, addressing="modicon", **HOST).notes


def test_a_modicon_coil_among_registers_is_noted(tmp_path):
    (note,) = load(tmp_path, {"p": point("Do", "00001")}, addressing="holding-from-0", **HOST).notes
    assert "looks like a coil" in note


@pytest.mark.parametrize(
    "points",
    [
        inputs("30001", "30343", "40003", "10001", "00001"),
        inputs("31001", "41001"),
        inputs("holding:0", "input:3000", "coil:1"),
        inputs("holding:32080", "holding:40084"),
        inputs("holding:40000", "holding:40002"),
        inputs("holding:0x9C41"),
        inputs("holding:40084") | {"w": point("Ai", 40083, scale_from="p0")},
    ],
)
def test_ordinary_maps_get_no_note(tmp_path, points):
    assert not load(tmp_path, points, **HOST).notes


@pytest.mark.parametrize(
    ("points", "line", "message"),
    [
        (inputs("40000", "50000", "12", "0x10"), {}, r"no Modicon number.*see also p1, p2, p3"),
        ({name: point("Ao", "32080") for name in "ab"}, {}, r"read-only \(see also b\)"),
        (inputs("0"), {"addressing": "holding-from-1"}, "outside 1 to 65536"),
        ({"p": point("Co", "5")}, {"addressing": "input-from-0"}, "input:5 is read-only"),
    ],
)
def test_a_wrong_notation_is_one_error_that_names_the_setting(tmp_path, points, line, message):
    with pytest.raises(KomError, match=message) as error:
        load(tmp_path, points, **HOST, **line)
    assert str(error.value).count("addressing:") == 1


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (point("Ai", 0, status_address="input:0"), "for an output"),
        (point("Ao", 0, status_address="input:0", write_only=True), "that is read back"),
        (point("Ao", 0, status_address="7"), "status_address: '7' is no Modbus address"),
        (point("Ao", 0, status_address="input:65535", format="f32"), "past the last"),
        (point("Ai", "40001", bit=16), "bits 0 to 15"),
    ],
)
def test_mistakes_are_named(tmp_path, bad, message):
    with pytest.raises(KomError, match=message):
        load(tmp_path, {"p": bad}, **HOST)
