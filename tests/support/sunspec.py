"""SunSpec register maps, laid out by pysunspec2."""

import struct

from sunspec2.file.client import FileClientModel

END = (0xFFFF, 0)


def words(data):
    return list(struct.unpack(f">{len(data) // 2}H", data))


def model(model_id, **raw_values):
    """What is not given is "not implemented"."""
    registers = words(FileClientModel(model_id, data={"ID": model_id, **raw_values}).get_mb())
    return resized(registers, len(registers) - 2)


def resized(registers, length):
    return [registers[0], length, *(registers[2:] + [0] * length)[:length]]


def chain(*models, end=END):
    return [*words(b"SunS"), *(word for each in models for word in each), *end]


def common(serial="1"):
    return model(1, Mn="Acme", Md="Sun", SN=serial)


def inverter(**values):
    return model(103, **{"W": 3300, "W_SF": 0, "St": 4, "Evt1": 0} | values)


def controls(**values):
    return model(123, **{"WMaxLimPct": 1000, "WMaxLimPct_SF": -1, "WMaxLim_Ena": 0} | values)
