"""Eclipse Tahu's JavaScript edge node."""

import json
import subprocess
import threading
from pathlib import Path

from tests.support.programs import missing, require

FOLDER = Path(__file__).parents[1] / "interop" / "tahu"


def node_command(script):
    program = require("node", "nodejs")
    if not (FOLDER / "node_modules" / "sparkplug-client").exists():
        missing("needs the npm package sparkplug-client: run npm install in tests/interop/tahu")
    return [program, FOLDER / script]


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
