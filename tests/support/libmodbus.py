"""Building and running the libmodbus server, for tests and benchmarks."""

import os
import subprocess
import time
import tty
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

HEADER = Path("/usr/include/modbus/modbus.h")


def build(folder: Path) -> Path:
    program, source = folder / "libmodbus_server", Path(__file__).with_name("libmodbus_server.c")
    subprocess.run(["gcc", "-O2", "-o", program, source, "-lmodbus"], check=True)
    return program


@contextmanager
def serving(program: Path, *arguments: object, fds: Sequence[int] = ()) -> Iterator[Path]:
    """Yields the server's log."""
    log = program.with_suffix(".log")
    command = [str(program), *map(str, arguments)]
    with log.open("w") as output, subprocess.Popen(command, stdout=output, pass_fds=fds) as server:
        try:
            while "ready" not in log.read_text():
                if server.poll() is not None:
                    raise RuntimeError(f"{command} ended with status {server.returncode}")
                time.sleep(0.005)
            yield log
        finally:
            server.kill()


@contextmanager
def serving_on_pty(program: Path, *arguments: object) -> Iterator[tuple[str, Path]]:
    """Yields the name of the serial port, and the server's log."""
    master, slave = os.openpty()
    try:
        tty.setraw(slave)
        with serving(program, "rtu", master, *arguments, fds=[master]) as log:
            yield os.ttyname(slave), log
    finally:
        os.close(master)
        os.close(slave)


def writes(log: Path) -> list[tuple[int, ...]]:
    """Function, address, and value or count."""
    return [tuple(map(int, row.split())) for row in log.read_text().splitlines()[1:]]
