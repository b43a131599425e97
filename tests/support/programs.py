"""Finding the outside programs that interop tests need."""

import os
import shutil

import pytest


def require(program, package):
    """Return the program's path. Without it, skip; or fail, where CI has installed everything."""
    path = shutil.which(program, path=os.environ.get("PATH", "") + os.pathsep + "/usr/sbin")
    if path is None:
        missing(f"needs {program}: install the package {package}")
    return path


def missing(reason):
    if os.environ.get("KOM_REQUIRE_PROGRAMS"):
        pytest.fail(reason)
    pytest.skip(reason)
