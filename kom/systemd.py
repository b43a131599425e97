"""Telling systemd that the driver is ready and alive. Without systemd it does nothing."""

import asyncio
import os
import socket
from contextlib import suppress


def notify(*assignments: str) -> None:
    """A datagram, as sd_notify(3) describes. A leading @ names an abstract socket."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
        target = "\0" + address[1:] if address.startswith("@") else address
        link.sendto("\n".join(assignments).encode(), socket.MSG_DONTWAIT, target)


async def feed_watchdog() -> None:
    """From the loop, so that a driver whose loop hangs is restarted."""
    period, owner = (os.environ.get(f"WATCHDOG_{key}", "") for key in ("USEC", "PID"))
    while period.isdecimal() and int(period) and owner in ("", str(os.getpid())):
        notify("WATCHDOG=1")
        await asyncio.sleep(int(period) / 3e6)
