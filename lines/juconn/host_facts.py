"""What is true of this machine, under FP's names. What cannot be found out is left out."""

import fcntl
import os
import socket
import struct
import time
from contextlib import suppress
from email.utils import format_datetime
from pathlib import Path
from typing import Any

from kom import __version__, times
from lines.juconn.settings import JuconnConfig

_GET_ADDRESS, _GET_NETMASK = 0x8915, 0x891B


class HostFacts:
    def __init__(self, state_dir: Path) -> None:
        self._state_dir = state_dir
        self._cpu_ticks = 0, 0

    def read(self, config: JuconnConfig) -> dict[str, Any]:
        """It blocks."""
        system, memory = os.uname(), _memory()
        disk_size, disk_free = self._disk()
        return {
            "Hardware": {
                "Modules": {"Modem0": config.product_name},
                "RAM": {"Size": memory.get("MemTotal")},
                "FileSystem": {"Size": disk_size},
            },
            "Firmware": {"Version": f"KOM {__version__}"},
            "Linux": {"SystemInfo": " ".join(system)},
            "LicenseRef": {"ProdName": config.product_name},
            "Process": {"MB": {"CPULoad": self._cpu_load()}},
            "TIMES": _times(),
            "Ethernet": _network(config.source_interface),
            "FreeFileSize": disk_free,
            "FreeRAMSize": memory.get("MemAvailable"),
            "SerialNo": config.serial_number,
        }

    def _disk(self) -> tuple[int | None, int | None]:
        for folder in (self._state_dir, *self._state_dir.parents):
            with suppress(OSError):
                disk = os.statvfs(folder)
                return disk.f_blocks * disk.f_frsize, disk.f_bavail * disk.f_frsize
        return None, None

    def _cpu_load(self) -> int | None:
        """Percent, since the last reading."""
        ticks = [int(each) for each in _text("/proc/stat").partition("\n")[0].split()[1:9]]
        before, self._cpu_ticks = self._cpu_ticks, (sum(ticks), sum(ticks[3:5]))
        total, idle = (now - then for now, then in zip(self._cpu_ticks, before, strict=True))
        if total <= 0:
            total, idle = self._cpu_ticks
        return round(100 * (total - idle) / total) if total else None


def _text(path: str) -> str:
    try:
        return Path(path).read_text(errors="replace").strip()
    except OSError:
        return ""


def _memory() -> dict[str, int]:
    rows = (row.split() for row in _text("/proc/meminfo").splitlines())
    return {row[0].rstrip(":"): int(row[1]) * 1024 for row in rows}


def _times() -> dict[str, Any]:
    stamp = times.now()
    now = times.to_datetime(stamp)
    boot = times.to_datetime(stamp - int(time.clock_gettime(time.CLOCK_BOOTTIME) * 1000))
    return {
        "TIME": f"{now:%H:%M:%S}",
        "DATE": f"{now:%Y/%m/%d}",
        "RFC822DATE": format_datetime(now),
        "ISO8601DATE": f"{now:%Y-%m-%dT%H:%M:%SZ}",
        "PowerOnTime": f"{boot:%Y/%m/%d,%H:%M:%S}",
        "DAYOFWEEK": format_datetime(now)[:3],
        "DAYOFWEEKNO": f"{now:%w}",
        "YYYY_MM_DD": f"{now:%Y_%m_%d}",
        "HH_MM_SS": f"{now:%H_%M_%S}",
        "HEXDATE": f"{stamp // 1000:08X}",
        "YYMM": f"{now:%y%m}",
    }


def _network(chosen: str | None) -> dict[str, Any]:
    """Of the source interface, or else of the one with the default route."""
    rows = (row.split() for row in _text("/proc/net/route").splitlines()[1:])
    gateways = {row[0]: int(row[2], 16) for row in rows if row[1] == "00000000"}
    if (name := chosen or next(iter(gateways), None)) is None:
        return {}
    speed, carrier, mac = (
        _text(f"/sys/class/net/{name}/{fact}") for fact in ("speed", "carrier", "address")
    )
    settings = (row.split() for row in _text("/etc/resolv.conf").splitlines())
    return {
        "Link": speed if speed.isdecimal() else None,
        "LinkState": carrier or None,
        "AssignedIP": _address(name, _GET_ADDRESS),
        "SubnetMask": _address(name, _GET_NETMASK),
        "MAC": mac.upper() or None,
        "Gateway": socket.inet_ntoa(struct.pack("=I", gateways[name]))
        if name in gateways
        else None,
        "DNS_1": next((row[1] for row in settings if row[:1] == ["nameserver"] and row[1:]), None),
    }


def _address(interface: str, request: int) -> str | None:
    try:
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            answer = fcntl.ioctl(probe, request, struct.pack("40s", interface.encode()))
    except OSError:
        return None
    return socket.inet_ntoa(answer[20:24])
