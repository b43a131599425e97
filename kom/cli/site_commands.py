"""The commands that work on a configuration: run, check, demo and schema."""

import argparse
import gc
import json
import math
import os
import signal
import sys
import threading
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from kom.cli.arguments import Arguments, Commands, Status
from kom.cli.output import counted, print_rows, print_table, warn
from kom.text import printable

if TYPE_CHECKING:
    from kom.config.site import Site


def register(commands: Commands) -> None:
    run = commands.add("run", "Run the driver until it is stopped.", _run)
    check = commands.add("check", "Validate a configuration without opening anything.", _check)
    for parser in (run, check):
        parser.add_argument(
            "file",
            metavar="FILE",
            nargs="?",
            type=Path,
            default=Path("stations.yaml"),
            help="the configuration (default: stations.yaml)",
        )
    run.add_argument(
        "--line", metavar="NAME", action="append", default=[], help="run only this line; repeatable"
    )
    run.add_argument(
        "--log-level",
        type=str.lower,
        choices=["debug", "info", "warning", "error"],
        default="info",
        help="the least that is logged (default: info)",
    )
    check.add_argument(
        "--plan", action="store_true", help="also print each line's read plan and bus load"
    )
    demo = commands.add("demo", "Run a sample site against simulated devices.", _demo)
    demo.add_argument("--seconds", metavar="N", type=_seconds, help="end after this long")
    commands.add("schema", "Print the JSON Schema of the configuration.", _schema)


def _run(arguments: Arguments) -> int:
    # Loading takes seconds on a gateway, and a signal in that time must mean what it does later.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(Status.OK))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    gc.disable()  # until the site stands: none of it is garbage
    site = _load(arguments.file, is_to_run=True)
    if site is None:
        return Status.BAD_INPUT

    import asyncio
    import logging

    from kom.service import serve

    level = logging.getLevelNamesMapping()[arguments.log_level.upper()]
    with asyncio.Runner() as runner:
        runner.run(serve(site, arguments.line, level))
        # All is closed and stored. Python would still wait for a name lookup that hangs.
        last_resort = threading.Timer(2, os._exit, [Status.OK])
        last_resort.daemon = True
        last_resort.start()
    return Status.OK


def _check(arguments: Arguments) -> int:
    site = _load(arguments.file)
    if site is None:
        return Status.BAD_INPUT
    sizes = {
        name: [len(station.points) for station in line.stations.values()]
        for name, line in site.lines.items()
    }
    totals = (
        counted(len(sizes), "line"),
        counted(sum(map(len, sizes.values())), "station"),
        counted(sum(map(sum, sizes.values())), "point"),
    )
    print(printable(f"{arguments.file} is valid: {', '.join(totals)}"))
    if sizes:
        rows = [
            (name, site.lines[name].config.protocol, len(points), sum(points))
            for name, points in sizes.items()
        ]
        print_table(("LINE", "PROTOCOL", "STATIONS", "POINTS"), rows)
    if arguments.plan:
        _print_plans(site)
    for note in site.notes:
        print_rows(note, sys.stdout)
    return Status.OK


def _print_plans(site: "Site") -> None:
    from kom.driver import Driver

    for line in Driver(site).lines.values():
        if rows := list(line.explain()):
            print(f"\nPlan of line {printable(line.name)}:")
            print(*(f"  {printable(row)}" for row in rows), sep="\n")


def _demo(arguments: Arguments) -> int:
    from kom.demo.run import run_demo

    return run_demo(arguments.seconds)


def _schema(_: Arguments) -> int:
    from kom.config.schema import site_schema

    print(json.dumps(site_schema(), indent=2))
    return Status.OK


def _load(path: Path, *, is_to_run: bool = False) -> "Site | None":
    """None once every error has been printed."""
    from kom.config.apart import load_here, load_in_fork
    from kom.config.problems import ConfigError

    try:
        if is_to_run:
            return load_in_fork(path, meanwhile=lambda: import_module("kom.service"))
        return load_here(path)
    except ConfigError as error:
        for problem in error.problems:
            print_rows(str(problem), sys.stderr)
        if error.total > 1:
            warn(f"{path} has {error.total} errors")
        return None


def _seconds(argument: str) -> float:
    try:
        seconds = float(argument)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise argparse.ArgumentTypeError(f"{argument!r} is not a number of seconds above 0")
    return seconds
