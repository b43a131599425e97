from functools import partial

from tests.contract.rigs import modbus

rig = partial(modbus.rig, transport="rtu")
