"""Using the driver as its clients do, and holding all that it shows against the ledger."""

import asyncio
import json
import re
import time
from typing import Any, NamedTuple, NoReturn

import aiohttp

from tools.soak.devices import Plant
from tools.soak.ledger import SOURCES, Ledger

RECOVERY = 60.0


class Resources(NamedTuple):
    megabytes: float
    descriptors: float
    tasks: float


class Observer:
    def __init__(self, http: aiohttp.ClientSession, url: str, sedona: int, ledger: Ledger) -> None:
        self._http, self._url, self._sedona, self._ledger = http, url, sedona, ledger
        self.years: set[str] = set()
        """Of the stamps that the driver has made, as proof that its clock was stepped."""

    async def get(self, path: str) -> Any:
        async with self._http.get(self._url + path) as answer:
            return await answer.json()

    async def _readings(self) -> dict[str, Any]:
        points = (await self.get("/api/points?match=*.s.reading"))["points"]
        return {point["name"].partition(".")[0]: point for point in points}

    async def follow_events(self) -> None:
        async with self._http.get(f"{self._url}/api/events?match=*.s.reading") as stream:
            async for row in stream.content:
                if row.startswith(b'data: {"name"') and (point := json.loads(row[6:]))["valid"]:
                    source = point["name"].partition(".")[0]
                    self._ledger.check_reading(source, point["value"], "events")
        self._ledger.breach("the event stream has ended")

    async def keep_polling(self) -> NoReturn:
        sedona = f"http://127.0.0.1:{self._sedona}/sedona/request/query?short"
        while True:
            await asyncio.sleep(0.25)
            for source, point in (await self._readings()).items():
                self._ledger.check_freshness(source, point["value"] if point["valid"] else None)
                self.years.add(point["time"][:4])
            async with self._http.get(sedona) as answer:
                for entry in json.loads(await answer.text())["list"]:
                    source, _, rest = entry["name"].partition(".")
                    if rest == "s.reading" and entry["value"] is not None:
                        self._ledger.check_reading(source, entry["value"], "Sedona")

    async def keep_writing(self, target: str) -> NoReturn:
        name = f"{target}.{'out' if target == 'can' else 's'}.command"
        while True:
            await asyncio.sleep(0.3)
            number = self._ledger.new_command(target)
            async with self._http.put(
                f"{self._url}/api/points/{name}", json={"value": number}
            ) as put:
                self._ledger.counts[f"writes answered {put.status}"] += 1
            if put.status == 200 and target in ("tcp", "rtu") and not self._ledger.heard[number]:
                self._ledger.breach(f"{target} never got the confirmed command {number}")

    async def keep_commanding(self, plant: Plant) -> NoReturn:
        while True:
            await asyncio.sleep(1)
            plant.mqtt.command_twice(self._ledger.new_command("tcp"))

    async def await_recovery(self) -> float:
        """Seconds until every line is up, every reading current and every outbox nearly empty."""
        began = time.monotonic()
        while (trouble := await self._trouble()) and time.monotonic() - began < RECOVERY:
            await asyncio.sleep(0.25)
        if trouble:
            self._ledger.breach(f"no recovery within {RECOVERY:g} s: {trouble}")
        return time.monotonic() - began

    async def _trouble(self) -> list[object]:
        state, readings = await self.get("/api/lines"), await self._readings()
        return [
            *((line["name"], line["error"]) for line in state["lines"] if not _is_well(line)),
            *(each for each in state["store"]["outboxes"].items() if each[1] > 500),
            *filter(None, [state["store"]["error"]]),
            *(
                readings.get(source, source)
                for source in SOURCES
                if not readings.get(source, {}).get("valid")
                or not self._ledger.is_current(source, readings[source]["value"])
            ),
        ]

    async def resources(self) -> Resources:
        """The least of several readings, as requests in flight come and go."""
        found = []
        for _ in range(5):
            await asyncio.sleep(0.1)
            async with self._http.get(f"{self._url}/metrics") as answer:
                metrics = dict(re.findall(r"^(\w+) (\S+)$", await answer.text(), re.MULTILINE))
            names = "process_resident_memory_bytes", "process_open_fds", "kom_tasks"
            found.append([float(metrics[name]) for name in names])
        memory, descriptors, tasks = map(min, zip(*found, strict=True))
        return Resources(memory / 1e6, descriptors, tasks)

    async def check_archive(self) -> None:
        page = await self.get("/api/history?match=*.s.reading&limit=100000")
        for sample in page["samples"]:
            if sample["valid"]:
                source = sample["name"].partition(".")[0]
                self._ledger.check_reading(source, sample["value"], "the archive")


def _is_well(line: dict[str, Any]) -> bool:
    return bool(line["connected"] and line["error"] is None)
