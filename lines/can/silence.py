"""How long a value outlives the frame that brought it, when the next one does not arrive."""

import math
from collections.abc import Iterator

from kom.blind_spots import blind_spot_note
from kom.config.fields import Finding
from kom.config.site import LineDefinition
from lines.can.model import CanPoint, CanStation, FrameConfig

_SOON = 1.0
"""Invalidating what is renewed or expires within this time would only add to an overload."""


def blind_spots(definition: LineDefinition) -> Iterator[Finding]:
    names = [
        name
        for name, station in definition.stations.items()
        if isinstance(frame := station.config, FrameConfig)
        and frame.listens
        and not frame.timeout
        and not all(point.stale_after for point in station.points.values())
    ]
    is_declined = any(definition.stations[name].config.timeout == 0 for name in names)
    cure = "give each a  timeout: 5s"
    if not is_declined:
        cure += "  or the line  station_timeout: 5s"
    return blind_spot_note(names, f"{cure}, longer than the device ever pauses")


def exposed_to_loss(station: CanStation) -> list[CanPoint]:
    """The points that a lost frame could leave looking good with an old value."""
    return [
        point
        for point in station.points
        if point.valid
        and (station.config.listens or point.is_read_back)
        and _lifetime(station, point) > _SOON
    ]


def _lifetime(station: CanStation, point: CanPoint) -> float:
    # Other pages of a multiplexed frame keep the station alive.
    is_watched = station.config.listens and not point.config.signal.conditions
    timeout = station.config.timeout if is_watched else None
    return min(timeout or math.inf, point.config.stale_after or math.inf)
