"""When a peer that takes requests and answers none is to be given up. No I/O."""

from collections.abc import Mapping

from kom.errors import LinkError
from lines.modbus.device import Device
from lines.modbus.pdu import Failure, HungUp, NoReply, Unconfirmed
from lines.modbus.settings import ModbusLineConfig

_FAILURES_BEFORE_LEAVING = 3


class Silence:
    def __init__(
        self, config: ModbusLineConfig, devices: Mapping[str, Device], *, has_fallback: bool
    ) -> None:
        self._config, self._devices, self._has_fallback = config, devices, has_fallback
        self.failures = 0
        """Since any unit last answered."""
        self._cause = ""

    def on_failure(self, failure: Failure) -> None:
        if isinstance(failure, Unconfirmed):
            return
        # Garbage or a gateway's exception shows a sound connection, but another host may do better.
        is_silent = self._config.is_stream and isinstance(failure, NoReply | HungUp)
        self.failures = self.failures + 1 if is_silent or self._has_fallback else 0
        is_timeout = isinstance(failure, NoReply)
        self._cause = "check the unit ids and the transport" if is_timeout else str(failure)

    def witnesses(self) -> list[Device]:
        """Whom to ask now, as a slow poll would put off the verdict of `check`."""
        if self.failures < _FAILURES_BEFORE_LEAVING:
            return []
        return [each for each in self._devices.values() if each.blocks and not each.failures]

    def check(self) -> None:
        """Raises LinkError. One silent unit says nothing of the connection, nor does one read."""
        if self.failures >= _FAILURES_BEFORE_LEAVING and all(
            device.is_resting for device in self._devices.values() if device.blocks
        ):
            raise LinkError(f"no unit answers at {self._config.peer}: {self._cause}")
