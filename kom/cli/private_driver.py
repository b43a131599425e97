"""One line of a configuration, without its stations, run for the length of one command."""

import asyncio
import logging
import secrets
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path

from kom.client import BadSetting, Client
from kom.config.fields import ListenAddress, Secret
from kom.config.loader import load_site
from kom.config.model import ApiConfig
from kom.config.problems import ConfigError
from kom.config.site import Site
from kom.service import running


def with_private_driver(path: Path, line: str, action: Callable[[Client], None]) -> None:
    """The driver runs in a thread, so that Ctrl-C reaches the command as it always does."""
    try:
        site = load_site(path)
    except ConfigError:
        raise BadSetting(f"{path} cannot be used; 'kom check {path}' says why") from None
    token = secrets.token_hex()
    site = replace(
        site,
        api=ApiConfig(listen=ListenAddress("127.0.0.1", 0), token=Secret(token)),
        sedona=None,
        lines={name: replace(each, stations={}) for name, each in site.lines.items()},
    )
    logging.getLogger().addHandler(logging.NullHandler())
    url: Future[str] = Future()
    done = threading.Event()
    thread = threading.Thread(target=_run, args=(site, line, url, done), daemon=True)
    thread.start()
    try:
        client = Client(url.result(), token)
        while not any(each["connected"] or each["error"] for each in client.lines()):
            time.sleep(0.02)
        action(client)
    finally:
        done.set()
        thread.join()


def _run(site: Site, line: str, url: Future[str], done: threading.Event) -> None:
    async def serve() -> None:
        async with running(site, [line]) as service:
            url.set_result(service.url)
            await asyncio.to_thread(done.wait)

    try:
        asyncio.run(serve())
    except Exception as error:
        if url.done():
            raise
        url.set_exception(error)
