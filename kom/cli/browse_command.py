"""`kom browse`: what a line has seen."""

import json
import sys
import time
from urllib.parse import urlencode

from kom.cli.arguments import Arguments, Commands, name
from kom.cli.output import print_json, print_rows, print_table, warn
from kom.client import Client, Document, api_path

_AFTER_A_REFRESH = 2.0


def register(commands: Commands) -> None:
    browse = commands.add_client("browse", "Show the topics, metrics or frames seen.", _browse)
    browse.add_argument("line", metavar="LINE", type=name)
    browse.add_argument("glob", metavar="GLOB", nargs="?", type=name, help="sources or addresses")
    browse.add_argument("--yaml", action="store_true", help="as stations and points to paste")
    browse.add_argument(
        "--refresh", action="store_true", help="clear the list, ask for births, and wait 2 s"
    )


def _browse(client: Client, arguments: Arguments) -> None:
    path = api_path("lines", arguments.line, "browse")
    if arguments.refresh:
        client.request("DELETE", path)
        time.sleep(_AFTER_A_REFRESH)
    answer = client.request("GET", f"{path}?{urlencode({'match': arguments.glob or '*'})}")
    items = answer["items"]
    if arguments.yaml:
        ids = [item["id"] for item in items] if arguments.glob else None
        print_rows(
            client.request("POST", f"{path}/yaml", {"ids": ids})["yaml"].rstrip(), sys.stdout
        )
    elif arguments.json:
        print_json(answer)
    else:
        print_table(("SOURCE / ADDRESS", "TYPE", "STATION", "VALUE"), list(map(_row, items)))
    if not items:
        warn(f"line {arguments.line} has seen nothing{' like that' if arguments.glob else ' yet'}")
    if answer["dropped"]:
        warn("the list is full, so some sources are left out (max_browsed)")


def _row(item: Document) -> tuple[object, ...]:
    value = item["value"] if isinstance(item["value"], str) else json.dumps(item["value"])
    label = f"  {item['address']}" if item["address"] else item["source"]
    kind, station = (
        item["datatype"] or item["type"],
        "" if item["address"] else item["station"] or "-",
    )
    return label, kind, station, f"{value} {item['unit'] or ''}"
