"""`kom history`: archived values."""

import json
from collections.abc import Iterator
from heapq import merge
from operator import itemgetter
from urllib.parse import urlencode

from kom.cli.arguments import Arguments, Commands, name
from kom.cli.csv_output import print_csv
from kom.cli.output import change_row, warn
from kom.client import Client, Document

_COLUMNS = ("time", "name", "value", "valid", "reason")


def register(commands: Commands) -> None:
    history = commands.add_client("history", "Show archived values, oldest first.", _history)
    history.add_argument("globs", metavar="GLOB", nargs="+", type=name, help="which points")
    for end in ("since", "until"):
        history.add_argument(f"--{end}", metavar="WHEN", help="an age such as 1h, or an ISO time")
    history.add_argument(
        "--initial", action="store_true", help="begin with the value in force at --since"
    )
    history.add_argument("--csv", action="store_true", help="print CSV")


def _history(client: Client, arguments: Arguments) -> None:
    samples = _samples(client, arguments)
    if arguments.csv:
        print_csv(_COLUMNS, ([sample[key] for key in _COLUMNS] for sample in samples))
    elif arguments.json:
        print('{"samples": [', end="")
        for number, sample in enumerate(samples):
            print(", " * bool(number) + json.dumps(sample), end="")
        print("]}")
    else:
        for sample in samples:
            print(change_row(sample | {"unit": None, "priority": None}))


def _samples(client: Client, arguments: Arguments) -> Iterator[Document]:
    """The first page is fetched at once, so that an error comes before any output."""
    ends = {key: value for key in ("since", "until") if (value := getattr(arguments, key))}
    if arguments.initial:
        ends["initial"] = "true"
    path = f"/api/history?{urlencode({'match': arguments.globs, **ends}, doseq=True)}"
    first = client.request("GET", path)
    if not first["samples"]:
        warn("no archived value matches; a point is archived when it has  archive: true")

    def pages(page: Document) -> Iterator[Document]:
        is_warned = False
        while True:
            if "incomplete" in page and not is_warned:
                is_warned = True
                warn(page["incomplete"])
            # A program that counts samples must not get a repeated message twice.
            repeats = () if arguments.csv or arguments.json else page.get("repeats", ())
            yield from merge(page["samples"], repeats, key=itemgetter("time"))
            if not page["next"]:
                return
            page = client.request("GET", f"{path}&after={page['next']}")

    return pages(first)
