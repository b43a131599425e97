"""The whole process: the driver with its API, and the signals that steer it."""

import asyncio
import gc
import logging
import signal
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass

from kom import __version__, systemd
from kom.api.server import listening
from kom.config.apart import load_in_new_process
from kom.config.site import Site
from kom.driver import STOP_GRACE, Driver
from kom.log import logging_to
from kom.reload_requests import open_reload_socket, reload_on
from kom.text import printable

_ALLOCATIONS_BETWEEN_COLLECTIONS = 20_000
"""More than one burst of changes makes, so that its records are gone before a collection."""

log = logging.getLogger("kom")


@dataclass(frozen=True, slots=True)
class Service:
    driver: Driver
    url: str
    sedona_url: str | None = None


@asynccontextmanager
async def running(site: Site, only_lines: Collection[str] = ()) -> AsyncIterator[Service]:
    """The API binds first, so a second copy of the driver fails before it touches a device."""
    driver = Driver(site, only_lines)
    async with AsyncExitStack() as stack:
        api = await stack.enter_async_context(listening(driver))
        sedona = None
        if site.sedona is not None:
            from kom.sedona.server import serving_sedona

            sedona = await stack.enter_async_context(serving_sedona(driver, site.sedona))
        await stack.enter_async_context(driver)
        try:
            yield Service(driver, api.url, sedona.url if sedona else None)
        finally:
            # While the lines can still confirm the writes in flight.
            servers = (server.stop() for server in (api, sedona) if server)
            await asyncio.gather(driver.writer.stop(STOP_GRACE), *servers)


async def serve(
    site: Site, only_lines: Collection[str] = (), log_level: int = logging.INFO
) -> None:
    """Run until SIGTERM or SIGINT, logging to standard error."""
    stop, hangup = asyncio.Event(), asyncio.Event()
    handlers = {signal.SIGTERM: stop.set, signal.SIGINT: stop.set, signal.SIGHUP: hangup.set}
    with _handling(handlers), logging_to(level=log_level):
        async with running(site, only_lines) as service:
            service.driver.load = load_in_new_process
            # The site lives as long as the process: spare the collector from walking it again.
            gc.collect()
            gc.freeze()
            gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
            gc.enable()
            for note in site.notes:
                log.warning(note.replace("\n ", ";"))  # no template: each is a cause of its own
            points = len(service.driver.table)
            log.info("kom %s runs %s (points: %d)", __version__, site.path, points)
            if service.sedona_url:
                log.info("the Sedona protocol listens on %s", service.sedona_url)
            service.driver.on_standing.append(lambda: _show_status(service))
            reload_socket = await open_reload_socket(service.driver)
            log.info("the API listens on %s", service.url)
            chores = [reload_on(hangup, service.driver), systemd.feed_watchdog()]
            tasks = list(map(asyncio.create_task, chores))
            systemd.notify("READY=1", f"STATUS=The API listens on {service.url}")
            await stop.wait()
            systemd.notify("STOPPING=1")
            if reload_socket is not None:
                reload_socket.close()
            for task in tasks:
                task.cancel()
            log.info("stopping")
        log.info("stopped")


def _show_status(service: Service) -> None:
    text = service.driver.standing.warning or f"The API listens on {service.url}"
    systemd.notify(f"STATUS={printable(text)}")


@contextmanager
def _handling(handlers: dict[signal.Signals, Callable[[], None]]) -> Iterator[None]:
    loop = asyncio.get_running_loop()
    earlier = {number: signal.getsignal(number) for number in handlers}
    for number, handler in handlers.items():
        loop.add_signal_handler(number, handler)
    try:
        yield
    finally:
        for number, previous in earlier.items():
            loop.remove_signal_handler(number)
            signal.signal(number, previous)
