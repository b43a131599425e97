"""The commands with their arguments, flags and defaults, and the exit statuses."""

import argparse
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from unittest import mock

from kom.cli.arguments import Status
from kom.cli.main import main
from tools.surface.comparing import REQUIRED, lost


def record() -> dict[str, Any]:
    return dict(_commands("kom", _parser())) | {"status": {s.name: s.value for s in Status}}


def losses(recorded: dict[str, Any]) -> Iterator[str]:
    return lost(recorded, record())


def _parser() -> argparse.ArgumentParser:
    stop = mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    )
    with mock.patch.dict(os.environ, clear=True), stop as parse_args, suppress(SystemExit):
        main([])
    parser: argparse.ArgumentParser = parse_args.call_args.args[0]
    return parser


def _commands(name: str, parser: argparse.ArgumentParser) -> Iterator[tuple[str, dict[str, Any]]]:
    own: dict[str, Any] = {}
    inner: dict[str, argparse.ArgumentParser] = {}
    position = 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            inner = action.choices
        elif not isinstance(action, argparse._HelpAction):
            position += not action.option_strings
            for key in action.option_strings or [f"argument {position}"]:
                own[key] = _usage(action)
                if action.nargs in ("*", "+") or isinstance(action, argparse._AppendAction):
                    own[f"{key} repeats"] = True
                if action.choices:
                    own[f"{key} choices"] = list(map(str, action.choices))
    yield name, own
    for command, its_parser in inner.items():
        yield from _commands(f"{name} {command}", its_parser)


def _usage(action: argparse.Action) -> str:
    if action.nargs == 0:
        return "flag"
    if action.required and action.nargs != "*":
        return REQUIRED
    return "optional" if action.default in (None, []) else f"default {action.default}"
