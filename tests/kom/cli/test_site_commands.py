"""run, check and schema as real processes, with a real broker."""

import json
import os
import signal
import socket
import subprocess
from urllib.parse import urlsplit

import pytest

from kom import __version__
from tests.support.mosquitto import Mosquitto
from tests.support.running import KOM, KomProcess, run_kom, running_site, write_site
from tests.support.waiting import free_port, until

SITE = """
lines:
  plant:
    protocol: mqtt
    host: 127.0.0.1
    port: ${PORT:-1}
    topic_filter: "plant/#"
    payload_type: json
    wait_timeout: 100ms
    stations:
      boiler:
        address: plant/boiler
        points:
          temp: {type: Ai, address: JA=temp}
          topic: {type: TxtO, address: OUT_TOPIC, start_value: plant/boiler}
          command: {type: TxtO, address: OUT_VALUE}
"""


@pytest.fixture
def no_broker():
    return {"PORT": str(free_port())}


def test_version_and_help():
    assert run_kom("--version").stdout == f"kom {__version__}\n"
    bare = run_kom()
    assert (bare.returncode, "watch" in bare.stderr) == (2, True)


def test_schema():
    assert "lines" in json.loads(run_kom("schema").stdout)["properties"]


def test_check_gives_a_summary_and_notes(tmp_path):
    write_site(SITE, tmp_path)
    result = run_kom("check", cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.startswith("stations.yaml is valid: 1 line, 1 station, 3 points\n")
    assert "stations.yaml:9: note:" in result.stdout


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_bad_file_gives_every_error(tmp_path, command):
    missing = run_kom(command, cwd=tmp_path)
    assert (missing.returncode, "stations.yaml" in missing.stderr) == (2, True)
    write_site(SITE.replace("port:", "prot:").replace("type: Ai", "type: Aj"), tmp_path)
    result = run_kom(command, cwd=tmp_path)
    assert (result.returncode, result.stdout) == (2, "")
    assert "stations.yaml:6:" in result.stderr
    assert "stations.yaml:14:" in result.stderr


async def test_a_write_goes_through_the_broker_and_is_no_reading(tmp_path):
    with (
        Mosquitto(tmp_path) as broker,
        KomProcess(SITE, tmp_path, env={"PORT": str(broker.port)}) as kom,
    ):
        await until(lambda: kom.lines()[0]["connected"])
        assert kom.cli("set", "plant.boiler.command", '{"temp": 21.5}').returncode == 0
        await until(lambda: kom.lines()[0]["counters"].get("own_messages"))
        assert "INVALID" in kom.cli("get", "*.temp").stdout
        assert "commanded" in kom.cli("get", "*.command").stdout
        assert "stations.yaml:9: note:" in kom.log()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
async def test_signals(tmp_path, no_broker, number):
    with KomProcess(SITE, tmp_path, env=no_broker) as kom:
        kom.signal(signal.SIGHUP)
        await until(lambda: "reloaded: nothing has changed" in kom.log())
        events = kom.client.events()
        assert next(events)[0] == "snapshot"
        with socket.create_connection(("127.0.0.1", urlsplit(kom.url).port)):
            assert kom.stop(number) == 0
        assert kom.log().endswith("kom: stopped\n")
        assert "Traceback" not in kom.log()


def test_sigterm_while_loading_is_a_clean_stop(tmp_path):
    path = tmp_path / "stations.yaml"
    os.mkfifo(path)
    with subprocess.Popen([*KOM, "run", path], stderr=subprocess.PIPE) as process:
        with path.open("w"):  # returns once the driver has opened the other end
            process.terminate()
            assert process.stderr.read() == b""
        assert process.wait() == 0


def test_only_some_lines(tmp_path, no_broker):
    site = SITE + SITE.replace("lines:\n  plant:", "  other:")
    with KomProcess(site, tmp_path, "--line", "other", env=no_broker) as kom:
        assert [line["name"] for line in kom.lines()] == ["other"]
        unknown = run_kom("run", kom.path, "--line", "third", env=no_broker)
    assert (unknown.returncode, unknown.stderr.count("\n")) == (1, 1)
    assert "no line named 'third'" in unknown.stderr


async def test_a_port_in_use(tmp_path, no_broker):
    async with running_site(SITE, tmp_path, no_broker) as service:
        path = write_site(f"{SITE}api: {{listen: {urlsplit(service.url).port}}}", tmp_path)
        result = run_kom("run", path, env=no_broker)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "the port is in use" in result.stderr
