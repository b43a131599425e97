"""Make the virtual environment .venv, install KOM into it, and run the demo or the tests.

    python3 tools/dev.py demo [--seconds N]
    python3 tools/dev.py test [pytest's arguments]
    python3 tools/dev.py install EXTRA...

Needs only Python 3.11 or newer, and no root.
"""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = VENV / "bin" / "python"


def install(extras: "list[str]") -> None:
    """Quick when nothing has changed: a stamp file remembers what was installed."""
    recipe = hashlib.sha256((ROOT / "setup.cfg").read_bytes() + bytes(ROOT)).hexdigest()[:16]
    stamps = [VENV / f".installed-{extra}-{recipe}" for extra in extras]
    if all(stamp.exists() for stamp in stamps):
        return
    print(f"Installing KOM into {VENV} ...", file=sys.stderr, flush=True)
    if not PYTHON.exists() and subprocess.call([sys.executable, "-m", "venv", str(VENV)]):
        shutil.rmtree(VENV, ignore_errors=True)
        sys.exit("Cannot make a virtual environment. On Debian, install the package python3-venv.")
    target = f"{ROOT}[{','.join(extras)}]"
    if subprocess.call([PYTHON, "-m", "pip", "install", "--quiet", "--editable", target]):
        sys.exit("The installation failed; pip says why above.")
    for stamp in stamps:
        stamp.touch()


def main(action: str = "", *arguments: str) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 - this script is what an old Python meets first
        sys.exit("KOM needs Python 3.11 or newer.")
    if action == "demo":
        install(["demo"])
        os.execv(PYTHON, [str(PYTHON), "-m", "kom", "demo", *arguments])
    elif action == "test":
        install(["test"])
        os.chdir(ROOT)
        os.execv(PYTHON, [str(PYTHON), "-m", "pytest", "-n", "auto", *arguments])
    elif action == "install" and arguments:
        install(list(arguments))
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:])
