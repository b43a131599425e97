"""The building blocks of settings, for the core and for every protocol.

The YAML reader hands every scalar over as text, so `no`, `007` and `1e3` mean what the field's
type says and never what YAML guesses. A validator's ValueError is shown to the user as it stands.
"""

import dataclasses
import ipaddress
import re
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, timedelta, timezone, tzinfo
from functools import cache
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar, dataclass_transform

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
)

from kom.values import quoted, to_boolean, to_float, to_integer, to_interval

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, slots=True)
class Finding:
    """A mistake, or with `is_note` a remark. It points at `key` of a line, station or point."""

    message: str
    key: str | None = None
    hint: str | None = None
    station: str | None = None
    point: str | None = None
    is_note: bool = False


def setting(description: str, *, default: Any = dataclasses.MISSING) -> Any:
    """A field of a settings class. The description goes into the JSON Schema."""
    return dataclasses.field(default=default, metadata={"description": description})


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(setting,))
def settings(cls: type[T]) -> type[T]:
    """Slotted dataclasses, not pydantic models: a site may hold 100,000 of them."""
    return dataclasses.dataclass(frozen=True, slots=True, kw_only=True)(cls)


@settings
class Settings:
    __pydantic_config__ = ConfigDict(extra="forbid", defer_build=True)

    def findings(self) -> Iterable[Finding]:
        """Checks that span this class's fields. Those of base classes run too: call no super()."""
        return ()


def all_findings(section: Settings) -> Iterable[Finding]:
    for cls in reversed(type(section).__mro__):
        if check := vars(cls).get("findings"):
            yield from check(section)


@dataclasses.dataclass(frozen=True, slots=True)
class Secret:
    """Text that must not reach a log, a message or the API."""

    text: str = dataclasses.field(repr=False)


class ListenAddress(NamedTuple):
    host: str
    port: int

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def scalar(raw: object) -> str:
    if isinstance(raw, dict | list):
        shape = "a mapping" if isinstance(raw, dict) else "a list"
        raise ValueError(f"one value is expected, not {shape}; if it is text, put it in quotes")
    return str(raw)


def json_types(*types: str) -> WithJsonSchema:
    """What an editor should accept. Text always passes, as it may be a `${VARIABLE}`."""
    return WithJsonSchema({"type": sorted({"string", *types})})


def within(lowest: float, highest: float | None = None) -> AfterValidator:
    def check(number: float) -> float:
        if highest is None and number < lowest:
            raise ValueError(f"{number:.15g} is too small: the least is {lowest:.15g}")
        if highest is not None and not lowest <= number <= highest:
            raise ValueError(f"{number:.15g} is outside {lowest:.15g} to {highest:.15g}")
        return number

    return AfterValidator(check)


def checked_by(check: Callable[[str], object]) -> AfterValidator:
    """Annotation for text that `check` must accept: it raises ValueError otherwise."""

    def validate(text: str) -> str:
        check(text)
        return text

    return AfterValidator(validate)


class UnknownChoice(ValueError):
    """Carries the choices, so that the loader can offer the nearest."""

    def __init__(self, raw: object, choices: Iterable[str]) -> None:
        self.choices = list(choices)
        super().__init__(f"{quoted(raw)} is not one of {', '.join(self.choices)}")


def one_of(choices: Iterable[Any], aliases: Mapping[str, Any] | None = None) -> Any:
    """Annotation for a choice, read without regard to case, spaces, `-` and `_`."""
    names = [str(choice) for choice in choices]
    spellings = {**dict(zip(names, choices, strict=True)), **(aliases or {})}
    by_spelling = {_folded(name): choice for name, choice in spellings.items()}

    def choose(raw: object) -> Any:
        try:
            return by_spelling[_folded(scalar(raw))]
        except KeyError:
            raise UnknownChoice(raw, names) from None

    return Choice(choose, list(spellings))


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    choose: Callable[[object], Any]
    spellings: list[str]

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return PlainValidator(self.choose).__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        return {"anyOf": [{"enum": self.spellings}, {"type": ["string", "integer", "boolean"]}]}


class LateChoice(Choice):
    """A `one_of` whose choices are costly to find, and are not needed once a site is loaded."""

    def __init__(self, make: Callable[[], Choice]) -> None:
        vars(self)["_made"] = cache(make)

    def __getattr__(self, name: str) -> Any:
        if name not in ("choose", "spellings"):
            raise AttributeError(name)
        return getattr(vars(self)["_made"](), name)

    __repr__ = object.__repr__


def _folded(spelling: str) -> str:
    return re.sub(r"[ _-]", "", spelling).lower()


def _as_list(raw: object) -> object:
    return raw if isinstance(raw, list | tuple) else [raw]


