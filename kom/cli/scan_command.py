"""`kom scan`: which addresses answer on a line."""

import sys
from pathlib import Path
from urllib.parse import urlencode

from kom.cli.arguments import Arguments, Commands, name
from kom.cli.output import counted, print_json, print_table
from kom.client import Client, Document, Unreachable, api_path
from kom.errors import KomError

_BAR_WIDTH = 30


def register(commands: Commands) -> None:
    scan = commands.add_client("scan", "Find the units that answer on a line. Read-only.", _scan)
    scan.add_argument("line", metavar="LINE", type=name)
    scan.add_argument("--first", metavar="N", type=int, help="the first address to try")
    scan.add_argument("--last", metavar="N", type=int, help="the last address to try")
    scan.add_argument("--timeout", metavar="TIME", help="for each address, such as 200ms")
    scan.add_argument(
        "--file", type=Path, help="with no driver running: open the line from this configuration"
    )


def _scan(client: Client, arguments: Arguments) -> None:
    if arguments.file is not None:
        from kom.cli.private_driver import with_private_driver

        with_private_driver(arguments.file, arguments.line, lambda own: _report(own, arguments))
        return
    try:
        client.request("GET", "/healthz")
    except Unreachable as error:
        raise Unreachable(f"{error}; --file stations.yaml scans without a driver") from None
    _report(client, arguments)


def _report(client: Client, arguments: Arguments) -> None:
    given = {key: getattr(arguments, key) for key in ("first", "last", "timeout")}
    query = urlencode({key: value for key, value in given.items() if value is not None})
    probes: list[Document] = []
    total, failure = 0, None
    try:
        for event, data in client.stream(
            "POST", f"{api_path('lines', arguments.line)}/scan?{query}"
        ):
            if event == "end":
                failure = data["error"]
                break
            if event == "start":
                total = data["total"]
            else:
                probes.append(data)
            _draw(_progress(probes, total))
    finally:
        _draw("")
        if probes:  # also after Ctrl-C: what has been found so far is worth having
            _print_result(probes, as_json=arguments.json)
    if failure:
        raise KomError(f"the scan ended early: {failure}")


def _progress(probes: list[Document], total: int) -> str:
    bar = "#" * (_BAR_WIDTH * len(probes) // max(total, 1))
    found = sum(probe["answered"] for probe in probes)
    return f"[{bar:.<{_BAR_WIDTH}}] {len(probes)}/{total}, {found} found"


def _draw(row: str) -> None:
    if sys.stderr.isatty():
        print(f"\r{row}\x1b[K", end="", file=sys.stderr, flush=True)


def _print_result(probes: list[Document], *, as_json: bool) -> None:
    notable = [probe for probe in probes if probe["answered"] or probe["detail"]]
    if as_json:
        print_json({"tried": len(probes), "units": notable})
        return
    if notable:
        rows = [(p["address"], "yes" if p["answered"] else "no", p["detail"]) for p in notable]
        print_table(("UNIT", "ANSWERS", "DETAIL"), rows)
    found = sum(probe["answered"] for probe in probes)
    print(f"{counted(found, 'unit')} answered, of {len(probes)} tried")
