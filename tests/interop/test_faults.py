"""The short forms of the fault runs, and failover in a real broker cluster."""

import csv
import io
import subprocess
from contextlib import ExitStack

from tests.support.mosquitto import Mosquitto
from tests.support.programs import require
from tests.support.running import KomProcess
from tests.support.waiting import free_port, until
from tools.faults import archive_run, uplink_run


def test_no_message_is_lost_or_archived_twice_across_kills(tmp_path):
    assert archive_run(tmp_path, messages=4000, kills=4) == (4001, 0, 0)


def test_no_committed_sample_is_lost_on_the_uplink(tmp_path):
    expected, missing, twice = uplink_run(tmp_path, faults=3)
    assert (expected > 100, missing, twice) == (True, 0, 0)


async def test_history_through_the_commands(tmp_path):
    with Mosquitto(tmp_path) as broker:
        point = "{type: TxtI, address: IN_DATA, archive: true}"
        site = f"lines: {{l: {{protocol: mqtt, host: '127.0.0.1:{broker.port}', stations: "
        site += f"{{s: {{address: t, points: {{p: {point}}}}}}}}}}}"
        with KomProcess(site, tmp_path) as kom:
            await until(lambda: kom.lines()[0]["connected"])
            for text in ("one", "=1+1"):
                broker.publish("t", text, qos=1)
            await until(lambda: kom.point("l.s.p")["value"] == "=1+1")
            for command, column in ((["history", "*", "--since", "1h"], [1, 2]), (["get"], [2])):
                rows = list(csv.DictReader(io.StringIO(kom.cli(*command, "--csv").stdout)))
                assert [row["value"] for row in rows] == [["", "one", "'=1+1"][n] for n in column]
            assert kom.cli("history", "*", "--until", "2001-01-01T00:00+01:00").stdout == ""
            assert "neither an age" in kom.cli("history", "*", "--since", "soon").stderr
            assert "store: ok" in kom.cli("status").stdout


NATS_NODE = """
    server_name: n{number}
    listen: "127.0.0.1:{client}"
    jetstream {{ store_dir: "{folder}/js{number}" }}
    mqtt {{ listen: "127.0.0.1:{port}", stream_replicas: 3 }}
    cluster {{ name: c, listen: "127.0.0.1:{route}", routes: [{others}] }}
    """
GATEWAY = """
    lines:
      field: {{protocol: mqtt, host: "127.0.0.1:{field}", payload_type: json, discover: true}}
      up: {{protocol: mqtt-publish, publish: field.*, {link}}}
    """
CENTRE = """
    lines:
      all:
        {{protocol: mqtt, topic_filter: kom/field/#, payload_type: json, {link},
         stations: {{m: {{address: kom/field/m/n,
                         points: {{n: {{type: Ci, address: JA=value}}}}}}}}}}
    """


def start_nats_cluster(stack, folder):
    """Three nodes that speak MQTT, by their MQTT ports."""
    program, nodes = require("nats-server", "nats-server"), {}
    routes = [free_port() for _ in range(3)]
    for number, route in enumerate(routes):
        port, path = free_port(), folder / f"nats{number}.conf"
        others = ", ".join(f'"nats://127.0.0.1:{each}"' for each in routes if each != route)
        ports = {"client": free_port(), "port": port, "route": route}
        path.write_text(NATS_NODE.format(number=number, folder=folder, others=others, **ports))
        process = subprocess.Popen([program, "-c", path], stderr=subprocess.DEVNULL)
        nodes[port] = stack.enter_context(process)
        stack.callback(process.kill)
    return nodes


async def test_gateway_and_centre_fail_over_when_their_cluster_node_is_killed(tmp_path):
    """With JSON: nats-server 2.9 refuses a dot in a topic, and so all of Sparkplug."""
    with ExitStack() as stack, Mosquitto(tmp_path) as field:
        nodes = start_nats_cluster(stack, tmp_path)
        link = f"host: '{', '.join(f'127.0.0.1:{port}' for port in nodes)}'"
        link += ", reply_timeout: 5s, ping_interval: 1s, max_reconnect_delay: 500ms"
        (tmp_path / "centre").mkdir()
        centre_site = CENTRE.format(link=f"{link}, subscribe_qos: 0, clean_session_flag: true")
        centre = stack.enter_context(KomProcess(centre_site, tmp_path / "centre"))
        gateway = stack.enter_context(
            KomProcess(GATEWAY.format(link=link, field=field.port), tmp_path)
        )
        numbers = iter(range(10**6))

        def a_new_value_arrives(after):
            field.publish("m", f'{{"n": {next(numbers)}}}')
            return any(each["valid"] and each["value"] > after for each in centre.client.points())

        await until(lambda: a_new_value_arrives(0), timeout=50)
        in_use = int(gateway.log().rpartition("line.up: connected to 127.0.0.1:")[2].split()[0])
        nodes[in_use].kill()
        nodes[in_use].wait()
        last_before = next(numbers)
        await until(lambda: a_new_value_arrives(last_before), timeout=60)
        assert gateway.lines()[1]["counters"]["connects"] >= 2
