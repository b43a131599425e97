"""The commands for the driver as a whole: reload and tui."""

import os
import sys

from kom.cli.arguments import Arguments, Commands
from kom.cli.output import print_json, print_rows
from kom.client import BadSetting, Client, Document, Refused
from kom.errors import KomError
from kom.reload_socket import ask_for_reload

_VERBS = {
    "added": "added",
    "removed": "removed",
    "changed": "changed",
    "reconnected": "reconnected",
    "needs_restart": "not applied until a restart:",
}
_MOST_LISTED = 50


def register(commands: Commands) -> None:
    reload = commands.add_client(
        "reload", "Apply the changed configuration, if it is valid.", _reload
    )
    reload.add_argument(
        "--pid",
        type=int,
        help="ask this process instead of the API, and give it this command's environment",
    )
    tui = commands.add_client("tui", "Open the point browser.", _tui)
    tui.add_argument("--read-only", action="store_true", help="hide every command")


def last_reload(client: Client) -> Document:
    """For `kom status`. Empty from a driver that is too old to tell."""
    try:
        standing: Document = client.request("GET", "/api/reload")
    except Refused:
        return {}
    return standing


def _ask_api(client: Client) -> Document:
    try:
        differences: Document = client.request("POST", "/api/reload", patience=600)
    except Refused as error:
        if "errors" not in error.body:
            raise
        return error.body
    return differences


def _reload(client: Client, arguments: Arguments) -> None:
    pid = arguments.pid
    differences = _ask_api(client) if pid is None else ask_for_reload(pid, os.environ)
    if "errors" in differences:
        print_rows("\n".join(differences["errors"]), sys.stderr)
        if differences.get("is_unfinished"):
            raise KomError("the reload failed; the driver's log has the details")
        raise BadSetting("nothing was changed, as the configuration has errors")
    if arguments.json:
        print_json(differences)
        return
    rows = []
    for key, verb in _VERBS.items():
        rows += [f"{verb} {name}" for name in differences[key][:_MOST_LISTED]]
        if (rest := len(differences[key]) - _MOST_LISTED) > 0:
            rows.append(f"{verb} {rest} more")
    print_rows("\n".join([*(rows or ["nothing has changed"]), *differences["notes"]]), sys.stdout)


def _tui(client: Client, arguments: Arguments) -> None:
    try:
        from kom.tui.app import Browser
    except ModuleNotFoundError:
        raise KomError(
            "the browser needs Textual: install KOM with its extra, as in pip install '.[tui]'"
        ) from None
    if not (sys.stdin.isatty() and sys.stdout.isatty()):
        raise BadSetting("the browser needs a terminal; 'kom watch' prints to a pipe")
    Browser(client, read_only=arguments.read_only).run()
