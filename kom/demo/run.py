"""Running the demo."""

import asyncio
import logging
import signal
import sys
from contextlib import suppress
from pathlib import Path

from kom.cli.output import change_row
from kom.config.loader import load_site
from kom.config.model import ApiConfig, SedonaConfig
from kom.demo.stage import Stage
from kom.log import logging_to
from kom.points import Point
from kom.service import Service, running

SITE = Path(__file__).with_name("stations.yaml")


def run_demo(seconds: float | None) -> int:
    with logging_to(level=logging.WARNING):
        asyncio.run(_demo(seconds))
    return 0


async def _demo(seconds: float | None) -> None:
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
            with suppress(TimeoutError):
                await asyncio.wait_for(_print_changes(service, stop), seconds)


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
