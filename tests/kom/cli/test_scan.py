import asyncio
import json

import pytest

from kom.errors import LinkError
from kom.line import Probe, Scan
from kom.service import running
from tests.support.fake_line import fake_line, fake_site
from tests.support.running import run_kom
from tests.support.waiting import until


@pytest.fixture
async def service():
    async with running(fake_site(fake_line("l", {}))) as service:
        await until(lambda: service.driver.lines["l"].connected)
        yield service


def scanning(service, failure=None):
    async def steps():
        yield Probe(1, False)
        yield Probe(2, True, "exception 02")
        yield Probe(3, False, "bad CRC")
        if failure:
            raise failure

    service.driver.lines["l"].scan = lambda *_: Scan(range(1, 4), steps())


async def scan(service, *arguments):
    return await asyncio.to_thread(run_kom, "scan", "l", "--url", service.url, *arguments)


async def test_units_that_answer_or_garble_are_listed(service):
    scanning(service)
    assert (await scan(service)).stdout.splitlines() == [
        "UNIT  ANSWERS  DETAIL",
        "2     yes      exception 02",
        "3     no       bad CRC",
        "1 unit answered, of 3 tried",
    ]


async def test_a_scan_cut_short_keeps_its_findings_and_fails(service):
    scanning(service, LinkError("the adapter is gone"))
    result = await scan(service, "--json")
    assert [unit["address"] for unit in json.loads(result.stdout)["units"]] == [2, 3]
    assert (result.returncode, "the adapter is gone" in result.stderr) == (1, True)


async def test_a_protocol_without_a_scan_says_so(service):
    result = await scan(service)
    assert (result.returncode, result.stderr) == (1, "kom: line l speaks fake, which has no scan\n")