class OneOrMany:
    """Annotation for a tuple that may be written as a single item."""

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return BeforeValidator(_as_list).__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        many = handler(schema)
        return {"anyOf": [many, many["items"]]}


class OrWord:
    """Annotation for a section that may be written as one word, which `convert` turns into it."""

    def __init__(self, convert: Callable[[object], object]) -> None:
        self._convert = convert

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        validator = BeforeValidator(
            lambda raw: raw if isinstance(raw, dict) else self._convert(raw)
        )
        return validator.__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        return {"anyOf": [handler(schema), {"type": ["boolean", "string"]}]}


def _to_size(raw: object) -> int:
    parts = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]+)?) ?(?:([kmg])(i?)b?|b)?", scalar(raw).lower())
    if parts is None:
        raise ValueError(f"{quoted(raw)} is not a size such as 4096, 64KiB or 16MiB")
    power = " kmg".index(parts[2] or " ")
    return int(float(parts[1]) * (1024 if parts[3] else 1000) ** power)


def _to_path(raw: object, info: ValidationInfo) -> Path:
    if "\0" in (text := scalar(raw)) or not text:
        raise ValueError("this is not a file name")
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / text


def _existing(path: Path) -> Path:
    try:
        with path.open("rb"):
            return path
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None


def _to_zone(raw: object) -> tzinfo:
    name = scalar(raw)
    if name.upper() in ("UTC", "Z"):
        return UTC
    if offset := re.fullmatch(r"(?:UTC)?([+-])(0?[0-9]|1[0-4])(?::?([0-5][0-9]))?", name):
        shift = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(shift if offset[1] == "+" else -shift)
    import zoneinfo

    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f"{quoted(raw)} is not a time zone such as UTC, +01:00 or Europe/Bratislava"
        ) from None


def _to_network(raw: object) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    try:
        return ipaddress.ip_network(scalar(raw), strict=False)
    except ValueError:
        raise ValueError(f"{quoted(raw)} is not an address or a network like 10.1.0.0/24") from None


def _to_pairs(raw: object) -> tuple[tuple[str, str], ...]:
    """A section; or, as a spreadsheet's cell has it, `0=Off; 1=On`."""
    if isinstance(raw, dict):
        if None in raw.values() or None in raw:
            raise ValueError('each entry needs a value; for the word itself, write "null"')
        return tuple((scalar(key), scalar(value)) for key, value in raw.items())
    items = raw if isinstance(raw, list | tuple) else [raw]
    entries = [
        entry for item in items for entry in re.split(r"[;|\n]", scalar(item)) if entry.strip()
    ]
    parts = [entry.split("=") for entry in entries]
    if any(len(each) != 2 for each in parts):
        raise ValueError("a map is written like {0: Off, 1: On}, or 0=Off; 1=On")
    return tuple((key.strip(), value.strip()) for key, value in parts)


def _to_listen_address(raw: object) -> ListenAddress:
    parts = re.fullmatch(r"(?:(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):)?([0-9]{1,5})", scalar(raw))
    if parts is None or int(parts[3]) > 65535:
        raise ValueError(f"{quoted(raw)} is not an address such as 127.0.0.1:8021 or [::1]:8021")
    return ListenAddress(parts[1] or parts[2] or "127.0.0.1", int(parts[3]))


Text = Annotated[str, PlainValidator(scalar), json_types("number", "boolean")]
Flag = Annotated[bool, PlainValidator(to_boolean), json_types("boolean", "integer")]
Integer = Annotated[int, PlainValidator(to_integer), json_types("integer")]
Number = Annotated[float, PlainValidator(to_float), json_types("number")]
Port = Annotated[Integer, within(1, 65535)]
Count = Annotated[Integer, within(1)]
Duration = Annotated[float, PlainValidator(to_interval), json_types("number"), within(0, 10**9)]
PositiveDuration = Annotated[Duration, within(0.001)]
Size = Annotated[int, PlainValidator(_to_size), json_types("integer")]
SecretText = Annotated[
    Secret, PlainValidator(lambda raw: Secret(scalar(raw))), json_types("number")
]
RelativePath = Annotated[Path, PlainValidator(_to_path), json_types()]
ExistingFile = Annotated[RelativePath, AfterValidator(_existing)]
TimeZone = Annotated[tzinfo, PlainValidator(_to_zone), json_types("integer")]
Listen = Annotated[ListenAddress, PlainValidator(_to_listen_address), json_types("integer")]
Network = Annotated[
    ipaddress.IPv4Network | ipaddress.IPv6Network, PlainValidator(_to_network), json_types()
]
TextPairs = Annotated[
    tuple[tuple[str, str], ...], PlainValidator(_to_pairs), json_types("object", "array")
]
Texts = Annotated[tuple[Text, ...], OneOrMany()]
