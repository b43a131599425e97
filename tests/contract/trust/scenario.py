"""Playing a list of steps against a running driver, with the oracles watching.

A step is a method's name with its arguments, such as "write unanswered 3". It is the device's
method if that has one, and else the scenario's. "with NAME" chooses a variant of the site.
"""

import asyncio
import json
import random
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from unittest import mock

from kom.config.loader import load_site
from kom.config.model import Mode
from kom.driver import Driver
from kom.errors import WriteError, WriteHeld
from tests.contract.trust.commands import WRITE_TIMEOUT, Commands
from tests.contract.trust.readings import LAG, Readings
from tests.contract.trust.simulated_time import run_simulated

REST = 3 * LAG
RECOVERY = 20
"""Seconds from the end of all trouble until a reading must show."""
_IN_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None


class Breach(AssertionError):
    def __init__(self, rule, text):
        super().__init__(f"{rule}: {text}")
        self.rule = rule


def play(device_type, steps):
    """Raises the first Breach."""

    async def main():
        await Scenario(device_type, steps, Path(folder)).play()

    with (
        tempfile.TemporaryDirectory(dir=_IN_MEMORY) as folder,
        mock.patch("random.uniform", random.Random(0).uniform),  # the jitter of reconnects
    ):
        run_simulated(main)


