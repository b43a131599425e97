"""A Modbus client for serial ports and networks."""
