import subprocess
import sys

import pytest

from kom.config.problems import ConfigError
from tests.lines.modbus.site import load, site_text
from tests.lines.modbus.sunspec.conftest import install, shows, stations
from tests.support.running import write_site
from tests.support.sunspec import chain, common, controls, inverter, model, resized
from tests.support.waiting import until

MPPT = model(160, DCW_SF=1, N=2, module=[{"DCW": 11}, {"DCW": 22}])


def names(site):
    return {point.short_name for point in site.line.stations["s"].points}


@pytest.mark.parametrize(("base", "transport"), [(40000, "tcp"), (0, "rtu"), (50000, "udp")])
async def test_models_become_named_points(serve, base, transport):
    meters = model(203, W=5, W_SF=2), model(213, W=1.5)
    registers = chain(common(), inverter(Evt1=0x80), MPPT, common("2"), *meters)
    _, site = await serve(registers, base=base, transport=transport, order="DCBA")
    expected = {"common.SN": "1", "common_2.SN": "2", "meter.W": 500, "meter_2.W": 1.5}
    await shows(site, expected | {"mppt.module_2.DCW": 220, "inverter.St.label": "MPPT"})
    await shows(site, {"inverter.Evt1.OVER_TEMP": True, "inverter.Evt1.GROUND_FAULT": False})
    assert (site["s.inverter.W"].config.unit, site["s.inverter.W"].value) == ("W", 3300)
    assert site["s.inverter.W"].config.description == "AC Power"
    assert not any(point.config.type.is_output for point in site.station.points)


async def test_what_is_not_implemented_is_invalid_and_a_vendor_code_shows(serve):
    registers = chain(inverter(St=77, Evt1=None, A=5, A_SF=None, WH=0, WH_SF=0), common())
    _, site = await serve(registers)
    await shows(site, {"inverter.St": 77, "common.SN": "1"})
    assert "77" in site["s.inverter.St.label"].reason
    for name in ("Evt1", "Evt1.OVER_TEMP", "A", "WH", "StVnd"):
        assert "no value" in site[f"s.inverter.{name}"].reason
        assert site[f"s.inverter.{name}"].value is None


@pytest.mark.parametrize(
    ("odd", "remark", "kept", "dropped"),
    [
        ([64999, 2, 1, 2], "unknown models are skipped: 64999", None, "model_64999.ID"),
        (resized(model(203, A=7, A_SF=0), 18), "beyond its end", "meter.A", "meter.W"),
        (resized(model(203, A=7, A_SF=0), 110), "last 5 registers", "meter.Evt", None),
        (resized(MPPT, 50), "groups are left out", "mppt.N", "mppt.module_1.DCW"),
        ([705, 13, *[0xFFFF] * 13], "gives no NPt", "DERVoltVar.Ena", "DERVoltVar.Crv_1.ActPt"),
        ([103, 0], "beyond its end", "inverter.L", None),
    ],
)
async def test_an_odd_model_costs_only_its_own_points(serve, odd, remark, kept, dropped):
    _, site = await serve(chain(odd, common()))
    await shows(site, {"common.SN": "1"})
    assert remark in site.line.last_error
    assert kept in names(site) | {None}
    assert dropped not in names(site)


@pytest.mark.parametrize("ending", ["refusal", "silence", "zeros", "overflow"])
async def test_a_missing_end_marker(serve, ending):
    end = {"zeros": (0, 0), "overflow": (1, 60000)}.get(ending, ())
    bus, site = await serve(chain(inverter(), end=end), timeout="100ms", retries=3)
    if ending == "silence":
        bus.script = lambda seen, frame: frame[7] & 0x80 or bus.send(frame)
    await shows(site, {"inverter.W": 3300})
    assert "holding:40054" in site.line.last_error


async def test_limits_end_a_walk_that_does_not(serve):
    limits = {"max_models": 6, "max_points": 20}
    bus, site = await serve(chain(*[common()] * 100, end=()), limits)
    await shows(site, {"common_2.SN": "1"})
    assert len(names(site)) == 16
    assert max(start for start, _ in bus.reads()) == 40002 + 6 * 68


async def test_a_device_that_sleeps_at_first_and_ignores_other_bases(serve):
    bus, site = await serve(chain(inverter()), base=50000, transport="udp", timeout="50ms")
    bus.script = lambda *_: None
    await until(lambda: len(bus.seen) > 3)
    assert "no answer" in site.station.error
    bus.script = lambda seen, frame: frame[7] & 0x80 or bus.send(frame)
    await shows(site, {"inverter.W": 3300})


async def test_no_marker_keeps_a_bare_station_down(serve):
    bus, site = await serve([1, 2])
    states = set()
    site.table.on_station_changed.append(lambda _: states.add(site.station.error))
    await until(lambda: len(bus.seen) > 7)
    assert None not in states
    assert "no SunSpec marker" in site.station.error


async def test_configured_points_work_beside_found_ones_and_win_their_names(serve):
    own = {"type": "Ci", "address": "holding:7"}
    points = {"own": own, "inverter.W_SF": own, "inverter.St": own}
    bus, site = await serve([3], base=7, station={"points": points})
    await shows(site, {"own": 3})
    await until(lambda: "no SunSpec marker" in (site.line.last_error or ""))
    install(bus, chain(inverter()))
    bus.unit.put(7, 2)
    await shows(site, {"own": 2, "inverter.St": 2, "inverter.W": 3300, "inverter.W_SF_2": 0})


async def test_choosing_models_outputs_and_settings(serve):
    rules = [
        {"match": "*", "archive": True, "deadband": 5, "max": 80},
        {"match": ["inverter.W"], "archive": False, "poll": "10ms"},
    ]
    sunspec = {"models": ["inv*", 123], "outputs": ["*.WMaxLimPct", "inverter.W"], "points": rules}
    _, site = await serve(chain(common(), inverter(), controls()), sunspec)
    await shows(site, {"inverter.W": 3300})
    assert "common.SN" not in names(site)
    outputs = [each for each in site.station.points if each.config.type.is_output]
    assert [(each.short_name, each.config.max) for each in outputs] == [("controls.WMaxLimPct", 80)]
    power, state = site["s.inverter.W"].config, site["s.inverter.St"].config
    assert (power.archive, power.deadband, state.archive, state.deadband) == (False, 5, True, 0)
    assert site["s.inverter.ID"].config.poll == 0.01
    assert "no writable point matches inverter.W" in site.line.last_error


def test_the_check_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sunspec2", None)
    load(tmp_path, host="h", stations=stations(False))
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, host="h", stations=stations())
    assert "kom[sunspec]" in caught.value.problems[0].hint


def test_the_check_refuses_crossed_limits(tmp_path):
    crossed = stations({"points": [{"match": "*", "min": 5, "max": 1}]})
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, host="h", stations=crossed)
    assert "min (5) is above max (1)" in caught.value.problems[0].message


def test_a_site_without_it_imports_none_of_it(tmp_path):
    path = write_site(site_text({}, host="h"), tmp_path)
    program = (
        "import sys, pathlib, kom.driver, kom.config.loader as loader\n"
        "kom.driver.Driver(loader.load_site(pathlib.Path(sys.argv[1])))\n"
        "assert not {'sunspec2', 'lines.modbus.sunspec'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, path], check=True)
