"""The settings that every line, station and point has. A protocol extends them."""

import re
from collections.abc import Iterable
from enum import StrEnum
from typing import Annotated

from kom.config.fields import (
    Count,
    Duration,
    ExistingFile,
    Finding,
    Flag,
    Listen,
    ListenAddress,
    Network,
    Number,
    OneOrMany,
    PositiveDuration,
    SecretText,
    Settings,
    Size,
    Text,
    TextPairs,
    Texts,
    one_of,
    setting,
    settings,
    within,
)
from kom.errors import BadValue
from kom.mapping import ValueMap, value_map
from kom.values import CONVERTERS, NUMERIC_KINDS, Kind, PointType, Value

_OUTPUT_SETTINGS = ("start_value", "readback_timeout")


class Mode(StrEnum):
    ON = "on"
    OFF = "off"
    SIMULATED = "simulated"


@settings
class PointConfig(Settings):
    type: Annotated[PointType, one_of(PointType)] = setting("What kind of value the point holds.")
    address: Text = setting("Where the value is in the device; the form depends on the protocol.")
    alias: Text | None = setting("A flat name, unique in the site.", default=None)
    unit: Text | None = setting("The engineering unit, for display.", default=None)
    description: Text | None = setting("Free text.", default=None)
    scale: Number = setting("value = raw * scale + offset", default=1.0)
    offset: Number = setting("Added after scaling.", default=0.0)
    deadband: Annotated[Number, within(0)] = setting(
        "Changes smaller than this, after scaling, are ignored.", default=0.0
    )
    invalid_values: Texts = setting("Raw values by which the device says: no value.", default=())
    map: TextPairs = setting("Raw values to the point's values, and back.", default=())
    map_default: Text | None = setting("The value for raw ones that map lacks.", default=None)
    invert: Flag = setting("A Di or Do is on when the device says off.", default=False)
    stale_after: PositiveDuration | None = setting(
        "The point turns invalid after this long without a reading.", default=None
    )
    archive: Flag = setting("Keep the point's changes in the archive.", default=False)
    min: Number | None = setting("The smallest value that may be written.", default=None)
    max: Number | None = setting("The largest value that may be written.", default=None)
    start_value: Text | None = setting("An output's value at start. Never sent.", default=None)
    readback_timeout: PositiveDuration | None = setting(
        "How long a written value stands in for the device's report.", default=None
    )

    @property
    def is_local(self) -> bool:
        """Whether the value lives in KOM alone, so that no link can make it stale."""
        return False

    @property
    def identity(self) -> tuple[object, ...]:
        """What names the value in the device. While it stays, so does what KOM knows of it."""
        return self.address, self.type

    @property
    def commands_device(self) -> bool:
        """Whether a write is meant for the device, and so is refused while that is gone."""
        return not self.is_local

    @property
    def is_read_back(self) -> bool:
        """Whether the device reports this output, so that a written value only stands in."""
        return False

    @property
    def is_array(self) -> bool:
        """Whether the value is a list of the point's type."""
        return False

    @property
    def value_map(self) -> ValueMap | None:
        return value_map(self.type.kind, self.map, self.map_default) if self.map else None

    def accept(self, written: object) -> Value:
        """A written value as the point would hold it. Raises BadValue."""
        if written is None or isinstance(written, bytes):
            raise BadValue("a value is required")
        mapped = self.value_map
        value = mapped.accept(written) if mapped else CONVERTERS[self.type.kind](written)
        if not isinstance(value, str):
            self.check_range(value)
        return value

    def check_range(self, value: float) -> None:
        """Raises BadValue."""
        if self.min is not None and value < self.min:
            raise BadValue(f"{value} is below the minimum of {self.min:.15g}")
        if self.max is not None and value > self.max:
            raise BadValue(f"{value} is above the maximum of {self.max:.15g}")

    def findings(self) -> Iterable[Finding]:
        if mistakes := list(self._map_findings()):
            yield from mistakes
            return
        limits = {"min": self.min is not None, "max": self.max is not None}
        if self.type.kind not in NUMERIC_KINDS:
            arithmetic = {
                "scale": self.scale != 1,
                "offset": self.offset,
                "deadband": self.deadband,
            }
            for key, is_set in (arithmetic | limits).items():
                if is_set:
                    yield Finding(f"{key} needs a numeric point, and this is a {self.type}", key)
        elif self.scale == 0:
            yield Finding("a scale of 0 would make every value the same", "scale")
        if not self.type.is_output:
            own = {key: getattr(self, key) is not None for key in _OUTPUT_SETTINGS}
            for key, is_set in (limits | own).items():
                if is_set:
                    yield Finding(f"{key} is for outputs, and {self.type} is an input", key)
        elif self.min is not None and self.max is not None and self.min > self.max:
            yield Finding(f"min ({self.min:g}) is above max ({self.max:g})", "min")
        elif self.start_value is not None:
            try:
                self.accept(self.start_value)
            except BadValue as error:
                yield Finding(f"start_value: {error}", "start_value")

    def _map_findings(self) -> Iterable[Finding]:
        # A setting that has a mistake is unset, which must not end the other checks.
        pairs, default = getattr(self, "map", ()), getattr(self, "map_default", None)
        if getattr(self, "invert", False):
            if self.type.kind is not Kind.BOOLEAN:
                yield Finding(f"invert is for Di and Do, and this is a {self.type}", "invert")
            elif pairs:
                yield Finding("give map or invert, not both: swap the map's values", "invert")
        if not pairs:
            if default is not None and hasattr(self, "map"):
                yield Finding("map_default needs a map", "map_default")
        elif self.scale != 1 or self.offset:
            yield Finding("a map gives the values themselves, with no scale or offset", "map")
        elif self.type.kind is Kind.TIME:
            yield Finding(f"a {self.type} takes no map", "map")
        else:
            try:
                value_map(self.type.kind, pairs, default)
            except BadValue as error:
                yield Finding(f"map: {error}", "map")