class Scenario:
    def __init__(self, device_type, steps, folder):
        self._steps = [step.split() for step in steps if not step.startswith("with ")]
        variants = {step.removeprefix("with ") for step in steps if step.startswith("with ")}
        self._failures, self._tasks, self._driver = [], [], None
        self._mode = self._mode_at_start = Mode.ON
        self._path = folder / "stations.yaml"
        self.readings = Readings(self._breach, device_type.timeout)
        self.commands = Commands(self._breach, self.readings, device_type.is_read_back)
        self.device = device_type(self.readings, self.commands, self._breach, variants, folder)
        self.device.ask_to_write = self._write_plainly
        self._line = self.device.line() | {"write_timeout": WRITE_TIMEOUT}
        self._line |= {"reconnect_delay": 0.05, "max_reconnect_delay": 1}
        self._station = self._line["stations"]["s"]
        if "second_station" not in variants:  # which keeps the line connected while s is stopped
            del self._line["stations"]["other"]

    async def play(self):
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(self._on_loop_error)
        loop.on_rest(self._inspect)
        try:
            await self._start_driver()
            await asyncio.sleep(REST)
            for name, *arguments in (*self._steps, ["recover"]):
                step = getattr(self.device, name, None) or getattr(self, name)
                await step(*arguments)
                await asyncio.sleep(REST)
                if self._failures:
                    raise self._failures[0]
        finally:
            loop.on_rest(None)
            await self._stop_driver()
            self.device.close()

    # Time.

    async def wait(self, seconds):
        await asyncio.sleep(float(seconds))

    async def fall_silent(self):
        await asyncio.sleep(self.device.timeout + 1)

    async def recover(self):
        """All trouble ends, and then a fresh reading must show and a write must work."""
        await self.device.restore_link()
        await asyncio.sleep(REST)
        await self.start()
        await self.device.revive()
        await self._finish_writes()
        await self._expect_a_reading()
        await self._expect_a_write()

    async def _expect_a_write(self):
        await self.write("obeyed", self.commands.hold)
        await asyncio.sleep(REST)
        if self.device.calls_in:
            await self.device.report()
        await self._finish_writes()
        *_, write = self.commands.writes.values()
        if write.outcome != "done":
            self._breach("liveness", f"with all trouble over, a write ends as {write.outcome}")

    async def _expect_a_reading(self):
        for _ in range(RECOVERY):
            await self.device.report()
            await asyncio.sleep(1)
            points = {name: self._point(name) for name in self.device.values}
            shown = {name: point.value for name, point in points.items() if point.valid}
            if shown == self.device.values:
                return
        self._breach("liveness", f"the device has {self.device.values}, and KOM shows {shown}")

    # Reloads and restarts.

    async def reload_point(self, name):
        _toggle(self._station["points"][name], "deadband", 0.25, 0)
        await self._reload()

    async def reload_label(self):
        _toggle(self._station["points"]["reading"], "unit", "V", "A")
        await self._reload()

    async def reload_station(self):
        _toggle(self._station, *self.device.station_setting)
        await self._reload()

    async def reload_line(self):
        _toggle(self._line, "reconnect_delay", 0.06, 0.05)
        await self._reload()

    async def restart(self):
        await self._stop_driver()
        await asyncio.sleep(REST)
        self.readings.forget()
        self._enter(self._mode_at_start)
        await self._start_driver()

    # Modes.

    async def stop(self, lasting=""):
        await self._choose(Mode.OFF, persist=bool(lasting))

    async def simulate(self):
        await self._choose(Mode.SIMULATED)

    async def start(self):
        await self._choose(Mode.ON)

    # Writes.

    async def write(self, fate, priority=None):
        """The next steps go on while it is under way."""
        if self.device.calls_in:
            await self._finish_writes()
        priority = None if priority is None else int(priority)
        lasts = self.device.write_expiry if self.device.calls_in else WRITE_TIMEOUT
        write = self.commands.begin(self.device.new_value(), priority, fate, lasts)
        write.may_be_lost = self.device.loses_commands
        self._tasks.append(asyncio.create_task(self._carry_out(write)))

    async def release(self):
        await self._finish_writes()
        self.commands.release()
        self._driver.writer.release(self._point("output"))

    async def _write_plainly(self, name, value):
        with suppress(WriteError):
            await self._driver.writer.write(self._point(name), value)

    async def _carry_out(self, write):
        point = self._point("output")
        try:
            delivery = await self._driver.writer.write(point, write.value, write.priority)
        except WriteError as error:
            self.commands.answer(write, error.outcome, isinstance(error, WriteHeld))
            return
        outcome = delivery.outcome
        if outcome == "queued":
            while self._driver and self._point("output").pending is not None:
                await asyncio.sleep(LAG / 2)
            await asyncio.sleep(LAG / 10)  # the answer that carries it is on its way
            outcome = "done" if write.arrivals else "not done"
        self.commands.answer(write, outcome)

    async def _finish_writes(self):
        tasks, self._tasks = self._tasks, []
        if tasks:
            await asyncio.wait_for(asyncio.gather(*tasks), 600)

    # The driver.

    def _point(self, name):
        return self._driver.table.get(f"l.s.{name}")

    def _save(self):
        self._path.write_text(json.dumps({"lines": {"l": self._line}}))

    async def _start_driver(self):
        self._save()
        driver = Driver(load_site(self._path))
        driver.table.watch(lambda point: point.station.name == "s", self._tap)
        self._driver = await driver.__aenter__()

    async def _stop_driver(self):
        driver, self._driver = self._driver, None
        if driver is not None:
            self.readings.excuse()
            await driver.__aexit__(None, None, None)
            await self._finish_writes()

    async def _reload(self):
        self._save()
        self.readings.excuse()
        await self._driver.reload()

    async def _choose(self, mode, persist=False):
        # Only a stop may cross a write: a line that is closing for its sake hears nothing.
        if mode is not self._mode and (self._mode, mode) != (Mode.ON, Mode.OFF):
            await self._finish_writes()
            await asyncio.sleep(LAG)
        self._enter(mode)
        self._mode_at_start = mode if persist else Mode.ON
        self._driver.modes.choose(self._driver.lines["l"].stations["s"], mode, persist)

    def _enter(self, mode):
        self._mode = mode
        self.readings.listen(mode is Mode.ON)
        if mode is not Mode.ON:
            self.readings.interrupt(0)
        if mode is Mode.SIMULATED:
            self.commands.simulate()
        else:
            self.commands.end_simulation()

    # Watching.

    def _tap(self, point):
        self._check(point, time.monotonic())

    def _inspect(self, until):
        if self._driver is None or self._point("output") is None:
            return
        for name in self._station["points"]:
            self._check(self._point(name), until)
        self.readings.check_dues(until)
        self.commands.check(self._point("output").priority)
        if self._driver.lines["l"].counters["crashes"]:
            self._breach("crash", "the line has failed unexpectedly")

    def _check(self, point, until):
        if point.valid and point.short_name in ("reading", "second", "output"):
            self.readings.check(point.short_name, int(point.value), self._origin_of(point), until)

    def _origin_of(self, point):
        return point.describe()["origin"] or "missing"

    def _breach(self, rule, text):
        self._failures.append(Breach(rule, text))

    def _on_loop_error(self, loop, context):
        self._failures.append(context.get("exception") or RuntimeError(context["message"]))


def _toggle(settings, key, one, other):
    settings[key] = other if settings.get(key) == one else one
