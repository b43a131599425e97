"""The browser, driven by Textual's pilot against a running driver."""

from contextlib import AsyncExitStack, asynccontextmanager
from types import SimpleNamespace

import pytest

from kom.client import Client
from kom.config.loader import load_site
from kom.service import running
from kom.tui.app import Browser
from kom.tui.cells import value_text
from kom.tui.panes import trend_plot
from tests.lines.mqtt.site import Rig, line_yaml
from tests.support.fake_line import fake_line, fake_site
from tests.support.running import running_site
from tests.support.scripted_broker import ScriptedBroker
from tests.support.waiting import free_port, until

STATIONS = {
    "boiler": {"temp": {"type": "Ai", "unit": "°C"}, "setpoint": "Ao", "note": "TxtI"},
    "meter": {"volts": "Ai"},
}


@asynccontextmanager
async def browsing(url, **options):
    app = Browser(Client(url), **options)
    async with app.run_test(size=(80, 24), notifications=True) as pilot:

        def screen():
            return "\n".join(strip.text for strip in app.screen._compositor.render_strips())

        async def shows(*texts, without=()):
            try:
                await until(
                    lambda: (
                        all(t in screen() for t in texts)
                        and not any(t in screen() for t in without)
                    )
                )
            except AssertionError:
                pytest.fail(f"expected {texts} without {without} in:\n{screen()}")

        yield SimpleNamespace(app=app, press=pilot.press, screen=screen, shows=shows)


async def test_a_mapped_output_offers_its_labels():
    valve = {"type": "Do", "map": {"OPEN": "true", "CLOSED": "false"}}
    site = fake_site(fake_line("l", {"s": {"valve": valve}}))
    async with running(site) as service, browsing(service.url) as ui:
        await ui.shows("valve", "StOn")
        await ui.press("w")
        await ui.shows("OPEN | CLOSED")
        await ui.press("down", "down", "enter")
        await ui.shows("to CLOSED")
        await ui.press("y")
        await until(lambda: service.driver.lines["l"].sent == [("l.s.valve", "CLOSED")])


@asynccontextmanager
async def browser(**options):
    site = fake_site(fake_line("l", STATIONS), listen=f"127.0.0.1:{free_port()}")
    async with AsyncExitStack() as first_run:
        service = await first_run.enter_async_context(running(site))
        line = service.driver.lines["l"]
        await until(lambda: line.connected)
        points = {point.short_name: point for point in service.driver.table}
        points["temp"].update(21.5, 0)
        points["volts"].update(230.0, 0)
        async with browsing(service.url, **options) as ui:
            await ui.shows("21.5", "StOn")
            yield SimpleNamespace(**vars(ui), **points, line=line, site=site, stop=first_run.aclose)


async def test_values_are_live_and_invalid_ones_stand_out_in_words():
    async with browser() as ui:
        ui.temp.update(22.75, 0)
        await ui.shows("22.75", "°C")
        ui.temp.invalidate("sensor cut", 0)
        await ui.shows("! l.boiler.temp", "(22.75)", "INVALID: sensor cut")


async def test_filter_sort_tree_and_only_invalid():
    async with browser() as ui:
        await ui.press("/", *"B*TE")
        await ui.shows("2 of 4", "l.boiler.temp", "l.boiler.note", without=["volts"])
        await ui.press("escape", "i")
        await ui.shows("2 of 4", "setpoint", without=["temp"])
        await ui.press("i", "s", "r")
        await until(lambda: ui.app.screen.table.items[0] == "l.meter.volts")
        await ui.press("tab", "end")
        await ui.shows("1 of 4", without=["temp"])


async def test_a_write_needs_a_yes_and_a_hold_can_be_released():
    async with browser() as ui:
        await ui.press("down", "w", "5", "enter", "enter")
        await ui.shows("Write l.boiler.setpoint", "from - to 5")
        await ui.press("n", "w", "7", "tab", "8", "enter")
        await ui.shows("to 7", "at priority 8")
        await ui.press("y")
        await until(lambda: ui.setpoint.priority == 8)
        await ui.press("w", "1", "enter", "y")
        await ui.shows("not done:", "stronger", " cmd ")
        await ui.press("u", "y")
        await until(lambda: ui.setpoint.priority is None)
        assert ui.line.sent == [("l.boiler.setpoint", 7)]