@settings
class StationConfig(Settings):
    description: Text | None = setting("Free text.", default=None)
    mode: Annotated[Mode, one_of(Mode)] = setting("How the station starts.", default=Mode.ON)
    hard_error_after: Duration | None = setting("Overrides the line's setting.", default=None)


@settings
class LineConfig(Settings):
    protocol: Text = setting("The protocol that the line speaks.")
    description: Text | None = setting("Free text.", default=None)
    full_debug: Flag = setting("Log all traffic, with passwords masked.", default=False)
    hard_error_after: Duration = setting(
        "A station's StCommErr turns into StHardErr after this long.", default=60.0
    )
    write_timeout: PositiveDuration = setting("The deadline of a write.", default=5.0)
    max_pending_writes: Count = setting("Writes that may wait at one time.", default=1000)
    reconnect_delay: PositiveDuration = setting("The first delay after a failure.", default=0.5)
    max_reconnect_delay: PositiveDuration = setting("Delays double up to this.", default=30.0)


@settings
class ServerTlsConfig(Settings):
    cert_file: ExistingFile = setting("The server's certificate chain, as PEM.")
    key_file: ExistingFile | None = setting("Its key, unless cert_file holds it.", default=None)


@settings
class ApiConfig(Settings):
    listen: Listen = setting("Where the API listens.", default=ListenAddress("127.0.0.1", 8021))
    token: SecretText | None = setting("Required from every client when set.", default=None)
    tls: ServerTlsConfig | None = setting("Serve HTTPS.", default=None)
    max_event_readers: Count = setting("Event streams open at one time.", default=64)
    max_event_backlog: Count = setting(
        "Changes that may wait for one event reader before it is resynchronised.", default=100_000
    )

    def findings(self) -> Iterable[Finding]:
        if self.token is not None and not self.token.text.strip():
            yield Finding("the token is empty", "token")
        if self.token is None and not self.listen.is_loopback:
            yield Finding(
                f"listening on {self.listen} lets other machines write points, so it needs a token",
                "listen",
                hint='add  token: "${KOM_TOKEN}"  or listen on 127.0.0.1',
            )


@settings
class SedonaConfig(Settings):
    listen: Listen = setting("Where it listens.", default=ListenAddress("127.0.0.1", 8022))
    rootpath: Text = setting("What comes before /request/ in its URLs.", default="/sedona")
    allow: Annotated[tuple[Network, ...], OneOrMany()] = setting(
        "The only addresses or networks that are served.", default=()
    )

    def findings(self) -> Iterable[Finding]:
        if not re.fullmatch(r"[\w./~-]*", self.rootpath, re.ASCII):
            yield Finding("a rootpath is a plain path such as /sedona", "rootpath")
        if not self.allow and not self.listen.is_loopback:
            yield Finding(
                f"the Sedona protocol has no login, so listening on {self.listen} needs allow",
                "listen",
                hint="list the clients, as in  allow: [10.1.0.5]  or listen on 127.0.0.1",
            )


@settings
class StoreConfig(Settings):
    archive_max_age: PositiveDuration = setting("How long samples are kept.", default=30 * 86400.0)
    archive_max_size: Annotated[Size, within(2**17)] = setting(
        "Past this the oldest samples go.", default=256 * 2**20
    )
    commit_interval: PositiveDuration = setting(
        "Samples that nobody waits for gather this long.", default=1.0
    )
    commit_gap: Duration = setting("The least time between two commits.", default=0.01)
    max_pending: Count = setting("Samples that may wait in memory for the disk.", default=200_000)
    on_failure: Annotated[str, one_of(("live", "hold"))] = setting(
        "After 10 s of a failing disk: keep values live, or hold acknowledgements back.",
        default="live",
    )
