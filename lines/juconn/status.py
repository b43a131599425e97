"""The connection's status as points of the line's own station."""

from typing import Any

from kom import times
from kom.config.fields import settings
from kom.config.model import Mode, PointConfig, StationConfig
from kom.config.site import StationDefinition
from kom.stations import Station
from kom.values import PointType, Value
from lines.juconn.lifecycle import LifeCycle, Phase
from lines.mqtt.client import ClientOptions, Endpoint

STATION = "CloudConn"
SEND, RESET = "SendRealtimeData", "Reset"
REPORTED = {
    "ConnectionType": (PointType.TXTI, ""),
    "ConnectionState": (PointType.CI, 0),
    "ConnectionStateMsg": (PointType.TXTI, "not connected"),
    "LastTimeStamp": (PointType.CI, 0),
    "ChangeToggle": (PointType.CI, 0),
    "BrokerVersion": (PointType.TXTI, ""),
}
_OWN = {"ProgramMode": (PointType.TXTI, "Run")}
_OWN |= dict.fromkeys((SEND, RESET), (PointType.TXTO, ""))


@settings
class StatusPointConfig(PointConfig):
    @property
    def is_local(self) -> bool:
        return True


def status_station(*, start: bool) -> StationDefinition:
    """Stopping it disconnects the line."""
    points: dict[str, Any] = {
        name: StatusPointConfig(type=kind, address=name, start_value=str(first))
        for name, (kind, first) in (REPORTED | _OWN).items()
    }
    return StationDefinition(StationConfig(mode=Mode.ON if start else Mode.OFF), points)


class Status:
    def __init__(self, station: Station) -> None:
        self.station = station
        self.points = {point.short_name: point for point in station.points}

    def show(self, **values: Value) -> None:
        stamp = times.now()
        for name, value in values.items():
            self.points[name].set(value, stamp)

    def show_broker(self, endpoint: Endpoint, options: ClientOptions) -> None:
        self.show(ConnectionType=f"{'mqtt+ssl' if options.tls else 'mqtt'}:{endpoint}")

    def show_state(self, message: str) -> None:
        self.show(ConnectionState=int(message == "connected"), ConnectionStateMsg=message)

    def show_progress(self, cycle: LifeCycle) -> None:
        station, is_running = self.station, cycle.phase is Phase.RUNNING
        error = station.line.error = None if is_running else cycle.trouble or str(cycle.phase)
        if error is None:
            station.mark_up()
        elif error != station.error:
            station.mark_down(error, is_routine=True)
        waiting = "registering" if cycle.is_rolling_out else "connecting"
        self.show_state("connected" if is_running else waiting)
        self.show(BrokerVersion=(cycle.portal_version or "")[:200])

    def note_transfer(self) -> None:
        second = times.now() // 1000
        if second != self.points["LastTimeStamp"].value:
            self.show(LastTimeStamp=second, ChangeToggle=int(not self.points["ChangeToggle"].value))
