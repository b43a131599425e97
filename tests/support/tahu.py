"""Eclipse Tahu's JavaScript edge node and decoder."""

import json
import subprocess
import threading
from pathlib import Path

from tests.support.programs import missing, require

FOLDER = Path(__file__).parents[1] / "interop" / "tahu"


def node_command(script):
    program = require("node", "nodejs")
    for package in ("sparkplug-client", "sparkplug-payload"):
        if not (FOLDER / "node_modules" / package).exists():
            how = "run npm install --no-package-lock in tests/interop/tahu"
            missing(f"needs the npm package {package}: {how}")
    return [program, FOLDER / script]


def decode(payload):
    """What sparkplug-payload reads in these bytes, as a dict. Bytes come as lists of numbers."""
    done = subprocess.run(node_command("decode.js"), input=payload, capture_output=True, timeout=30)
    assert done.returncode == 0, f"Tahu cannot decode the payload:\n{done.stderr.decode()}"
    return json.loads(done.stdout)


class TahuEdge:
    """The node Hall/Edge1 with the device Press, while the `with` block lasts."""

    def __init__(self, port, node_metrics, device_metrics):
        birth = json.dumps({"node": node_metrics, "device": device_metrics})
        self._command = [*node_command("edge.js"), str(port), birth]

    def __enter__(self):
        self._events = []
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._process = subprocess.Popen(self._command, **pipes)
        self._reader = threading.Thread(target=self._collect)
        self._reader.start()
        return self

    def __exit__(self, *failure):
        """With SIGKILL, so that only its will can tell."""
        self._process.kill()
        self._reader.join()
        self._process.__exit__(*failure)

    def _collect(self):
        for row in self._process.stdout:
            if row.startswith("EVENT "):
                self._events.append(json.loads(row.removeprefix("EVENT ")))

    def events(self, kind):
        return [event for event in self._events if event["event"] == kind]

    def order(self, **order):
        print(json.dumps(order), file=self._process.stdin, flush=True)
