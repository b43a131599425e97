import json
import os
import re
from pathlib import Path

import pytest

from kom.errors import LinkError, WriteRefused
from kom.writes import Delivery
from tests.lines.juconn.site import IDS, request, site_text
from tests.support.running import write_site
from tests.support.waiting import until

SET = '<Set _="/Process/bus/m/step" value="10" ver="y"/>'
WRITABLE = "writable: bus.m.step\n"


@pytest.fixture
async def kom(start, portal):
    async with start(IDS, WRITABLE, "readable: ['*.volts', '*.pump', '*<probe>']") as running:
        await portal.accept_init()
        yield running


def written(kom):
    return [value for _, value in kom.bus.sent]


async def test_get(kom, portal):
    kom.feed(volts=230.5, pump=True, note="private", **{"2nd <probe>": 1})
    assert await portal.ask('[ <Get _="/Process/bus/m/volts"/> ]') == (0, '<Get _="230.5"/>')
    assert await portal.ask('<Get _="/Process/bus/m/_2nd__probe_"/>') == (0, '<Get _="1.0"/>')
    assert (await portal.ask('<Get _="/Process/bus/m/"/>'))[1] == (
        '<Get><m><DeviceState _="1"/><volts _="230.5"/><pump _="1"/><step _="" state="0"/>'
        '<_2nd__probe_ _="1.0"/></m></Get>'
    )
    assert (await portal.ask('<Get _="/Process/bus/m/note"/>'))[0] == 500
    assert re.fullmatch(
        r'<Get><CloudConn><ConnectionType _="mqtt:127.0.0.1:\d+"/><ConnectionState _="1"/>'
        '<ConnectionStateMsg _="connected"/><LastTimeStamp _="0"/><ChangeToggle _="0"/>'
        '<BrokerVersion _=""/></CloudConn></Get>',
        (await portal.ask('<Get _="/Process/CloudConn/" ver="y" />'))[1],
    )


async def test_the_three_verbosities(kom, portal):
    short, medium, long = [await portal.ask(f'<Get _="/Processs/" ver="{v}" />') for v in "nyv"]
    said = '<ErrNo _="-2196"/><ErrMsg _="path to key not found"/>'
    assert short == (500, '<Error _="-2196"/>')
    assert medium[1] == f'<Error>{said}<ErrorCause>{said}<Class _="Get"/></ErrorCause></Error>'
    assert re.sub(r'<Line _="\d+"/><Module _="statements.py"/>', "|", long[1]) == (
        medium[1].replace("<Class", "|<Class")
    )


async def test_state_has_this_hosts_facts(kom, portal):
    portal.send("c/fp/g/state", {"request_id": "s", "serial_number": "01234567"})
    state = await portal.next("stateResult")
    size = int(Path("/proc/meminfo").read_text().split()[1]) * 1024
    assert '<response_id _="s"/><serial_number _="01234567"/><gateway_states><Get><SYSTEM>' in state
    assert (f'<RAM><Size _="{size}"/>' in state, os.uname().release in state) == (True, True)
    assert "GSM" not in state
    portal.send("c/fp/g/state", {"request_id": "s", "serial_number": "01234567", "path": "TIMES"})
    assert "<gateway_states><Get><TIMES><TIME " in await portal.next("stateResult")


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        (SET.replace("step", "pump"), "not a writable output"),
        (SET.replace("10", "ten"), "not a number"),
        ('<SetConfig _="USER" ver="y"><AccRights/></SetConfig>', "the only database"),
        ('<SetConfig _="ISP" ver="y"><CloudConn/></SetConfig>', "allow_set_config"),
        ('<Reset _="Factory" ver="y"/>', "only the Reset"),
        ('<Reset _="Secretfile" ver="y"/>', "configured"),
        (f'<DoOn _="Event" ver="y"/>{SET}', "no command"),
        (SET.replace("/>", ">"), "malformed"),
        ("", "1 to 100"),
    ],
)
async def test_what_is_refused(kom, portal, statement, cause):
    code, answer = await portal.ask(statement)
    assert (code, cause in answer, written(kom)) == (500, True, [])


@pytest.mark.parametrize(
    ("end", "code", "answer", "outcome"),
    [
        (Delivery.CONFIRMED, 0, "<Set/>", "done"),
        (Delivery.QUEUED, 202, '<Set pending="1"/>', "queued"),
        (WriteRefused("no"), 500, '<Error _="-9005"/>', "not done"),
        (LinkError("cut"), 500, '<Error _="-9007"/>', "unknown"),
    ],
)
async def test_a_set_tells_its_outcome(kom, portal, caplog, end, code, answer, outcome):
    async def write(point, raw):
        kom.bus.track_write(point).mark_sent()
        if isinstance(end, Exception):
            raise end
        return end

    kom.bus.write = write
    with caplog.at_level("INFO", "write"):
        assert await portal.ask(SET.replace(' ver="y"', "")) == (code, answer)
    (row,) = on_record(caplog)
    assert f"via juconn: {outcome}" in row


