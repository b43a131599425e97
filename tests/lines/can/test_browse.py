from kom.config.loader import load_site
from kom.driver import Driver
from tests.kom.test_browse import suggested
from tests.lines.can.site import EXTENDED, load

STATUS = 0x100, bytes([0x10, 0x27, 60, 0x0A, 0, 0, 0, 0])
ENGINE = 0x18F00407 | EXTENDED, bytes([0, 0, 0, 0x40, 0x1F, 0, 0, 0])
FRAMES = [STATUS, (0x200, bytes([2, 1, 1, 9])), (0x300, b"\7"), ENGINE]


def fed(site):
    line = Driver(site).lines["l"]
    line.on_frames(FRAMES)
    return line


async def browsed(tmp_path, body=""):
    line = fed(load(tmp_path, "dbc: bus.dbc\n" + body))
    await line.browser().prepare()
    return line


def alone_and_merged(line, tmp_path, ids=None):
    found, site = tmp_path / "found" / "can.yaml", tmp_path / "stations.yaml"
    found.parent.mkdir()
    found.write_text(suggested(line, ids), encoding="utf-8")
    site.write_text("include: found/can.yaml\n" + site.read_text())
    return [
        {point.name: point.value for point in fed(load_site(path)).table} for path in (found, site)
    ]


async def test_a_dbc_names_and_decodes_the_signals(tmp_path):
    station = "stations: {s: {address: Status, points: {v: {type: Ai, address: Speed}}}}"
    line = await browsed(tmp_path, station)
    rows = [item for seen in line.browser().sources() for item in seen.items() if item["address"]]
    assert {row["address"]: row["value"] for row in rows} == {
        "Speed": 100,
        "Temp": 20,
        "Gear": "Drive",
        "Lamp": True,
        "Page": 2,
        "A": None,
        "B": None,
        "C": 257,
        "Common": 9,
        "0|8@1+": 7,
        "Rpm": 1000,
    }
    alone, merged = alone_and_merged(line, tmp_path)
    assert alone == merged
    assert [merged[f"l.{name}"] for name in ("s.v", "s.Temp", "Paged.C", "EEC1.Rpm")] == [
        *(100, 20, 257, 1000)
    ]


async def test_including_one_signal_keeps_what_the_dbc_implied(tmp_path):
    line = await browsed(tmp_path)
    status = next(line.browser().sources())
    _, merged = alone_and_merged(line, tmp_path, {status.id_of(status.points[0])})
    assert merged == {point.name: point.value for point in line.table}
