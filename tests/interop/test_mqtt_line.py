"""The real `kom run` against Mosquitto, with mosquitto_pub and paho on the other side."""

import json

import pytest

from tests.support.certificates import Certificates
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_observer import observing
from tests.support.running import KomProcess
from tests.support.waiting import free_port, until

PASSWORD = "s3cret-in-no-log"


def site(host, settings=""):
    return f"""
        lines:
          plant:
            protocol: mqtt
            host: "{host}"
            payload_type: json
            topic_filter: data
            max_reconnect_delay: 100ms
            {settings}
            stations:
              boiler:
                address: data
                points:
                  temp: {{type: Ai, address: JA=temp}}
                  setpoint: {{type: Ao, topic: cmd, payload: '{{"sp": {{value}}}}'}}
        """


def settings(*rows):
    return ("\n" + " " * 12).join(rows)


async def shows(kom, value):
    def current():
        point = kom.point("plant.boiler.temp")
        return point["valid"] and point["value"] == value

    await until(current)


async def connected(kom, expected=True):
    await until(lambda: kom.lines()[0]["connected"] is expected)


@pytest.mark.parametrize(
    "features", ["", "password", "tls", "tls certificate", "websocket", "websocket tls password"]
)
async def test_values_flow_both_ways(tmp_path, features):
    certificates = Certificates(tmp_path / "pki")
    rows = ["full_debug: true", "publish_qos: 2"]
    if "password" in features:
        rows += ["user_name: kom", "password: ${PLANT_PASSWORD}"]
    if "certificate" in features:
        rows += ["tls: {ca_file: pki/ca.pem, cert_file: pki/client.pem, key_file: pki/client.key}"]
    elif "tls" in features:
        rows += ["tls: {ca_file: pki/ca.pem}"]
    if "websocket" in features:
        rows += ["transport: websocket"]
    broker = Mosquitto(
        tmp_path,
        users={"kom": PASSWORD} if "password" in features else None,
        tls=certificates if "tls" in features else None,
        require_certificate="certificate" in features,
        websocket="websocket" in features,
    )
    yaml = site(f"127.0.0.1:{broker.port}", settings(*rows))
    with (
        broker,
        observing(broker.plain_port, "cmd") as observer,
        KomProcess(yaml, tmp_path, env={"PLANT_PASSWORD": PASSWORD}) as kom,
    ):
        await connected(kom)
        broker.publish("data", '{"temp": 21.5}', qos=1)
        await shows(kom, 21.5)
        assert kom.cli("set", "plant.boiler.setpoint", "70").returncode == 0
        assert await until(lambda: observer.messages) == [("cmd", b'{"sp": 70.0}')]
        status = json.dumps(kom.lines())
        assert kom.stop() == 0
        assert "PUBLISH" in kom.log()
        assert PASSWORD not in kom.log() + status


async def test_a_wrong_password_is_explained(tmp_path):
    with Mosquitto(tmp_path, users={"kom": PASSWORD}) as broker:
        yaml = site(f"127.0.0.1:{broker.port}", settings("user_name: kom", "password: 1234"))
        with KomProcess(yaml, tmp_path) as kom:
            assert "password" in await until(lambda: kom.lines()[0]["error"])
            assert "password" in kom.point("plant.boiler.temp")["reason"]


async def test_failover_and_a_broker_that_forgot_the_session(tmp_path):
    with Mosquitto(tmp_path) as first, Mosquitto(tmp_path) as second:
        hosts = f"127.0.0.1:{free_port()}; 127.0.0.1:{first.port}; 127.0.0.1:{second.port}"
        first.publish("data", '{"temp": 1}', retain=True)
        second.publish("data", '{"temp": 2}', retain=True)
        with KomProcess(site(hosts), tmp_path) as kom:
            await shows(kom, 1)
            first.kill()
            await shows(kom, 2)
            second.kill()
            await connected(kom, False)
            assert not kom.point("plant.boiler.temp")["valid"]
            first.start()
            await connected(kom)
            first.publish("data", '{"temp": 3}')
            await shows(kom, 3)


async def test_what_came_while_the_driver_was_down_is_delivered(tmp_path):
    with Mosquitto(tmp_path) as broker:
        with KomProcess(site(f"127.0.0.1:{broker.port}"), tmp_path) as kom:
            await connected(kom)
        for _ in range(30):
            broker.publish("data", "not JSON", qos=1)
        broker.publish("data", '{"temp": 4}', qos=1)
        with kom:
            await shows(kom, 4)
            assert kom.lines()[0]["counters"]["bad_payloads"] == 30
            assert len(kom.log().splitlines()) < 20
