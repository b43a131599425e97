"""Sending an answer that carries commands, so that it cannot leave once they are given up."""

import asyncio
import socket
import struct
from collections.abc import Callable
from contextlib import suppress

from aiohttp import web

from kom.sockets import discard_on_close, unsent_bytes

_LOOK_EVERY = 0.02
_PLAIN_CLOSE = struct.pack("ii", 0, 0)


async def hand_over(
    request: web.Request, reply: web.Response, is_wanted: Callable[[], bool]
) -> bool:
    """Keep the connection until the peer has every byte. False if the answer was discarded.

    After a plain close the kernel would retransmit for minutes, out of anybody's reach.
    """
    transport = request.transport
    if transport is None or transport.is_closing():
        return False
    # A peer that takes the answer and hangs up closes the transport's socket between two looks.
    with transport.get_extra_info("socket").dup() as link, suppress(ConnectionError):
        discard_on_close(link)
        await reply.prepare(request)
        await reply.write_eof()
        while True:
            is_open = not transport.is_closing()
            if not ((is_open and transport.get_write_buffer_size()) or unsent_bytes(link.fileno())):
                link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _PLAIN_CLOSE)
                return True
            if not (is_open and is_wanted()):
                break
            await asyncio.sleep(_LOOK_EVERY)
    transport.abort()
    return False
