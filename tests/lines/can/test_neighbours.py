"""A write or a cycle sends nothing that was not asked for."""

import pytest

from kom.driver import Driver
from kom.errors import WriteFailed
from kom.writes import Delivery
from lines.can.links import opening
from tests.lines.can.site import Kernel, Site, load
from tests.lines.can.test_knowledge import OUTPUTS, SHARED, interrupt, shown
from tests.lines.can.test_writing import is_repeating
from tests.support.waiting import until

A = 'a: {type: Co, address: "8|8@1+"'
CYCLIC = OUTPUTS.replace("length: 3", "length: 3\n    cycle: 10ms")


@pytest.fixture
async def restarted(start, tmp_path, monkeypatch):
    async def restarted(*written, body=OUTPUTS):
        kernel = Kernel()
        monkeypatch.setattr(opening, "open_bus", kernel.open)
        async with Driver(load(tmp_path, body)) as driver:
            site = Site(driver, kernel)
            await until(lambda: site.line.connected)
            for name in written:
                await site.write(name, 7)
        kernel.peer.close()
        return await start(body)

    return restarted


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"0|8@1+"', '"0|4@1+"'),
        (A + "}", ""),
        ("channel: can0", "channel: can0\n    read_pause: 1ms"),
    ],
)
async def test_a_reload_changes_no_signal_that_was_written(start, old, new):
    site = await start(OUTPUTS)
    await site.write("s.a", 7)
    await site.reload(old, new)
    await until(lambda: site.driver.lines["l"].connected)
    await site.write("s.b", 1)
    assert site.kernel.payloads() == ["000700", "000701"]


async def test_after_a_restart_a_written_neighbour_must_be_written_first(restarted):
    site = await restarted("s.a")
    with pytest.raises(WriteFailed, match=r"holds a, .* write it first"):
        await site.write("s.b", 1)
    await site.write("s.a", 3)
    await site.write("s.b", 1)
    assert site.kernel.payloads() == ["000300", "000301"]


async def test_a_held_neighbour_is_not_guessed(start):
    site = await start(OUTPUTS)
    site.driver.writer.set_hold("l.s.a", 1)
    with pytest.raises(WriteFailed, match="holds a"):
        await site.write("s.b", 1)


async def test_unknown_neighbours_go_out_together(restarted):
    site = await restarted("s.a", "s.b")
    assert await site.write("s.a", 3) is Delivery.QUEUED
    assert await site.write("s.b", 4) is Delivery.CONFIRMED
    assert site.kernel.payloads() == ["000304"]
    assert (site.values("s"), site["s.a"].pending) == ({"a": 3, "b": 4}, None)


@pytest.mark.parametrize("end", ["time", "stop"])
async def test_a_write_that_waited_in_vain_is_never_sent(restarted, end):
    site = await restarted("s.a", "s.b", body="write_timeout: 300ms" + OUTPUTS)
    await site.write("s.a", 3)
    if end == "stop":
        await interrupt(site, end)
    await until(lambda: site["s.a"].pending is None)
    assert await site.write("s.b", 4) is Delivery.QUEUED
    assert site.kernel.payloads() == []


async def test_a_report_from_before_two_writes_agrees_with_neither(start):
    site = await start(SHARED)
    await site.receive(0x100, "050000")
    for value in (1, 0):
        await site.write("s.a", value)
    for late in ("050000", "050100"):
        await site.receive(0x100, late)
    await site.write("s.b", 1)
    assert site.kernel.payloads()[-1] == "050001"


@pytest.mark.parametrize("changed", [A + ", max: 50", A.replace("8|8", "8|4")])
async def test_a_value_that_a_reload_forbids_is_not_sent_again(start, changed):
    site = await start(CYCLIC)
    await site.write("s.a", 90)
    await site.reload(A, changed)
    await until(lambda: not is_repeating())
    assert not site["s.a"].valid
    with pytest.raises(WriteFailed, match="holds a"):
        await site.write("s.b", 1)


async def test_a_replaced_point_shows_what_the_cycle_sends(start):
    site = await start(CYCLIC)
    await site.write("s.a", 90)
    await site.reload(A, A + ", scale: 2")
    assert is_repeating()
    assert shown(site["s.a"]) == (180, True, "commanded")
