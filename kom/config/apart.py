"""Loading a site in a process of its own, which hands back only the result.

Reading and validating take several times the memory of the finished site, and Python would never
give it back. Apart, a reload also takes no time from the lines.
"""

import gc
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO

from kom.config.packing import pack, unpack
from kom.config.problems import ConfigError, Place, refusal
from kom.config.site import Site


def load_here(path: Path, environ: Mapping[str, str] | None = None) -> Site:
    from kom.config.loader import load_site

    return load_site(path, environ)


def load_in_fork(path: Path, meanwhile: Callable[[], object]) -> Site:
    """For a process that has no threads yet. Raises ConfigError."""
    reading, writing = os.pipe()
    if (child := os.fork()) == 0:
        try:
            os.close(reading)
            _hand_over(path, os.fdopen(writing, "wb"))
        finally:
            os._exit(0)
    os.close(writing)
    try:
        with os.fdopen(reading, "rb") as pipe:
            meanwhile()
            return _taken_over(path, pipe)
    finally:
        with suppress(ProcessLookupError, ChildProcessError):  # where SIGCHLD is ignored
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)


def load_in_new_process(path: Path, environ: Mapping[str, str] | None = None) -> Site:
    """It blocks. Raises ConfigError."""
    command = [sys.executable, "-P", "-m", __name__, str(path)]
    own = {**(os.environ if environ is None else environ), "PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        # In a session of its own, so that Ctrl-C reaches only the driver.
        child = subprocess.Popen(command, env=own, stdout=subprocess.PIPE, start_new_session=True)
    except OSError:
        return load_here(path, environ)
    with child:
        assert child.stdout is not None
        return _taken_over(path, child.stdout, environ)


def _hand_over(path: Path, pipe: IO[bytes]) -> None:
    """Sends a Site or a ConfigError; None for what cannot travel, a protocol's own crash too."""
    gc.disable()  # a third of the time, for nothing: all of it lives until the end
    answer = pack(None)
    with suppress(Exception):
        try:
            answer = pack(load_here(path))
        except ConfigError as error:
            answer = pack(error)
        except MemoryError:
            answer = b""
    with suppress(BrokenPipeError), pipe:
        pipe.write(answer)


def _taken_over(path: Path, pipe: IO[bytes], environ: Mapping[str, str] | None = None) -> Site:
    try:
        answer: Site | ConfigError | None = unpack(pipe)
    except (EOFError, pickle.UnpicklingError):
        message = "the process that reads the configuration has died; is there enough memory?"
        raise refusal(Place(str(path), 1), message) from None
    if isinstance(answer, ConfigError):
        raise answer
    return answer or load_here(path, environ)


if __name__ == "__main__":
    os.nice(10)
    result = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a protocol that prints must not garble the result
    _hand_over(Path(sys.argv[1]), result)
