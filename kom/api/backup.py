"""The route that hands out a copy of the store."""

import asyncio
import os
import threading
from pathlib import Path
from typing import IO
from urllib.parse import quote

from aiohttp import web

from kom.api.requests import DRIVER, ApiError, check_query
from kom.api.responses import Stream
from kom.errors import KomError
from kom.store.store import Store

_PIECE = 2**20


def install(app: web.Application) -> None:
    app.router.add_get("/api/backup", _Backup().get, allow_head=False)


class _Backup:
    def __init__(self) -> None:
        self._turn = asyncio.Lock()

    async def get(self, request: web.Request) -> web.StreamResponse:
        check_query(request)
        if self._turn.locked():
            raise ApiError(409, "another backup is being made")
        async with self._turn:
            copy, left_out = await _copy_of(request.app[DRIVER].store)
            with copy:
                stream = Stream(request, "application/vnd.sqlite3")
                stream.response.content_length = os.fstat(copy.fileno()).st_size
                stream.response.headers["Kom-Left-Out"] = ",".join(map(quote, left_out))
                async with stream:
                    while piece := await asyncio.to_thread(copy.read, _PIECE):
                        await stream.send(piece)
                return stream.response


async def _copy_of(store: Store) -> tuple[IO[bytes], list[str]]:
    from kom.store.database import is_damage

    await store.committed()
    if not store.is_in_use:
        raise ApiError(404, "there is no store to copy: this driver has kept nothing yet")
    stop = threading.Event()
    try:
        return await asyncio.to_thread(
            _nameless_copy, store.folder, store.describe()["bytes"], stop
        )
    except KomError as error:
        if error.__cause__ and is_damage(error.__cause__):
            store.report_damage(str(error.__cause__))
        raise ApiError(503, str(error)) from None
    except OSError as error:
        raise ApiError(503, f"cannot make a copy in {store.folder}: {error.strerror}") from None
    finally:
        stop.set()


def _nameless_copy(folder: Path, size: int, stop: threading.Event) -> tuple[IO[bytes], list[str]]:
    """Made first and sent afterwards, so that a slow client does not keep the journal growing."""
    from kom.store.backup import copy_store
    from kom.store.files import has_room

    draft = folder / "backup.new"
    draft.unlink(missing_ok=True)  # left by a crash
    if not has_room(folder, size):
        raise KomError(
            f"{folder} has no room for a copy; 'kom backup --state-dir', run on the driver's"
            " machine, needs none there"
        )
    try:
        draft.touch(0o600)
        left_out = copy_store(folder, draft, with_secrets=False, stop=stop)
        return draft.open("rb"), left_out
    finally:
        draft.unlink(missing_ok=True)
