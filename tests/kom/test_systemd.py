import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from kom import reload_socket
from kom.errors import KomError
from tests.support.programs import require
from tests.support.running import KomProcess, run_kom

UNIT = (Path(__file__).parents[2] / "tools/gateway/kom.service").read_text()
SITE = """
api: {listen: "127.0.0.1:0"}
lines:
  bus:
    protocol: can
    interface: virtual
    channel: unit
    station_timeout: 1m
    stations:
      ecu: {address: 1, points: {p: {type: Ai, address: "0|8@1+", unit: "${UNIT}"}}}
"""


def test_readiness_watchdog_reload_and_stop_are_reported(tmp_path):
    address = f"@kom-test-{tmp_path}"[:100]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("\0" + address[1:])
        systemd.settimeout(30)

        def next_besides_the_watchdog():
            while (word := systemd.recv(1000).split()[0]) == b"WATCHDOG=1":
                pass
            return word

        env = {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "900000"}
        with KomProcess("lines: {}", tmp_path, env=env) as kom:
            assert next_besides_the_watchdog() == b"READY=1"
            assert [systemd.recv(1000) for _ in range(2)] == [b"WATCHDOG=1"] * 2
            kom.path.write_text("nonsense: 1")
            kom.signal(signal.SIGHUP)
            assert [next_besides_the_watchdog() for _ in range(3)] == [
                b"RELOADING=1",
                b"STATUS=the",
                b"READY=1",
            ]
        assert next_besides_the_watchdog() == b"STOPPING=1"
        assert "unknown key 'nonsense'" in kom.log()


def test_the_units_reload_brings_variables_and_no_failure_goes_unseen(tmp_path):
    file, address = tmp_path / "environment", f"@kom-test-{tmp_path}"[:100]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("\0" + address[1:])
        systemd.settimeout(30)

        def status_text():
            while not (text := systemd.recv(4000).decode()).startswith("STATUS="):
                pass
            return text

        def systemctl_reload(**variables):
            (command,) = re.findall(r"^ExecReload=\S+/kom (.*)", UNIT, re.MULTILINE)
            words = command.replace("$MAINPID", str(kom.process.pid)).split()
            return run_kom(*words, env=variables)

        env = {"NOTIFY_SOCKET": address, "UNIT": "V", "KOM_ENVIRONMENT_FILE": str(file)}
        with KomProcess(SITE, tmp_path, env=env) as kom:
            file.write_text("UNIT=mV")
            kom.signal(signal.SIGHUP)
            assert f"not applied until a restart: the changes in {file}" in status_text()

            kom.path.write_text(SITE.replace("${UNIT}", "${UNIT}${PER}"))
            kom.signal(signal.SIGHUP)
            assert re.search("not the file's.* PER is not set.* needs a restart", status_text())
            assert "PER is not set" in kom.cli("status").stdout

            failed = systemctl_reload(UNIT="kV")
            assert (failed.returncode, "PER is not set" in failed.stderr) == (2, True)
            assert "the last reload failed" in status_text()
            assert kom.point("bus.ecu.p")["unit"] == "V"

            assert systemctl_reload(UNIT="mV", PER="/s").stdout == "changed bus.ecu.p\n"
            assert status_text().startswith("STATUS=The API listens")
            assert kom.client.request("POST", "/api/reload")["changed"] == []
            assert kom.point("bus.ecu.p")["unit"] == "mV/s"
            assert kom.client.request("GET", "/api/reload")["warning"] is None

            late = systemctl_reload(UNIT="mV", PER="/s", SSL_CERT_FILE="/new.pem")
            assert late.stdout == "not applied until a restart: the variable SSL_CERT_FILE\n"


def test_variables_go_only_to_the_process_that_was_named():
    with subprocess.Popen([sys.executable, "-c", ""]) as other:
        with pytest.raises(KomError, match="takes no reload"):
            reload_socket.ask_for_reload(other.pid, {})
        with socket.socket(socket.AF_UNIX) as impostor:
            impostor.bind(reload_socket.address_of(other.pid))
            impostor.listen()
            with pytest.raises(KomError, match="another process"):
                reload_socket.ask_for_reload(other.pid, {"PASSWORD": "secret"})
            with impostor.accept()[0] as link:
                assert link.recv(100) == b""


@pytest.mark.parametrize(("user", "is_trusted"), [(0, True), (500, True), (501, False)])
def test_only_root_and_the_drivers_user_may_reload(monkeypatch, user, is_trusted):
    monkeypatch.setattr(os, "geteuid", lambda: 500)
    monkeypatch.setattr(reload_socket, "peer_of", lambda _: (1, user))
    assert reload_socket.is_trusted(None) is is_trusted


def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "kom.service"
    unit.write_text(UNIT.replace("/opt/kom/current/bin/kom", "/bin/true"))
    command = [require("systemd-analyze", "systemd"), "verify", unit]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, "kom.service" in done.stderr) == (0, False), done.stderr
