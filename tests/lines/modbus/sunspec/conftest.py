import pytest

from tests.support.waiting import until


class Outside:
    """The addresses that a device refuses: all but those that it holds."""

    def __init__(self, registers):
        self._registers = registers

    def intersection(self, addresses):
        return any(each not in self._registers for each in addresses)


def install(bus, registers, base=40000):
    bus.unit.registers.clear()
    bus.unit.put(base, *registers)
    bus.unit.illegal = Outside(bus.unit.registers)


def stations(sunspec=True, **station):
    return {"s": {"address": 1, "sunspec": sunspec, **station}}


async def shows(site, values):
    def is_shown(name, value):
        point = site[f"s.{name}"]
        return point is not None and point.valid and point.value == value

    await until(lambda: all(is_shown(*each) for each in values.items()))


@pytest.fixture
def serve(start):
    async def serve(registers, sunspec=True, base=40000, transport="tcp", station=None, **line):
        bus, site = await start(transport, stations=stations(sunspec, **station or {}), **line)
        install(bus, registers, base)
        return bus, site

    return serve
