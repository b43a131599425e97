"""`kom import`: another product's configuration as ours.

A format is a `kom.importers` entry point: a function from the file's bytes to lines' settings by
name, and remarks. It raises KomError for what it cannot convert.
"""

import sys
from pathlib import Path
from typing import Any

from kom.cli.arguments import Arguments, Commands, Status, text
from kom.cli.output import warn
from kom.errors import KomError
from kom.text import printable

_LARGEST_FILE = 4 * 2**20


def register(commands: Commands) -> None:
    parser = commands.add("import", "Print an FP CloudConn database as configuration.", _import)
    parser.add_argument("file", metavar="FILE", type=Path, help="the XML file")
    parser.add_argument("--format", default="cloudconn", help="of the file (default: cloudconn)")
    parser.add_argument("--serial-number", type=text, help="the gateway's, which the file lacks")
    parser.add_argument("--product-name", type=text, help="the same")


def _import(arguments: Arguments) -> int:
    from importlib.metadata import entry_points

    importers = entry_points(group="kom.importers")
    try:
        if arguments.format not in importers.names:
            raise KomError(f"the formats are: {', '.join(sorted(importers.names))}")
        given = {key: getattr(arguments, key) for key in ("serial_number", "product_name")}
        lines, remarks = importers[arguments.format].load()(_read(arguments.file), **given)
    except KomError as error:
        warn(f"cannot import {arguments.file}: {error}")
        return Status.BAD_INPUT
    for remark in remarks:
        warn(remark)
        print(f"# {printable(remark)}")
    print(_as_yaml({"lines": lines}), end="")
    return Status.OK


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise KomError(error.strerror) from None
    if len(data) > _LARGEST_FILE:
        raise KomError("it is larger than 4 MiB")
    return data


def _as_yaml(document: dict[str, Any]) -> str:
    import yaml

    def dump(*, as_typed: bool) -> str:
        return yaml.safe_dump(
            _literal(document),
            allow_unicode=as_typed,
            default_flow_style=None,
            sort_keys=False,
            width=10**6,
        )

    readable = dump(as_typed=True)
    is_safe = all(printable(row) == row for row in readable.split("\n"))
    return readable if is_safe and sys.stdout.encoding == "utf-8" else dump(as_typed=False)


def _literal(value: Any) -> Any:
    """The file's text must not turn into one of our variables."""
    if isinstance(value, dict):
        return {key: _literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_literal, value))
    return value.replace("${", "$${") if isinstance(value, str) else value
