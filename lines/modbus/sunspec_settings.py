"""A station's `sunspec` section. Apart from the package, which only such a station imports."""

from typing import Annotated

from kom.config.fields import (
    Count,
    Duration,
    Flag,
    Integer,
    Number,
    OrWord,
    PositiveDuration,
    Settings,
    Text,
    Texts,
    scalar,
    setting,
    settings,
    within,
)
from kom.values import to_boolean
from lines.modbus.addresses import TABLE_SIZE

_AS_ON_A_POINT = "As on a configured point."


@settings
class FoundPointsConfig(Settings):
    match: Texts = setting("Globs of the found points that get these settings.")
    archive: Flag | None = setting(_AS_ON_A_POINT, default=None)
    deadband: Annotated[Number, within(0)] | None = setting(_AS_ON_A_POINT, default=None)
    poll: Duration | None = setting(_AS_ON_A_POINT, default=None)
    stale_after: PositiveDuration | None = setting(_AS_ON_A_POINT, default=None)
    unit: Text | None = setting(_AS_ON_A_POINT, default=None)
    description: Text | None = setting(_AS_ON_A_POINT, default=None)
    min: Number | None = setting(_AS_ON_A_POINT, default=None)
    max: Number | None = setting(_AS_ON_A_POINT, default=None)
    readback_timeout: PositiveDuration | None = setting(_AS_ON_A_POINT, default=None)


@settings
class SunSpecConfig(Settings):
    models: Texts = setting("The ids, names or globs of the models to read.", default=("*",))
    outputs: Texts = setting("Globs of the writable points that become outputs.", default=())
    points: tuple[FoundPointsConfig, ...] = setting(
        "Settings for found points. A later entry overrides an earlier one.", default=()
    )
    base: Annotated[Integer, within(0, TABLE_SIZE - 4)] | None = setting(
        "The holding register of the marker. Default: 40000, 0 or 50000.", default=None
    )
    recheck: PositiveDuration = setting("The time between walks of the models.", default=300.0)
    max_models: Count = setting("A walk ends after this many models.", default=200)
    max_points: Count = setting("The most points that the station may find.", default=10_000)


SunSpec = Annotated[
    SunSpecConfig | None, OrWord(lambda raw: {} if to_boolean(scalar(raw)) else None)
]
