"""The reloads that a supervisor asks for: by SIGHUP, or through the reload socket."""

import asyncio
import json
import logging
import os
import time
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import asdict
from functools import partial
from typing import Any

from kom import systemd
from kom.config.problems import ConfigError
from kom.driver import Driver
from kom.reload_socket import address_of, is_trusted

_LARGEST_REQUEST, _REQUEST_TIMEOUT = 2**23, 10.0

log = logging.getLogger("kom")


async def reload_on(hangup: asyncio.Event, driver: Driver) -> None:
    while True:
        await hangup.wait()
        hangup.clear()
        systemd.notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        await _reload(driver, None)
        systemd.notify("READY=1")


async def open_reload_socket(driver: Driver) -> asyncio.Server | None:
    try:
        return await asyncio.start_unix_server(
            partial(_answer, driver), address_of(os.getpid()), limit=_LARGEST_REQUEST
        )
    except OSError as error:
        log.warning("'kom reload --pid' will not work: %s", error.strerror)
        return None


async def _answer(
    driver: Driver, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    with closing(writer), suppress(OSError, ValueError, asyncio.CancelledError):
        if not is_trusted(writer.get_extra_info("socket")):
            return
        variables = json.loads(await asyncio.wait_for(reader.readline(), _REQUEST_TIMEOUT))
        if isinstance(variables, dict) and all(type(each) is str for each in variables.values()):
            writer.write(json.dumps(await _reload(driver, variables)).encode() + b"\n")


async def _reload(driver: Driver, variables: Mapping[str, str] | None) -> dict[str, Any]:
    try:
        differences = await asyncio.shield(driver.reload(variables))
    except Exception as error:  # noqa: BLE001 - the driver has logged and noted why
        return {
            "errors": driver.standing.errors,
            "is_unfinished": not isinstance(error, ConfigError),
        }
    return asdict(differences) | {"notes": driver.site.notes}