def on_record(caplog):
    return [each.getMessage() for each in caplog.records if each.name == "write"]


async def test_sets_that_are_refused_or_skipped_are_on_record_once(kom, portal, caplog):
    await portal.ask(SET.replace("step", "pump") + SET)
    await portal.ask('<Set _="/ISP/CloudConn/password" value="hunter2"/>')
    portal.send("c/fp/g/cmd", request(SET, "other", serial="07654321"))
    await portal.next("cmdResult")
    causes = "not a writable output", "an earlier statement", "path to key", "serial_number"
    for row, cause in zip(on_record(caplog), causes, strict=True):
        assert ("via juconn: not done" in row, cause in row) == (True, True)
    assert (written(kom), "hunter2" in caplog.text) == ([], False)


async def test_a_command_runs_once_and_only_for_our_serial_number(start, portal):
    portal.send("c/fp/g/cmd", request(SET, "retained"), retain=True)
    async with start(IDS, WRITABLE) as kom:
        await portal.accept_init()
        portal.send("c/fp/g/cmd", request(SET, "other", serial="07654321"))
        assert '_="500"/><response_id _="other"' in await portal.next("cmdResult")
        as_json = {"request_id": "once", "serial_number": "01234567", "config_xml": SET}
        for _ in range(2):
            portal.send("c/fp/g/config", as_json)
            assert (await portal.next("configResult")).endswith(
                '<error_code _="0"/><response_id _="once"/>'
                "<config_result_xml><Set/></config_result_xml>}"
            )
        assert written(kom) == [10]
    async with start(IDS, WRITABLE, "data_format: json") as kom:
        await portal.accept_init()
        portal.send("c/fp/g/config", as_json)
        result = json.loads(await portal.next("configResult"))
        assert ("not run again" in result["config_result_xml"], written(kom)) == (True, [])


def database(entries):
    return f'<SetConfig _="ISP" ver="y"><CloudConn>{entries}</CloudConn></SetConfig>'


async def test_set_config_is_validated_applied_and_stored(start, portal, broker):
    sensors = '<RTsendTime2 _="1"/><Realtime2><U _="/Process/bus/m/volts"/></Realtime2>'
    async with start(IDS, "allow_set_config: true") as kom:
        rows = []
        kom.line.tracer.listen(rows.append)
        await portal.accept_init()
        for bad in (
            *('<QoS _="3"/>', '<TLS_Client_authmode _="hsm"/>', '<CloudConnStart _="0"/>'),
            *('<TLS_Server_authmode _="none"/>', '<Novelty _="1"/>', '<virtual_devices _="1"/>'),
            '<TLS_Server_authmode _="file"/><TLS_Server_cert _="../other.pem"/>',
            '<password _="hunter2"/>',
        ):
            assert (await portal.ask(database(bad + sensors), "config"))[0] == 500, bad
        assert (kom.line.settings.realtime, "hunter2" in "".join(rows)) == ((), False)
        link = f'<CloudBaseUrl _="tcp://127.0.0.1:{broker.plain_port}"/>'
        assert await portal.ask(database(link + sensors), "config") == (0, "<SetConfig/>")
        assert '<volts><name _="U"/>' in await portal.accept_init()
        assert "<volts" in await portal.next("data")
        assert kom.status("ConnectionType").endswith(f":{broker.plain_port}")
    async with start(IDS, "allow_set_config: true") as kom:
        assert '<name _="U"/>' in await portal.accept_init()
        await kom.driver.writer.write(kom.driver.table.get("cloud.CloudConn.Reset"), "CloudConn")
        assert '<name _="U"/>' not in await portal.accept_init()


async def test_a_reload_that_changes_the_sensors_makes_a_new_init(start, portal, broker, tmp_path):
    async with start(IDS) as kom:
        await portal.accept_init()
        await kom.running()
        sensors = "realtime: {send_time: 50ms, sensors: {Free: {path: /FreeRAMSize}}}"
        write_site(site_text(broker.port, (IDS, sensors)), tmp_path)
        await kom.driver.reload()
        assert '<FreeRAMSize><name _="Free"/>' in await portal.accept_init()
        await until(
            lambda: re.search(r'<FreeRAMSize _="\d+" state="2"', "".join(portal.all("data")))
        )
        assert kom.line.counters["connects"] == 1
