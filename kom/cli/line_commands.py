"""The commands for lines and stations: status and station."""

import argparse

from kom.cli.arguments import Arguments, Commands, name
from kom.cli.driver_commands import last_reload
from kom.cli.output import print_json, print_table, warn
from kom.client import Client, Document
from kom.point_text import unsaved_warning
from kom.text import printable

_MODES = {"start": "on", "stop": "off", "simulate": "simulated"}


def register(commands: Commands) -> None:
    commands.add_client("status", "Show lines and stations, with errors and counters.", _status)
    station = commands.add_client("station", "Start, stop or simulate a station.", _station)
    station.add_argument("station", metavar="LINE.STATION", type=_line_and_station)
    station.add_argument("verb", choices=list(_MODES))
    station.add_argument("--persist", action="store_true", help="keep the mode over a restart")


def _status(client: Client, arguments: Arguments) -> None:
    lines, store = client.lines(), client.request("GET", "/api/store")
    reload = last_reload(client)
    if arguments.json:
        print_json({"lines": lines, "store": store, "reload": reload})
        return
    if reload.get("warning"):
        print(f"WARNING: {printable(reload['warning'])}\n")
    print_table(
        ("LINE", "PROTOCOL", "LINK", "COUNTERS", "ERROR"),
        [
            (
                line["name"],
                line["protocol"],
                "connected" if line["connected"] else "DOWN",
                _counters(line),
                line["error"] or (line["last_error"] and f"last: {line['last_error']}"),
            )
            for line in lines
        ],
    )
    stations = [
        (
            f"{line['name']}.{station['name']}",
            station["state"],
            station["points"],
            _counters(station),
            station["error"],
        )
        for line in lines
        for station in line["stations"]
    ]
    if stations:
        print()
        print_table(("STATION", "STATE", "POINTS", "COUNTERS", "ERROR"), stations)
    kept = [
        f"{line['name']}.{station['name']}"
        for line in lines
        for station in line["stations"]
        if station.get("persistent")
    ]
    if kept:
        print(f"\npersistent modes: {printable(', '.join(kept))}")
    if store["open"] or store["error"]:
        warnings = store.get("warnings", [])
        health = "works, with warnings" if warnings else "ok"
        facts = [
            f"FAILING: {store['error']}" if store["error"] else health,
            f"{store['bytes']:,} bytes",
        ]
        if (a_day := store.get("bytes_written_a_day")) is not None:
            facts.append(f"writes {a_day / 1e6:,.0f} MB a day")
        facts += [_counters(store), *(f"outbox {n}: {c}" for n, c in store["outboxes"].items())]
        facts += [f"a damaged file is kept as {path}" for path in store["set_aside"]]
        print(f"\nstore: {printable('; '.join(facts))}")
        for warning in warnings:
            print(f"  {printable(warning)}")


def _counters(owner: Document) -> str:
    return " ".join(f"{key}={count}" for key, count in owner["counters"].items()) or "-"


def _station(client: Client, arguments: Arguments) -> None:
    line, station = arguments.station
    answer = client.set_mode(line, station, _MODES[arguments.verb], arguments.persist)
    if warning := unsaved_warning(answer):
        warn(warning)
    if arguments.json:
        print_json(answer)
        return
    detail = f"{answer['state']}, {answer['error']}" if answer.get("error") else answer["state"]
    done = {"start": "started", "stop": "stopped", "simulate": "simulated"}[arguments.verb]
    lasting = ", also after a restart" if answer.get("persistent") else ""
    print(printable(f"{line}.{station} is {done} ({detail}){lasting}"))


def _line_and_station(argument: str) -> tuple[str, str]:
    line, _, station = name(argument).partition(".")
    if not line or not station:
        raise argparse.ArgumentTypeError(f"{argument!r} is not a name such as plant.boiler")
    return line, station
