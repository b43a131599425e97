"""The entry point: finds the command, and turns each failure into a sentence and a status."""

import io
import os
import sys
from collections.abc import Sequence

from kom import __version__
from kom.cli import (
    backup_command,
    browse_command,
    driver_commands,
    history_command,
    import_command,
    line_commands,
    outbox_command,
    point_commands,
    scan_command,
    site_commands,
)
from kom.cli.arguments import Commands, Parser, Status
from kom.cli.output import warn
from kom.client import BadSetting, Unreachable, WriteUncertain
from kom.errors import KomError

_COMMAND_GROUPS = (
    site_commands,
    line_commands,
    point_commands,
    browse_command,
    history_command,
    outbox_command,
    backup_command,
    scan_command,
    driver_commands,
    import_command,
)
_STATUSES: dict[type[KomError], Status] = {
    BadSetting: Status.BAD_INPUT,
    Unreachable: Status.UNREACHABLE,
    WriteUncertain: Status.WRITE_UNCERTAIN,
}


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = _run(argv)
        print(end="", flush=True)
    except KeyboardInterrupt:
        warn("interrupted")
        return Status.INTERRUPTED
    except OSError as error:
        # Python flushes again on its way out, and would report the same failure with a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        if isinstance(error, BrokenPipeError):
            return Status.BROKEN_PIPE
        warn(f"{error.filename or 'input or output failed'}: {error.strerror or error}")
        return Status.FAILED
    return status


def _run(argv: Sequence[str] | None) -> int:
    parser = Parser(prog="kom", description="A SCADA communication driver.")
    parser.add_argument("--version", action="version", version=f"kom {__version__}")
    commands = Commands(parser)
    for group in _COMMAND_GROUPS:
        group.register(commands)
    arguments = parser.parse_args(argv)
    if "action" not in arguments:
        parser.print_help(sys.stderr)
        return Status.BAD_INPUT
    try:
        return int(arguments.action(arguments))
    except KomError as error:
        warn(str(error))
        return _STATUSES.get(type(error), Status.FAILED)
