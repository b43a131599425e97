import pytest

from kom.driver import Driver
from kom.errors import KomError
from lines.modbus.addresses import Table, parse_address
from tests.lines.modbus.site import load, point

TCP, RTU = {"host": "127.0.0.1"}, {"device": "ttyBUS"}


@pytest.mark.parametrize(
    ("text", "table", "offset"),
    [
        ("00001", Table.COIL, 0),
        ("000010", Table.COIL, 9),
        ("10001", Table.DISCRETE, 0),
        ("39999", Table.INPUT, 9998),
        ("465536", Table.HOLDING, 65535),
        ("Holding:0x10", Table.HOLDING, 16),
        ("input:010", Table.INPUT, 10),
    ],
)
def test_addresses(text, table, offset):
    assert parse_address(text) == (table, offset)


@pytest.mark.parametrize(
    ("line", "bad", "message"),
    [
        (TCP, point("Ai", "1"), "no Modbus address"),
        (TCP, point("Ai", "40000"), "no Modicon number"),
        (TCP, point("Ai", 65536), "past the last address"),
        (TCP, point("Ai", 65535, format="f32"), "past the last address"),
        (TCP, point("Ao", "input:0"), "read-only"),
        (TCP, point("Di", "coil:0", bit=1), "bit is for registers"),
        (TCP, point("Di", 0, bit=16), "bits 0 to 15"),
        (TCP, point("Di", 0, bit=1, format="f32"), "binary integer"),
        (TCP, point("TxtI", 0, format="string"), "needs a length"),
        (TCP | {"max_registers": 1}, point("Ai", 0, format="f32"), "max_registers is 1"),
        (TCP | {"transport": "rtu"}, point("Ai", 0), "needs a device"),
        ({}, point("Ai", 0), "tcp needs a host"),
        (RTU | {"bytesize": 7}, point("Ai", 0), "8 data bits"),
        (RTU | {"baudrate": "fast"}, point("Ai", 0), "not a number"),
    ],
)
def test_mistakes_are_named(tmp_path, line, bad, message):
    with pytest.raises(KomError, match=message):
        load(tmp_path, {"p": bad}, **line)


def test_unit_0_is_ordinary_on_tcp_and_a_broadcast_on_serial(tmp_path):
    stations = {"a": {"address": 0}, "b": {"address": 255}}
    assert len(load(tmp_path, stations=stations, **TCP).lines["l"].stations) == 2
    with pytest.raises(KomError, match="broadcast"):
        load(tmp_path, stations=stations, **RTU)


def planned(site):
    return [str(block.span) for block in Driver(site).lines["l"].devices["s"].blocks]


def test_the_plan_follows_gaps_limits_and_rates(tmp_path):
    points = {f"p{n}": point("Ci", n) for n in (0, 1, 4)} | {"fast": point("Ci", 2, poll=0.1)}
    assert planned(load(tmp_path, points, **TCP)) == ["holding:2", "holding:0-1", "holding:4"]
    assert planned(load(tmp_path, points, max_gap=2, **TCP)) == ["holding:2", "holding:0-4"]
    assert len(planned(load(tmp_path, points, max_gap=2, max_registers=4, **TCP))) == 3


def test_the_bus_load_is_explained_and_an_overload_noted(tmp_path):
    points = {f"p{n}": point("Ci", n) for n in range(10)}
    site = load(tmp_path, points, poll="100ms", **RTU)
    # 8 + 25 bytes and two silences of 3.5, at 960 characters a second.
    assert "41.7 ms" in "".join(rows := list(Driver(site).lines["l"].explain()))
    assert "bus load 42%" in rows[-1]
    assert not site.notes
    assert "need 208% of the bus" in load(tmp_path, points, poll="20ms", **RTU).notes[0]
