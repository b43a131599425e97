"""Opening the TCP connection, from a chosen interface or address if need be."""

import asyncio
import errno
import socket

from kom.errors import LinkError
from lines.mqtt.client.options import ClientOptions, Endpoint


async def dial(protocol: asyncio.BaseProtocol, endpoint: Endpoint, options: ClientOptions) -> None:
    """Raises OSError, or LinkError when the source is at fault."""
    loop, host, port = asyncio.get_running_loop(), endpoint.host, endpoint.port
    if options.source_interface is None and options.source_address is None:
        await loop.create_connection(lambda: protocol, host, port, happy_eyeballs_delay=0.25)
        return
    family = socket.AF_UNSPEC
    if options.source_address is not None:
        family = socket.AF_INET6 if ":" in options.source_address else socket.AF_INET
    candidates = await loop.getaddrinfo(host, port, family=family, type=socket.SOCK_STREAM)
    for left, (kind, *_, address) in enumerate(candidates, 1 - len(candidates)):
        link = socket.socket(kind)
        try:
            link.setblocking(False)
            _choose_source(link, options)
            await loop.sock_connect(link, address)
            await loop.create_connection(lambda: protocol, sock=link)
        except BaseException as error:
            link.close()
            if left == 0 or not isinstance(error, OSError):
                raise
        else:
            return


def _choose_source(link: socket.socket, options: ClientOptions) -> None:
    """No other route is tried: a site that pays for its mobile data has chosen on purpose."""
    if name := options.source_interface:
        try:
            link.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())
        except OSError as error:
            cause = "before Linux 5.7 that needs CAP_NET_RAW" if error.errno == errno.EPERM else ""
            raise LinkError(
                f"cannot use the source_interface {name}: {cause or 'it does not exist now'}"
            ) from None
    if address := options.source_address:
        try:
            link.bind((address, 0))
        except OSError:
            raise LinkError(f"the source_address {address} is not one of this machine's") from None
