"""Opening and closing a python-can bus, off the loop."""

import asyncio
from collections.abc import AsyncIterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING, Any

from kom.config.suggestions import did_you_mean
from kom.errors import LinkError
from kom.values import quoted
from lines.can.links.base import Link, Sink, cause_of
from lines.can.links.slcan import SlcanLink
from lines.can.links.socketcan import SocketCanLink
from lines.can.links.threaded import ThreadedLink
from lines.can.reporting import Reporter
from lines.can.settings import CanLineConfig

if TYPE_CHECKING:
    from can import BusABC

_CLOSE_TIMEOUT = 2.0
_NAMED_CHANNELS = ("socketcan", "slcan", "serial", "virtual", "socketcand")


@asynccontextmanager
async def opened_link(
    name: str, config: CanLineConfig, sink: Sink, reporter: Reporter
) -> AsyncIterator[Link]:
    worker = ThreadPoolExecutor(1, f"can {name}")
    opening = worker.submit(open_bus, config)
    link = None
    try:
        bus = await asyncio.wrap_future(opening)
        link = _link_type(config.interface, bus)(config, bus, worker, sink, reporter)
        yield link
    finally:
        # Queued behind the opening, so it also closes a bus that opens after a cancellation.
        closing = asyncio.wrap_future(worker.submit(_close, opening, link))
        worker.shutdown(wait=False)
        await asyncio.wait([closing], timeout=_CLOSE_TIMEOUT)


def bus_arguments(config: CanLineConfig) -> dict[str, Any]:
    is_index = config.channel.isdecimal() and config.interface not in _NAMED_CHANNELS
    arguments: dict[str, Any] = {"channel": int(config.channel) if is_index else config.channel}
    if config.interface == "slcan":
        arguments["sleep_after_open"] = 0
    if config.bitrate is not None:
        arguments["bitrate"] = config.bitrate
    if config.fd:
        arguments["fd"] = True
    return arguments | (config.options or {})


def open_bus(config: CanLineConfig) -> "BusABC":
    import can

    if config.interface not in can.VALID_INTERFACES:
        names = sorted(can.VALID_INTERFACES)
        hint = did_you_mean(config.interface, names) or f"it has {', '.join(names)}"
        raise LinkError(f"python-can has no interface {quoted(config.interface)} ({hint})")
    try:
        return can.Bus(interface=config.interface, ignore_config=True, **bus_arguments(config))
    except Exception as error:  # noqa: BLE001 - vendors' drivers raise what they like
        raise LinkError(
            f"cannot open {config.interface} {config.channel}: {cause_of(error)}"
        ) from None


def _link_type(interface: str, bus: "BusABC") -> type[Link]:
    if interface == "socketcan":
        return SocketCanLink
    if interface == "slcan":
        with suppress(NotImplementedError):  # some of pyserial's URLs have no descriptor
            bus.fileno()
            return SlcanLink
    return ThreadedLink


def _close(opening: "Future[BusABC]", link: Link | None) -> None:
    if opening.cancelled() or opening.exception() is not None:
        return
    import can

    bus = opening.result()
    if link is not None:
        link.join()
    port = getattr(bus, "serialPortOrig", None)
    if port and link is not None and link.is_stuck:
        with suppress(OSError):
            port.close()
    with suppress(can.CanError, OSError):  # a lost adapter cannot be told goodbye
        bus.shutdown()
    if port:  # which slcan then leaves open
        with suppress(OSError):
            port.close()
