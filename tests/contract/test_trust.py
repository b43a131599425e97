"""The rules for readings and commands hold through any order of mishaps, for every protocol.

Each protocol brings a device, `trust/devices/NAME.py`. KOM_SCENARIOS=2000 makes a longer search.
A failure names its steps, and `play(DEVICE, steps.split(", "))` repeats them.
"""

import importlib
import os
import pkgutil
import socket

import pytest

from kom.holds import Holds
from kom.points import Point
from kom.stations import Station
from lines.modbus.line import ModbusLine
from tests.contract import rigs
from tests.contract.trust.devices.modbus import UNITS
from tests.contract.trust.scenario import Breach, play
from tests.contract.trust.search import breach_in, search, shortened

SCENARIOS = int(os.environ.get("KOM_SCENARIOS", "40"))
DEVICES = {
    name: importlib.import_module(f"tests.contract.trust.devices.{name}").DEVICE
    for name in (*(module.name for module in pkgutil.iter_modules(rigs.__path__)), "mqtt_json")
} | UNITS


@pytest.mark.timeout(120 + 5 * SCENARIOS)
@pytest.mark.parametrize("name", DEVICES)
def test_no_order_of_mishaps_breaks_a_rule(name):
    # The six Modbus transports share most of their code, and so they do the search.
    if found := search(DEVICES[name], SCENARIOS // 2 if name in UNITS else SCENARIOS):
        steps, breach = found
        steps = shortened(DEVICES[name], steps, breach.rule)
        breach = breach_in(DEVICES[name], steps) or breach
        pytest.fail(f"{breach}\nsteps: {', '.join(steps)}", pytrace=False)


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        pytest.param(
            name,
            fault.steps,
            id=f"{name}-{mishap}",
            marks=pytest.mark.xfail(reason=fault.reason, raises=Breach, strict=True),
        )
        for name, device in DEVICES.items()
        for mishap, fault in device.known_faults.items()
    ],
)
def test_a_mishap_that_the_search_leaves_out(name, steps):
    """Once one passes, take it off its device's `known_faults`, and the search covers it."""
    play(DEVICES[name], steps.split(", "))


def keep_values_of_a_dead_device(patch):
    patch.setattr(Station, "invalidate_points", lambda *_, **__: None)


def call_every_value_live(patch):
    describe = Point.describe
    patch.setattr(Point, "describe", lambda point: describe(point) | {"origin": "live"})


def let_weaker_writes_pass(patch):
    patch.setattr(Holds, "check", lambda *_: None)


def send_each_write_twice(patch):
    write = ModbusLine.write

    async def twice(line, point, raw):
        await write(line, point, raw)
        return await write(line, point, raw)

    patch.setattr(ModbusLine, "write", twice)


def leave_unsent_bytes_to_the_kernel(patch):
    set_option = socket.socket.setsockopt

    def never_discard(link, level, option, value):
        if (level, option) != (socket.SOL_SOCKET, socket.SO_LINGER):
            set_option(link, level, option, value)

    patch.setattr(socket.socket, "setsockopt", never_discard)


def ignore_what_the_broker_kept(patch):
    patch.setattr(Point, "refill", lambda *_, **__: False)


@pytest.mark.parametrize(
    ("sabotage", "name", "rule"),
    [
        (keep_values_of_a_dead_device, "can", "value"),
        (call_every_value_live, "mqtt", "origin"),
        (let_weaker_writes_pass, "goco", "hold"),
        (send_each_write_twice, "modbus", "command"),
        (ignore_what_the_broker_kept, "mqtt_json", "liveness"),
    ],
)
def test_the_search_finds_a_broken_rule(monkeypatch, sabotage, name, rule):
    sabotage(monkeypatch)
    steps, breach = search(DEVICES[name], 100)
    assert breach.rule == rule
    steps = shortened(DEVICES[name], steps, rule)
    monkeypatch.undo()
    play(DEVICES[name], steps)


@pytest.mark.parametrize("name", ["mqtt", "modbus"])
def test_a_dead_link_shows_a_command_that_the_kernel_delivers_late(monkeypatch, name):
    steps = ["kill_link", "write obeyed", "wait 12", "restore_link"]
    play(DEVICES[name], steps)
    leave_unsent_bytes_to_the_kernel(monkeypatch)
    with pytest.raises(Breach, match="too late"):
        play(DEVICES[name], steps)


@pytest.mark.parametrize(
    "steps",
    [
        "simulate, write obeyed 3, reload_line",
        "with second_station, report, die, stop, revive, start, wait 3",
        "with second_station, write adjusted, die unretained, simulate, revive, start",
        "with second_station, stop, report retained, wait 15, report, start, wait 12",
        "with second_station, stop, report retained, fall_silent, report_old, start",
        "with kept_session, cut_link, die, revive, fall_silent, restore_link, wait 3",
        "report retained, fall_silent, restart, wait 3, report_old",
    ],
)
def test_an_order_that_only_a_longer_search_finds(steps):
    play(DEVICES["mqtt_json"], steps.split(", "))