async def test_a_station_is_simulated_and_stopped():
    async with browser() as ui:
        await ui.press("m", "3")
        await ui.shows("StSimul")
        await ui.press("w", "9", "enter", "y")
        await until(lambda: ui.temp.value == 9)
        await ui.press("m", "2")
        await ui.shows("StOff", without=["StOff*"])
        await ui.press("m", "5")
        await ui.shows("StOff*")
        assert ui.line.sent == []


async def test_read_only_hides_every_command():
    async with browser(read_only=True) as ui:
        await ui.press("down", "w", "u", "m")
        assert (len(ui.app.screen_stack), "write" in ui.screen()) == (1, False)
        await ui.press("?")
        await ui.shows("filter as you type", without=["write"])


async def test_a_devices_text_stays_text():
    async with browser() as ui:
        ui.note.update("[b]x[/b]\x1b[2J[/", 0)
        await ui.press("down", "down", "enter")
        await ui.shows(r"[b]x[/b]\x1b[2J[/", "address x", "station StOn", without=["\x1b"])


async def test_nothing_looks_live_while_the_driver_is_away():
    async with browser() as ui:
        await ui.stop()
        await ui.shows("NOT LIVE", "offline", without=[" ok", "StOn"])
        async with running(ui.site) as service:
            await until(lambda: service.driver.lines["l"].connected)
            service.driver.table.get("l.meter.volts").update(231.0, 0)
            await ui.shows("231.0", " ok", without=["NOT LIVE", "21.5"])


async def test_the_line_view_traces_traffic_only_while_it_is_open():
    async with browser() as ui:
        ui.line.last_error = "it [broke]"
        await ui.press("l")
        await until(lambda: ui.line.tracer.enabled)
        ui.line.tracer("sent 01 03")
        await ui.shows("last error: it [broke]", "sent 01 03")
        await ui.press("q")
        await until(lambda: not ui.line.tracer.enabled)


async def test_from_a_broker_address_to_named_live_points(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    async with ScriptedBroker() as broker, AsyncExitStack() as stack:
        yaml = "include: '*-found.yaml'\n" + line_yaml("", broker.port)
        service = await stack.enter_async_context(running_site(yaml, tmp_path))
        rig = Rig(service.driver, broker)
        await rig.connect()
        stack.callback(rig.peer.close)
        await rig.feed("hall/air", '{"a": {"PM2.5": 5}}')
        ui = await stack.enter_async_context(browsing(service.url))
        await ui.shows("no points yet", " up")
        await ui.press("b")
        await ui.shows("hall/air", 'JA=a["PM2.5"]')
        await ui.press("space", "y")
        await ui.shows("stations:")
        await ui.press("c", "s", "enter")
        await ui.shows("saved l-found.yaml")
        assert (tmp_path / "l-found.yaml").read_text() == ui.app.clipboard
        assert load_site(tmp_path / "l-found.yaml").lines["l"].stations
        await ui.press("s", "enter")
        await ui.shows("was not written")
        await service.driver.reload()
        await rig.feed("hall/air", '{"a": {"PM2.5": 6.5}}')
        await ui.press("q", "q")
        await ui.shows("l.hall_air.a.PM2.5", "6.5")


def test_a_long_number_is_rounded_and_never_cut():
    assert [value_text(n, 9) for n in (1234567890123, 0.123456789012, 7)] == [
        "1.235e+12",
        "0.1234568",
        "7",
    ]


def test_the_trend_follows_time_not_the_number_of_samples():
    top, bottom, _ = trend_plot([(0, 1.0), (1, 5.0), (10, 1.0)], width=31, height=3)
    assert top == "      5.0 │ " + "█" * 18 + " "
    assert bottom == "      1.0 │▁" + "█" * 18 + "▁"
