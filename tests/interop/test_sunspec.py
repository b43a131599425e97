"""SunSpec devices served by libmodbus, and read by both KOM and pysunspec2's own client."""

import asyncio
import ipaddress
import random
from itertools import cycle
from pathlib import Path

import pytest
import sunspec2
from pymodbus.client import ModbusTcpClient
from sunspec2.file.client import FileClientDevice
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from lines.modbus.sunspec.definitions import load_model
from tests.lines.modbus.site import Site, site_text
from tests.support import libmodbus
from tests.support.modbus_bus import Bus
from tests.support.running import KomProcess
from tests.support.sunspec import chain, common, inverter, model, words
from tests.support.waiting import free_port, until

pytestmark = pytest.mark.skipif(not libmodbus.HEADER.exists(), reason="needs libmodbus-dev")

PACKAGE = Path(sunspec2.__file__).parent
STATIONS = {"s": {"address": 1, "sunspec": True}}


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return libmodbus.build(tmp_path_factory.mktemp("libmodbus"))


@pytest.fixture
def port(program):
    with libmodbus.serving(program, "tcp", port := free_port()):
        yield port


def put(port, registers):
    with ModbusTcpClient("127.0.0.1", port=port) as client:
        for at in range(0, len(registers), 100):
            assert not client.write_registers(at, registers[at : at + 100]).isError()


def sample(name):
    device = FileClientDevice(PACKAGE / "tests" / "test_data" / name)
    device.scan()
    models = [words(each.get_mb()) for each in device.model_list if each.model_def]
    return chain(*([each[0], len(each) - 2, *each[2:]] for each in models))


def made_up(group, chance):
    """Random values for a group, a fifth of them not implemented."""
    values = {}
    for field in group.fields:
        if field.name in ("ID", "L") or field.type == "pad" or chance.random() < 0.2:
            continue
        bits = 16 * field.size - 1
        values[field.name] = {
            "sunssf": chance.randint(-3, 3),
            "string": "x" * chance.randint(1, 2 * field.size),
            "float32": chance.randint(-9999, 9999) / 8,
            "eui48": "00:1A:2B:3C:4D:5E",
            "ipv6addr": "20010DB8:00000000:00000000:00000001",
        }.get(field.type, chance.getrandbits(bits) - field.type.startswith("int") * 2 ** (bits - 1))
    for inner in group.groups:
        repeats = [made_up(inner, chance) for _ in range(2)]
        values[inner.name] = repeats[0] if inner.count is None else repeats
    return values | dict.fromkeys(group.counters(), 2)


def every_type():
    chance = random.Random(1)
    ids = (1, 11, 103, 122, 160, 213, 403, 704, 707, 803, 63001)
    return chain(*(model(each, **made_up(load_model(each), chance)) for each in ids))


def expectations(group, prefix):
    for name, point in group.points.items():
        kind, value = point.pdef["type"], point.value
        factor = point.sf and (group.points.get(point.sf) or point.model.points[point.sf])
        if value is not None:
            # pysunspec2 gives the unscaled number when the factor is not implemented.
            value = None if factor and factor.value is None else point.cvalue
        if value is not None and kind in ("ipaddr", "ipv6addr"):
            number = value if kind == "ipaddr" else int(value.replace(":", ""), 16)
            value = str(ipaddress.ip_address(number))
        if kind != "pad":
            yield f"{prefix}.{name}", value
    for name, inner in group.groups.items():
        if isinstance(inner, list):
            for number, each in enumerate(inner, 1):
                yield from expectations(each, f"{prefix}.{name}_{number}")
        else:
            yield from expectations(inner, f"{prefix}.{name}")


@pytest.mark.parametrize("source", ["device_1547.json", "inverter_123.json", None])
async def test_every_value_is_what_pysunspec2_reads(port, tmp_path, source):
    put(port, sample(source) if source else every_type())
    peer = SunSpecModbusClientDeviceTCP(ipaddr="127.0.0.1", ipport=port)
    peer.scan()
    peer.close()
    expected = {}
    for each in peer.model_list:
        name = {103: "inverter", 213: "meter"}.get(each.model_id, each.gname)
        expected.update(expectations(each, name))
    assert len(expected) > 150
    async with Site(tmp_path, host="127.0.0.1", port=port, stations=STATIONS) as site:
        points = await until(lambda: site.station.points)
        await until(lambda: all(each.reason != "no value received yet" for each in points))
        await site.polls(len(site.line.devices["s"].blocks))
        plain = [each for each in points if each.config.bit is None and not each.config.map]
        found = {each.short_name: each.value if each.valid else None for each in plain}
    # pysunspec2 scales in floats, which is off in the last digit of large numbers.
    large = {name: value for name, value in expected.items() if len(str(value)) > 15}
    close = {n: pytest.approx(v, rel=1e-15) for n, v in large.items() if not isinstance(v, str)}
    assert found == expected | close


async def test_a_changing_factor_never_shows_through_kom_run(tmp_path):
    bus = Bus("tcp", tmp_path)
    forms = cycle(chain(common(), inverter(W=w, W_SF=sf)) for w, sf in ((3300, 0), (330, 1)))
    bus.unit.put(40000, *next(forms))

    def change_after_replying(_, frame):
        bus.send(frame)
        if random_changes.random() < 0.5:
            bus.unit.put(40000, *next(forms))

    def watch(kom):
        seen, factors = set(), 0
        for _, points in kom.client.events(["l.s.inverter.W", "l.s.inverter.W_SF"], 0):
            seen |= {each["value"] for each in points if each["name"].endswith(".W")}
            factors += sum(each["name"].endswith("_SF") for each in points)
            if factors > 20:
                break
        return seen

    random_changes, bus.script = random.Random(1), change_after_replying
    try:
        with KomProcess(site_text(stations=STATIONS, poll="10ms", **bus.settings), tmp_path) as kom:
            assert await asyncio.to_thread(watch, kom) - {None} == {3300}
    finally:
        bus.unplug()
