"""What the groups of commands share: the parser, the common options and the exit statuses."""

import argparse
import os
import re
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NoReturn

from kom.cli.output import warn
from kom.client import DEFAULT_URL, Client

Arguments = argparse.Namespace


class Status(IntEnum):
    OK = 0
    FAILED = 1
    BAD_INPUT = 2
    UNREACHABLE = 3
    WRITE_UNCERTAIN = 4
    INTERRUPTED = 130
    BROKEN_PIPE = 141


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # argparse takes -5 for a value, but -1e3 and -0x10 for unknown options.
        self._negative_number_matcher = re.compile(r"-\.?[0-9]")

    def error(self, message: str) -> NoReturn:
        warn(f"{message} (see '{self.prog} --help')")
        self.exit(Status.BAD_INPUT)


class Commands:
    """The table of commands. Each group adds its own in its `register`."""

    def __init__(self, parser: Parser) -> None:
        self._table = parser.add_subparsers(title="commands", metavar="COMMAND")

    def add(self, name: str, summary: str, action: Callable[[Arguments], int]) -> Parser:
        parser = self._table.add_parser(name, help=summary, description=summary)
        parser.set_defaults(action=action)
        return parser

    def add_client(
        self, name: str, summary: str, action: Callable[[Client, Arguments], None]
    ) -> Parser:
        """A command that talks to a running driver."""

        def with_client(arguments: Arguments) -> int:
            action(Client(arguments.url, os.environ.get("KOM_TOKEN"), arguments.ca_file), arguments)
            return Status.OK

        parser = self.add(name, summary, with_client)
        parser.epilog = "A driver that has a token needs it in the variable KOM_TOKEN."
        parser.add_argument(
            "--url",
            default=os.environ.get("KOM_URL") or DEFAULT_URL,
            help=f"the driver's API (default: KOM_URL, else {DEFAULT_URL})",
        )
        parser.add_argument(
            "--ca-file",
            metavar="FILE",
            default=os.environ.get("KOM_CA_FILE") or None,
            help="the authority to trust for https (default: KOM_CA_FILE, else the system's)",
        )
        parser.add_argument("--json", action="store_true", help="print JSON")
        return parser


def text(argument: str) -> str:
    """An argument that goes to the driver. In an ASCII-only locale its bytes are read as UTF-8."""
    try:
        return argument.encode(errors="surrogateescape").decode()
    except UnicodeError:
        raise argparse.ArgumentTypeError("this is not valid UTF-8") from None


def name(argument: str) -> str:
    if not argument:
        raise argparse.ArgumentTypeError("this is empty")
    return text(argument)
