"""A real Mosquitto on loopback."""

import getpass
import os
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from tests.support.programs import require
from tests.support.waiting import free_port


class Mosquitto:
    """`with Mosquitto(tmp_path) as broker:` runs one; its ports survive `stop` and `start`.

    The options shape the listener on `port`: `users` maps names to passwords, `tls` takes
    `Certificates`, and `settings` are further lines of mosquitto.conf. `plain_port` is always
    plain and anonymous, for the other side of a test.
    """

    def __init__(
        self,
        tmp_path,
        *,
        users=None,
        tls=None,
        require_certificate=False,
        websocket=False,
        persistence=False,
        settings=(),
    ):
        self._program = require("mosquitto", "mosquitto")
        self._directory = Path(tempfile.mkdtemp(prefix="mosquitto-", dir=tmp_path))
        self._process = None
        self.port = self.plain_port = free_port()
        while self.plain_port == self.port:
            self.plain_port = free_port()
        lines = [
            "per_listener_settings true",
            # Started by root, it would switch to a user who cannot read the test's files.
            f"user {'root' if os.geteuid() == 0 else getpass.getuser()}",
            f"persistence {str(persistence).lower()}",
            f"persistence_location {self._directory}/",
            "set_tcp_nodelay true",
            f"listener {self.plain_port} 127.0.0.1",
            "allow_anonymous true",
            f"listener {self.port} 127.0.0.1",
            f"allow_anonymous {str(not users).lower()}",
        ]
        if websocket:
            # Without socket_domain, a WebSocket listener ignores its address and binds to all.
            lines += ["protocol websockets", "socket_domain ipv4"]
        if users:
            lines.append(f"password_file {self._write_passwords(users)}")
        if tls:
            lines += [
                f"cafile {tls.ca_file}",
                f"certfile {tls.server.cert_file}",
                f"keyfile {tls.server.key_file}",
                f"require_certificate {str(require_certificate).lower()}",
            ]
        self._config = self._directory / "mosquitto.conf"
        self._config.write_text("\n".join([*lines, *settings, ""]))

    def _write_passwords(self, users):
        path = self._directory / "passwords"
        path.write_text("".join(f"{name}:{password}\n" for name, password in users.items()))
        path.chmod(0o600)
        subprocess.run([require("mosquitto_passwd", "mosquitto"), "-U", path], check=True)
        return path

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def log(self):
        return (self._directory / "log").read_text(errors="replace")

    def start(self):
        """Return once both ports accept connections."""
        with (self._directory / "log").open("ab") as log:
            self._process = subprocess.Popen(
                [self._program, "-c", self._config], stdout=log, stderr=log
            )
        deadline = time.monotonic() + 15
        while not (_listens(self.plain_port) and _listens(self.port)):
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise AssertionError(f"Mosquitto did not start:\n{self.log}")
            time.sleep(0.005)

    def stop(self):
        """An orderly shutdown, which saves the sessions if `persistence` is on."""
        # A signal that comes before its main loop has begun is lost.
        for _ in range(30):
            try:
                return self._end(signal.SIGTERM, timeout=0.5)
            except subprocess.TimeoutExpired:
                continue
        raise AssertionError(f"Mosquitto did not stop:\n{self.log}")

    def signal(self, number):
        self._process.send_signal(number)

    def kill(self):
        self._end(signal.SIGKILL, timeout=15)

    def _end(self, signal_number, timeout):
        if self._process is not None:
            self._process.send_signal(signal_number)
            self._process.wait(timeout)
            self._process = None

    def publish(self, topic, payload, qos=0, retain=False):
        """Publish text or bytes with mosquitto_pub, and block until that is done."""
        data = payload.encode() if isinstance(payload, str) else payload
        command = [require("mosquitto_pub", "mosquitto-clients"), "-h", "127.0.0.1"]
        command += ["-p", str(self.plain_port), "-t", topic, "-q", str(qos)]
        command += ["-s" if data else "-n", *(["-r"] if retain else [])]
        subprocess.run(command, input=data, check=True, timeout=15)


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
