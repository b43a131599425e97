"""The commands for the driver as a whole: reload and tui."""

import sys

from kom.cli.arguments import Arguments, Commands
from kom.cli.output import print_json, print_rows
from kom.client import BadSetting, Client, Refused
from kom.errors import KomError

_VERBS = {
    "added": "added",
    "removed": "removed",
    "changed": "changed",
    "reconnected": "reconnected",
    "needs_restart": "not applied until a restart:",
}
_MOST_LISTED = 50


def register(commands: Commands) -> None:
    commands.add_client("reload", "Apply the changed configuration, if it is valid.", _reload)
    tui = commands.add_client("tui", "Open the point browser.", _tui)
    tui.add_argument("--read-only", action="store_true", help="hide every command")


def _reload(client: Client, arguments: Arguments) -> None:
    try:
        differences = client.request("POST", "/api/reload", patience=600)
    except Refused as error:
        if "errors" not in error.body:
            raise
        print_rows("\n".join(error.body["errors"]), sys.stderr)
        raise BadSetting("nothing was changed, as the configuration has errors") from None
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
