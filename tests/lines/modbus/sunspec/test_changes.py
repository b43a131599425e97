import pytest

from kom.config.model import Mode
from kom.errors import WriteError, WriteHeld
from lines.modbus.pdu import NoReply
from lines.modbus.sunspec.walk import walk
from tests.lines.modbus.site import QUICK, Site, site_text
from tests.lines.modbus.sunspec.conftest import install, shows, stations
from tests.support.modbus_bus import Bus
from tests.support.running import write_site
from tests.support.sunspec import chain, common, controls, inverter, model
from tests.support.waiting import until

LIMIT = "controls.WMaxLimPct"
WRITABLE = {"outputs": LIMIT}
PLANT = chain(common(), inverter(), controls())
FLOATING = chain(common(), model(113, W=1234.5, A=1.1, PhVphA=230.1), controls())


def values_of(site, name):
    seen = set()
    site.table.watch(
        lambda point: point.short_name == name, lambda point: point.valid and seen.add(point.value)
    )
    return seen


async def test_a_poll_notices_a_new_layout_before_it_shows_a_value(serve):
    bus, site = await serve(PLANT)
    seen = values_of(site, "inverter.W")
    await shows(site, {"inverter.W": 3300, LIMIT: 100})
    serial = site["s.common.SN"]
    install(bus, FLOATING)
    await shows(site, {"inverter.W": 1234.5, LIMIT: 100})
    assert seen == {3300, 1234.5}
    assert site["s.inverter.W_SF"] is None
    assert site["s.common.SN"] is serial
    assert site.line.counters["sunspec_changes"] == 1


@pytest.mark.parametrize("outage", ["link", "silence", "stop"])
async def test_nothing_is_valid_after_an_outage_until_the_walk(serve, outage):
    transport = "udp" if outage == "silence" else "tcp"
    bus, site = await serve(PLANT, WRITABLE, transport=transport, timeout="100ms")
    await shows(site, {"inverter.W": 3300})
    if outage == "link":
        bus.unplug()
    elif outage == "silence":
        bus.script = lambda *_: None
    else:
        site.station.set_mode(Mode.OFF)
    await until(lambda: site.station.error)
    seen = values_of(site, "inverter.W")
    # The old registers linger, headers and all, so only a walk can tell.
    bus.unit.put(40000, 0, 0)
    bus.unit.put(0, *FLOATING)
    bus.script = None
    if outage == "link":
        bus.plug()
    site.station.set_mode(Mode.ON)
    await shows(site, {"inverter.W": 1234.5})
    assert seen == {1234.5}


async def test_a_recheck_finds_a_new_model_and_disturbs_nothing_else(serve):
    bus, site = await serve(chain(inverter()), {"recheck": "30ms"})
    await shows(site, {"inverter.W": 3300})
    history = site.history("s.inverter.W")
    await until(lambda: site.station.counters["sunspec_walks"] > 2)
    assert history == []
    install(bus, chain(inverter(), controls()))
    await shows(site, {LIMIT: 100})
    bus.unit.put(40000, 0)
    await site.fails("s.inverter.W", "no SunSpec marker")


@pytest.mark.parametrize("changed", [FLOATING, chain(common("2"), inverter(), controls())])
async def test_a_write_checks_its_model_and_device_first(serve, changed):
    bus, site = await serve(PLANT, WRITABLE, poll="1h")
    await shows(site, {LIMIT: 100})
    install(bus, changed)
    with pytest.raises(WriteError, match="have changed") as caught:
        await site.write(f"s.{LIMIT}", 50)
    assert caught.value.outcome == "not done"
    assert bus.writes() == []
    await shows(site, {LIMIT: 100})
    await site.write(f"s.{LIMIT}", 50)
    assert bus.unit.registers[40000 + len(changed) - 2 - 26 + 5] == 500
    assert len(bus.writes()) == 1


@pytest.mark.parametrize(
    ("line", "station"),
    [
        ({}, {"points": {"own": {"type": "Ci", "address": "holding:40000"}}}),
        ({}, {"poll": "30ms"}),
        ({"timeout": "2s"}, {}),
    ],
)
async def test_points_and_holds_outlast_a_reload(serve, tmp_path, line, station):
    bus, site = await serve(PLANT, WRITABLE)
    await shows(site, {LIMIT: 100})
    await site.writer.write(site[f"s.{LIMIT}"], 60, 3)
    changed = stations(WRITABLE, **station)
    write_site(site_text(stations=changed, **bus.settings, **QUICK, **line), tmp_path)
    assert not (await site.reload()).removed
    assert site[f"s.{LIMIT}"].priority == 3
    await shows(site, {LIMIT: 60})
    with pytest.raises(WriteHeld):
        await site.writer.write(site[f"s.{LIMIT}"], 10, 8)


async def test_a_hold_outlasts_a_restart(tmp_path):
    bus = Bus("tcp", tmp_path)
    install(bus, PLANT)
    try:
        for value, hold in ((100, None), (60, 3)):
            async with Site(tmp_path, stations=stations(WRITABLE), **bus.settings) as site:
                await shows(site, {LIMIT: value})
                assert site[f"s.{LIMIT}"].priority == hold
                await site.writer.write(site[f"s.{LIMIT}"], 60, 3)
    finally:
        bus.unplug()


async def test_a_reload_turns_it_on_and_off(serve, tmp_path):
    bus, site = await serve(PLANT, False)
    write_site(site_text(stations=stations(), **bus.settings, **QUICK), tmp_path)
    await site.reload()
    await shows(site, {LIMIT: 100})
    write_site(site_text(stations=stations(False), **bus.settings, **QUICK), tmp_path)
    await site.reload()
    assert site[f"s.{LIMIT}"] is None
    assert not site.line.discovered


async def test_a_group_that_belongs_together_is_written_together(serve):
    groups = ("PFWInj", "PFWInjRvrt", "PFWAbs", "PFWAbsRvrt")
    factors = {name: {"PF": 900, "Ext": 1} for name in groups}
    bus, site = await serve(chain(model(704, PF_SF=-3, **factors)), {"outputs": "*.PFWInj.PF"})
    await shows(site, {"DERCtlAC.PFWInj.PF": 0.9})
    await site.write("s.DERCtlAC.PFWInj.PF", 0.95)
    assert [each[-20:] for each in bus.writes()] == ["00 02 04 03 b6 00 01"]


async def test_a_silent_header_of_a_known_model_is_not_the_end_of_the_chain():
    registers = chain(inverter(), controls())

    def reader(silent):
        async def read(start, size):
            if start == silent:
                raise NoReply("no reply")
            return b"".join(each.to_bytes(2) for each in registers[start : start + size])

        return read

    starts = [model.start for model in (await walk(reader(None), 0, 10)).models]
    assert len((await walk(reader(starts[-1]), 0, 10)).models) == len(starts) - 1
    with pytest.raises(NoReply):
        await walk(reader(starts[-1]), 0, 10, starts)
