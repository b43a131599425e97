"""A reload that a supervisor asks for by process id: it brings variables and gets the outcome.

A signal can do neither, and the API would need its address, token and certificate. The socket has
an abstract name, so each side asks the kernel who the other is.
"""

import json
import os
import socket
import struct
from collections.abc import Mapping
from typing import Any

from kom.errors import KomError

_PATIENCE = 600.0


def address_of(pid: int) -> str:
    return f"\0kom/reload/{pid}"


def peer_of(link: socket.socket) -> tuple[int, int]:
    """Its process id and user id."""
    layout = struct.Struct("iII")
    pid, user, _ = layout.unpack(
        link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, layout.size)
    )
    return pid, user


def is_trusted(link: socket.socket) -> bool:
    """Those who could also send the driver a signal."""
    return peer_of(link)[1] in (0, os.geteuid())


def ask_for_reload(pid: int, variables: Mapping[str, str]) -> dict[str, Any]:
    """The answer of POST /api/reload. Raises KomError if there is none."""
    with socket.socket(socket.AF_UNIX) as link:
        link.settimeout(_PATIENCE)
        try:
            link.connect(address_of(pid))
            if peer_of(link)[0] != pid:
                raise KomError(f"another process holds the reload socket of {pid}; restart KOM")
            link.sendall(json.dumps(dict(variables)).encode() + b"\n")
            with link.makefile("rb") as stream:
                answer: dict[str, Any] = json.loads(stream.readline())
        except ConnectionRefusedError:
            raise KomError(
                f"process {pid} takes no reload: it is not KOM, is still starting,"
                " or is an older version that needs a restart"
            ) from None
        except (OSError, ValueError):
            raise KomError(
                f"process {pid} gave no answer to the reload; only its own user and root get one"
            ) from None
    return answer
