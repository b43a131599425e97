import json
from dataclasses import replace

from lines.juconn.documents import read
from lines.juconn.lifecycle import LifeCycle, Phase
from tests.lines.juconn.site import HEAD, IDS, Portal, gateway
from tests.support.certificates import Certificates
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_observer import observing
from tests.support.waiting import until


async def test_rollout_once_and_init_on_every_connection(start, portal):
    async with start() as kom:
        assert await portal.next("fp/gatewayRollout") == (
            f'{HEAD}<request_id _="01234567_1"/><prod_name _="WT640"/>'
            '<serial_number _="01234567"/>}'
        )
        assert kom.status("ConnectionStateMsg") in ("registering", "connecting")
        portal.send(
            "fp/gatewayRolloutResult/01234567",
            '{\n<?xml version="1.0" encoding="UTF-8" ?>\n<error_code _="0" />'
            '<response_id _="01234567_1"/><gateway_id _="g" /><customer_id _="c" />'
            "<!------- optional ----->\n}",
        )
        await portal.accept_init(portal_version="1.0.0")
        await kom.running()
        assert (kom.status("BrokerVersion"), kom.status("ConnectionStateMsg")) == (
            "1.0.0",
            "connected",
        )
        assert kom.status("ConnectionType").startswith("mqtt:127.0.0.1:")
        kom.line.client.drop("for the test")
        await portal.accept_init()
    assert kom.status("ConnectionState") == 0
    async with start() as kom:
        await portal.accept_init()
        await kom.running()
        assert len(portal.all("gatewayRollout")) == 1
        assert await portal.ask('<Reset _="Secretfile"/>') == (0, "<Reset/>")
        assert "01234567_2" in await portal.next("gatewayRollout")
    async with start():
        assert "01234567_3" in await portal.next("gatewayRollout")


async def test_wrong_answers_and_the_portals_errors(start, portal):
    async with start("data_format: json\n") as kom:
        first = json.loads(await portal.roll_out(response_id="01234567_7"))
        assert first == {
            "request_id": "01234567_1",
            "prod_name": "WT640",
            "serial_number": "01234567",
        }
        await portal.roll_out(error_code=404)
        await until(lambda: "gateway not found" in (kom.line.error or ""))
        await portal.roll_out(gateway_id="g/#")
        assert "01234567_4" in await portal.roll_out()
        await portal.accept_init(error_code=409)
        await portal.roll_out(error_code=409)  # the old ids get another chance
        request = json.loads(await portal.accept_init(response_id="another"))
        await until(lambda: kom.line.counters["received"] == 7)
        assert kom.status("ConnectionState") == 0
        portal.send(
            "c/fp/g/gatewayInitResult", {"error_code": "0", "response_id": request["request_id"]}
        )
        await kom.running()
        assert kom.line.error is None


async def test_timeouts_back_off(start):
    async with start(IDS) as kom:
        config, memory = kom.line.config, kom.driver.store.memory
    config = replace(config, max_reconnect_delay=100)
    cycle, delays, ids = LifeCycle(config, memory, "test"), [], set()
    for _ in range(6):
        ids.add(cycle.poll(began := cycle.due))
        assert (cycle.poll(began + 29), cycle.phase) == (None, Phase.WAIT_INIT)
        assert (cycle.poll(began + 30), cycle.phase) == (None, Phase.INIT)
        delays.append(cycle.due - began - 30)
    assert (len(ids), delays == sorted(delays), delays[-1] > 9) == (6, True, True)
    cycle.poll(cycle.due)
    cycle.on_init_result(read(b'{"error_code": 500, "response_id": ""}'), 0)
    assert (cycle.phase, "500" in cycle.trouble) == (Phase.INIT, True)  # preconfigured: no rollout


async def test_the_assigned_broker_and_qos_hold_across_a_restart(tmp_path, start, portal):
    with Mosquitto(tmp_path) as second, observing(second.port, "#") as observer:
        there = Portal(observer)
        async with start() as kom:
            details = {"url": f"tcp://127.0.0.1:{second.port}", "qos": 0}
            await portal.roll_out(data_broker_details=details)
            await there.accept_init()
            await kom.running()
        async with start() as kom:
            rows = []
            kom.line.tracer.listen(rows.append)
            await there.accept_init()
            await kom.running()
            await there.ask("<Get _='/SerialNo'/>")
            assert "qos=0" in next(row for row in rows if "cmdResult" in row)
            assert portal.all("gatewayInit") == []
            await there.ask("<Reset _='Secretfile'/>")
            await portal.next("gatewayRollout")


async def test_never_a_step_down_from_tls(tmp_path):
    pki = Certificates(tmp_path / "pki")
    with Mosquitto(tmp_path, tls=pki) as broker, observing(broker.plain_port, "#") as observer:
        portal = Portal(observer)
        async with gateway(tmp_path, broker.port, f"tls: {{ca_file: {pki.ca_file}}}") as kom:
            await portal.roll_out(
                data_broker_details={"url": f"tcp://127.0.0.1:{broker.plain_port}"}
            )
            await portal.accept_init()
            await kom.running()
            assert kom.status("ConnectionType") == f"mqtt+ssl:127.0.0.1:{broker.port}"
            assert "never given up" in kom.line.last_error


async def test_the_initial_configuration(start, portal):
    sensors = {"U": {"-_": "/Process/bus/m/volts", "-meta_type": "voltage"}}
    databases = [
        {"-_": "USER", "AccRights": None},
        {"-_": "ISP", "CloudConn": {"Realtime1": sensors}},
    ]
    async with start("allow_set_config: true") as kom:
        await portal.roll_out(gateway_configuration={"SetConfig": databases})
        assert '<volts><name _="U"/><type _="voltage"/>' in await portal.accept_init()
        assert "SetConfig USER" in kom.line.last_error


async def test_the_source_of_the_connection(start, portal, broker):
    async with start(IDS, "source_interface: lo\nsource_address: 127.0.0.1") as kom:
        await portal.accept_init()
        await kom.running()
    async with start(IDS, "source_interface: nosuch0") as kom:
        await until(lambda: "cannot use the source_interface nosuch0" in (kom.line.error or ""))
    async with start(IDS, "source_address: 127.0.0.2") as kom:
        await until(lambda: "from 127.0.0.2" in broker.log)
