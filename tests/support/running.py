"""Running KOM in a test: in the test's own loop, or as the real `kom run`."""

import os
import re
import subprocess
import sys
import time
from contextlib import asynccontextmanager
from dataclasses import replace
from signal import SIGKILL, SIGTERM
from textwrap import dedent

from kom.client import Client
from kom.config.fields import ListenAddress
from kom.service import running

KOM = (sys.executable, "-m", "kom")


def write_site(text, tmp_path):
    path = tmp_path / "stations.yaml"
    path.write_text(dedent(text), encoding="utf-8")
    return path


@asynccontextmanager
async def running_site(text, tmp_path, environ=None, only_lines=()):
    """Yields a Service (`.driver`, `.url`) for this YAML, with its API on a free port."""
    from kom.config.loader import load_site

    site = load_site(write_site(text, tmp_path), environ)
    site.api = replace(site.api, listen=ListenAddress("127.0.0.1", 0))
    async with running(site, only_lines) as service:
        yield service


def environment(extra=None):
    """The test's environment without the developer's own KOM_ settings."""
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("KOM_")}
    return inherited | (extra or {})


def run_kom(*arguments, env=None, cwd=None):
    """Run one command to its end; gives `.returncode`, `.stdout` and `.stderr`."""
    return subprocess.run(
        [*KOM, *map(str, arguments)],
        env=environment(env),
        cwd=cwd,
        capture_output=True,
        encoding="utf-8",
        timeout=60,
    )


class KomProcess:
    """`with KomProcess(yaml, tmp_path) as kom:` runs `kom run` until the block ends.

    YAML with no `api` key gets a free port; with one, use port 0. `env` goes to the driver and to
    `cli`. The methods block, so a peer that lives in the test's event loop stands still meanwhile.
    """

    def __init__(self, text, tmp_path, *arguments, env=None):
        text = dedent(text)
        if not re.search(r"^api:", text, re.MULTILINE):
            text += '\napi: {listen: "127.0.0.1:0"}\n'
        self.path = write_site(text, tmp_path)
        self._log_path = tmp_path / "kom.log"
        self._arguments = arguments
        self._env = env or {}

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def start(self):
        """Returns once the API listens. After `stop`, it starts again with an empty log."""
        with self._log_path.open("wb") as log:
            self.process = subprocess.Popen(
                [*KOM, "run", self.path, *self._arguments],
                env=environment(self._env),
                stdout=log,
                stderr=log,
            )
        deadline = time.monotonic() + 60
        while not (found := re.search(r"the API listens on (\S+)\n", self.log())):
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.stop(SIGKILL)
                raise AssertionError(f"kom run did not start:\n{self.log()}")
            time.sleep(0.01)
        self.url = found[1]
        self.client = Client(self.url, self._env.get("KOM_TOKEN"), self._env.get("KOM_CA_FILE"))
        return self

    def signal(self, number):
        self.process.send_signal(number)

    def stop(self, number=SIGTERM):
        """Returns the exit status."""
        self.signal(number)
        try:
            return self.process.wait(20)
        finally:
            self.process.kill()

    def log(self):
        return self._log_path.read_text(encoding="utf-8", errors="replace")

    def cli(self, *arguments, env=None):
        return run_kom(*arguments, env={"KOM_URL": self.url, **self._env, **(env or {})})

    def point(self, name):
        return self.client.point(name)

    def lines(self):
        """The list that /api/lines gives."""
        return self.client.lines()
