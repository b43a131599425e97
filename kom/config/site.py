"""A validated configuration, as the loader hands it to the driver."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kom.config.model import ApiConfig, SedonaConfig, StoreConfig


@dataclass(slots=True)
class StationDefinition:
    config: Any
    """An instance of the protocol's `station_settings`."""
    points: dict[str, Any]
    """Instances of its `point_settings`, by name. Equal points may share one."""
    complete: bool = True
    """False when points were left out for their errors: do not report those as missing."""


@dataclass(slots=True)
class LineDefinition:
    name: str
    protocol: type[Any]
    """A subclass of `kom.line.Line`, which itself builds on these definitions."""
    config: Any
    """An instance of the protocol's `line_settings`."""
    stations: dict[str, StationDefinition]


@dataclass(slots=True)
class Site:
    path: Path
    api: ApiConfig
    state_dir: Path
    lines: dict[str, LineDefinition]
    notes: list[str] = field(default_factory=list)
    """Remarks that do not stop the driver, each as `file:line: note: text`."""
    sedona: SedonaConfig | None = None
    environ: Mapping[str, str] | None = field(default=None, repr=False)
    """What the file was read with, if not the environment of the process."""
    store: StoreConfig = field(default_factory=StoreConfig)
