"""The same unit on a serial port, where a reply does not say which request it answers."""

from tests.contract.trust.devices.modbus import UNITS

DEVICE = UNITS["modbus_rtu"]
