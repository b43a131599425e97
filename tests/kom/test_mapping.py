"""`map` and `invert`: in the core, in files, and on each protocol's wire."""

import json
import re

import pytest

from kom.config.loader import load_site
from kom.config.problems import ConfigError
from kom.driver import Driver
from kom.errors import WriteRejected
from tests.contract.rigs import can, modbus, mqtt, sparkplug
from tests.lines.mqtt.site import line_yaml
from tests.support.clock import on_virtual_time
from tests.support.fake_line import one_station
from tests.support.running import write_site
from tests.support.waiting import until

VALVE = {"type": "Do", "map": {"OPEN": "true", "CLOSED": "false", "SHUT": "false"}}
MODE = {"type": "TxtO", "map": {"0": "Off", "0x10": "Heat", "007": "Spy"}}
SWAPPED = {"type": "Do", "map": {"ON": "false", "OFF": "true"}}
INVERTED = {"type": "Do", "invert": True}


@pytest.mark.parametrize(
    ("settings", "raw", "value"),
    [
        (VALVE, " open", True),
        (VALVE, "SHUT", False),
        (VALVE, True, None),
        (VALVE, {"a": 1}, None),
        (MODE, 16.0, "Heat"),
        (MODE, False, "Off"),
        (MODE, 3, None),
        (MODE | {"map_default": "Other"}, 3, "Other"),
        (MODE | {"map_default": "Other"}, None, None),
        (MODE | {"map_default": "Other"}, float("nan"), None),
        (MODE | {"map_default": "Other", "invalid_values": ["65535"]}, 65535, None),
        (INVERTED, "on", False),
        (INVERTED, 0, True),
        (INVERTED, 2, None),
    ],
)
@on_virtual_time
async def test_reading(settings, raw, value):
    async with one_station({"p": settings}) as (_, _, point):
        for _ in range(2):  # the second may take the shortcut
            point.update(raw, 1000)
            assert (point.value if point.valid else None) == value


@pytest.mark.parametrize(
    ("settings", "written", "raw", "shown"),
    [
        (VALVE, "off", "CLOSED", False),
        (VALVE, "open", "OPEN", True),
        (MODE, "heat", 16, "Heat"),
        (MODE, "Spy", "007", "Spy"),
        (SWAPPED, "ON", "OFF", True),
        (INVERTED, True, False, True),
        ({"type": "Co", "map": {"100": "1"}, "max": 5}, 1, 100, 1),
    ],
)
@on_virtual_time
async def test_writing(settings, written, raw, shown):
    async with one_station({"p": settings}) as (driver, line, point):
        await driver.writer.write(point, written)
        assert (repr(line.sent[0][1]), point.value) == (repr(raw), shown)


@on_virtual_time
async def test_a_value_that_the_map_lacks_is_never_sent():
    async with one_station({"p": MODE | {"map_default": "Other"}}) as (driver, line, point):
        for written in ("Other", 16):
            with pytest.raises(WriteRejected, match="which takes 'Off', 'Heat', 'Spy'"):
                await driver.writer.write(point, written)
        assert line.sent == []


@pytest.mark.parametrize(
    ("point", "words"),
    [
        ("type: Ai, invert: true", "invert is for Di and Do"),
        ("type: Di, map: {a: maybe}", "'maybe' is not on/off"),
        ("type: Ci, map: {1: 1, 1.0: 2}", "means the same"),
        ("type: Ci, map: {a: 1}, scale: 2", "no scale"),
        ("type: Ci, map_default: 1", "needs a map"),
        ("type: Ci, map: [1, 2]", "a map is written like"),
        ("type: Co, topic: t, map: {a: 1}, start_value: 2", "not in the point's map"),
    ],
)
def test_mistakes(tmp_path, point, words):
    body = f"stations: {{s: {{address: t, points: {{p: {{address: IN_DATA, {point}}}}}}}}}"
    with pytest.raises(ConfigError) as failure:
        load_site(write_site(line_yaml(body), tmp_path))
    assert [words in str(problem) for problem in failure.value.problems] == [True]


def test_in_a_spreadsheet(tmp_path):
    (tmp_path / "p.csv").write_text("name,type,address,map\np,TxtI,IN_DATA,0=Off; 1=Heat up\n")
    site = load_site(
        write_site(line_yaml("stations: {s: {address: t, points_csv: p.csv}}"), tmp_path)
    )
    assert site.lines["l"].stations["s"].points["p"].map == (("0", "Off"), ("1", "Heat up"))


@pytest.mark.parametrize("protocol", [can, modbus, mqtt, sparkplug], ids=lambda m: m.__name__)
async def test_on_every_wire(tmp_path, protocol):
    async with protocol.rig(tmp_path) as device:
        maps = {"Ai": ("TxtI", {5: "five"}), "Co": ("TxtO", {7: "seven"})}
        text = device.yaml
        for old, (new, pairs) in maps.items():
            text = re.sub(
                f'"?type"?: "?{old}"?', f'"type": "{new}", "map": {json.dumps(pairs)}', text
            )
        async with Driver(load_site(write_site(text, tmp_path))) as driver:
            reading, command = (driver.table.get(f"l.s.{name}") for name in ("reading", "command"))
            await until(lambda: driver.lines["l"].connected)
            await device.report(5)
            await until(lambda: reading.valid and reading.value == "five")
            await driver.writer.write(command, "seven")
            await until(lambda: device.commands() == [7])
            await until(lambda: command.value == "seven")
