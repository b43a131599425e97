"""Running the demo."""

import asyncio
import logging
import signal
import sys
from collections.abc import Awaitable, Callable
from importlib.util import find_spec
from pathlib import Path

from kom.config.loader import load_site
from kom.config.model import ApiConfig, SedonaConfig
from kom.demo.stage import Stage
from kom.log import logging_to
from kom.point_text import change_row
from kom.points import Point
from kom.service import Service, running

SITE = Path(__file__).with_name("stations.yaml")


def run_demo(seconds: float | None) -> int:
    on_terminal = sys.stdin.isatty() and sys.stdout.isatty() and bool(find_spec("textual"))
    with logging_to(level=logging.CRITICAL if on_terminal else logging.WARNING):
        asyncio.run(_demo(seconds, _browse if on_terminal else _print_changes))
    return 0


async def _demo(
    seconds: float | None, show: Callable[[Service, asyncio.Event], Awaitable[None]]
) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    usual = ApiConfig().listen
    async with Stage() as stage:
        await stage.start_simulators()
        port = stage.claim_port("KOM_API_PORT", usual.port)
        stage.claim_port("KOM_SEDONA_PORT", SedonaConfig().listen.port)
        async with running(load_site(SITE, stage.variables)) as service:
            command = Path(sys.executable).with_name("kom")
            url = "" if port == usual.port else f" --url {service.url}"
            print(
                f"The demo runs {SITE.resolve()} with its API on {service.url}. Ctrl-C ends it.\n"
                f"In another terminal, try: {command} set plant.boiler1.setpoint 75{url}\n"
                f"or: curl '{service.sedona_url}/sedona/request/set?pump&1&8'\n",
                file=sys.stderr,
            )
            if seconds is not None:
                asyncio.get_running_loop().call_later(seconds, stop.set)
            await show(service, stop)


async def _browse(service: Service, stop: asyncio.Event) -> None:
    from kom.client import Client
    from kom.tui.app import Browser

    browser = Browser(Client(service.url))
    ending = asyncio.create_task(stop.wait())
    ending.add_done_callback(lambda task: None if task.cancelled() else browser.exit())
    await browser.run_async()
    ending.cancel()


async def _print_changes(service: Service, stop: asyncio.Event) -> None:
    def show(point: Point) -> None:
        try:
            print(change_row(point.describe()), flush=True)
        except BrokenPipeError:
            stop.set()

    watch = service.driver.table.watch(lambda _: True, show)
    try:
        await stop.wait()
    finally:
        service.driver.table.unwatch(watch)
