"""The commands for points: get, watch, set and release."""

import time
from contextlib import suppress

from kom.cli.arguments import Arguments, Commands, name, text
from kom.cli.csv_output import print_csv
from kom.cli.output import (
    change_row,
    point_row,
    print_json,
    print_table,
    remarks,
    value_text,
    warn,
)
from kom.client import Client, Document, Refused, Unreachable, WriteUncertain
from kom.errors import KomError
from kom.point_text import unsaved_warning, write_failure

_RECONNECT_DELAY = 0.5
_CSV_COLUMNS = ("name", "type", "value", "unit", "time", "valid", "reason", "priority", "origin")


def register(commands: Commands) -> None:
    get = commands.add_client("get", "Show the points' values now.", _get)
    watch = commands.add_client("watch", "Show values, then each change as it comes.", _watch)
    for parser in (get, watch):
        parser.add_argument(
            "globs",
            metavar="GLOB",
            nargs="*",
            type=name,
            help="which points, such as 'plant.*.temp' (default: all)",
        )
    get.add_argument("--csv", action="store_true", help="print CSV, for a spreadsheet")
    watch.add_argument(
        "--interval",
        metavar="TIME",
        type=name,
        help="show a point at most once in this time, such as 1s",
    )
    write = commands.add_client("set", "Write an output and wait for the result.", _set)
    release = commands.add_client("release", "Clear an output's priority hold.", _release)
    for parser in (write, release):
        parser.add_argument("point", metavar="POINT", type=name, help="line.station.point")
    write.add_argument("value", metavar="VALUE", type=text, help="read as the point's type")
    write.add_argument(
        "--priority",
        metavar="N",
        type=int,
        help="hold the output: 1 is strongest, 16 weakest; 0 writes and clears the hold",
    )


def _get(client: Client, arguments: Arguments) -> None:
    if arguments.csv and arguments.json:
        raise KomError("choose one of --csv and --json")
    points = client.points(arguments.globs)
    _require_match(client, points, arguments.globs)
    if arguments.json:
        print_json({"points": points})
        return
    if arguments.csv:
        print_csv(_CSV_COLUMNS, ([point.get(key) for key in _CSV_COLUMNS] for point in points))
        return
    rows = [
        (
            point["name"],
            point["type"],
            value_text(point),
            point["time"],
            remarks(point) or "ok",
            point.get("origin") or "-",
        )
        for point in points
    ]
    print_table(("POINT", "TYPE", "VALUE", "TIME", "STATUS", "ORIGIN"), rows)


def _require_match(client: Client, points: list[Document], globs: list[str]) -> None:
    if points or not globs:
        return
    message = f"no point matches {' or '.join(map(repr, globs))}"
    if len(globs) == 1 and not {"*", "?"} & set(globs[0]):
        if client.points([f"{globs[0]}.*"]):
            raise KomError(f"{message}; did you mean {globs[0] + '.*'!r}?")
        client.point(globs[0])  # for the driver's did-you-mean
    raise KomError(f"{message}; names are line.station.point, and a glob needs quotes in a shell")


def _watch(client: Client, arguments: Arguments) -> None:
    has_connected = is_connected = False
    while True:
        try:
            for event, points in client.events(arguments.globs, arguments.interval):
                if event == "snapshot":
                    if not has_connected:
                        _require_match(client, points, arguments.globs)
                    elif is_connected:
                        warn(
                            "changes came too fast and some were skipped; these are the values now"
                        )
                    else:
                        warn("the driver is back; these are the values now")
                    has_connected = is_connected = True
                _show(points, as_json=arguments.json)
        except (Unreachable, Refused) as error:
            if not has_connected or (isinstance(error, Refused) and error.status < 500):
                raise
            if is_connected:
                warn(f"{error}; the values above are out of date until the driver is back")
            is_connected = False
            time.sleep(_RECONNECT_DELAY)


def _show(points: list[Document], *, as_json: bool) -> None:
    for point in points:
        if as_json:
            print_json(point)
        else:
            print(change_row(point))
    print(end="", flush=True)


def _set(client: Client, arguments: Arguments) -> None:
    try:
        point, is_queued = _write(client, arguments)
    except KomError as error:
        error.args = (write_failure(error),)  # its type still decides the exit status
        raise
    if is_queued:
        warn(f"the write is queued: {point['name']} changes when its device calls in")
    _show_result(point, as_json=arguments.json)


def _write(client: Client, arguments: Arguments) -> tuple[Document, bool]:
    # A read first: if no driver is there, it can be said for certain that nothing was written.
    # A driver that refuses the read refuses the write too, and puts that on record.
    with suppress(Refused):
        client.point(arguments.point)
    try:
        return client.write(arguments.point, arguments.value, arguments.priority)
    except KeyboardInterrupt:
        raise WriteUncertain("interrupted; the write goes on, and may take effect") from None


def _release(client: Client, arguments: Arguments) -> None:
    _show_result(client.release(arguments.point), as_json=arguments.json)


def _show_result(point: Document, *, as_json: bool) -> None:
    if warning := unsaved_warning(point):
        warn(warning)
    if as_json:
        print_json(point)
    else:
        print(point_row(point))
