"""A driver with one Modbus line `l`."""

import json

from kom.config.loader import load_site
from kom.driver import Driver
from tests.support.running import write_site
from tests.support.waiting import until

QUICK = {
    "poll": "20ms",
    "quiet_period": "20ms",
    "backoff": "30ms",
    "max_backoff": "100ms",
    "max_reconnect_delay": "50ms",
}


def point(point_type, address, **more):
    address = f"holding:{address}" if isinstance(address, int) else address
    return {"type": point_type, "address": address, **more}


def site_text(points=None, **line):
    if points is not None:
        line["stations"] = {"s": {"address": 1, "points": points}}
    return "lines: " + json.dumps({"l": {"protocol": "modbus", **line}}, indent=1)


def load(folder, points=None, **line):
    return load_site(write_site(site_text(points, **line), folder))


class Site(Driver):
    def __init__(self, folder, points=None, **line):
        super().__init__(load(folder, points, **QUICK | line))
        self.line = self.lines["l"]
        self.station = self.line.stations.get("s")

    def __getitem__(self, name):
        return self.table.get(f"l.{name}" if "." in name else f"l.s.{name}")

    async def write(self, name, value):
        await until(lambda: self.line.connected)
        await self.writer.write(self[name], value)

    async def shows(self, **values):
        await until(lambda: all(self[n].valid and self[n].value == v for n, v in values.items()))

    async def fails(self, name, reason):
        await until(lambda: reason in (self[name].reason or ""))

    async def polls(self, count):
        target = self.line.counters["received"] + count
        await until(lambda: self.line.counters["received"] >= target)

    def history(self, name):
        """Every value that the point takes from now on; None for invalid."""
        values = []
        self[name].taps += (lambda each: values.append(each.value if each.valid else None),)
        return values
