"""Go just past each limit in docs/limits.md, with the real `kom` under a memory cap.

    python -m tools.limits [WORD]

WORD picks the limits whose names hold it. Everything runs on loopback and ends by itself.
"""

import resource
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from tools.bench.harness import ROOT
from tools.limits.rig import MEMORY_CAP, TRIALS, Rig


def documented() -> list[str]:
    """The first cells of the tables that are headed Limit."""
    names, is_listed = [], False
    for row in (ROOT / "docs/limits.md").read_text().splitlines():
        if is_listed and row.startswith("| "):
            names.append(row.split(" | ")[0][2:])
        is_listed = row.startswith("| Limit |") or (is_listed and row.startswith("|"))
    return names


def load_trials() -> None:
    for name in ("files", "serving", "messages"):
        import_module(f"tools.limits.{name}")


def main(word: str = "") -> None:
    load_trials()
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (4096, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    )
    print(f"Each process may have {MEMORY_CAP >> 20} MiB of data.")
    failures = 0
    for name in (each for each in documented() if word in each):
        with tempfile.TemporaryDirectory() as folder, Rig(Path(folder)) as rig:
            try:
                TRIALS[name](rig)
                rig.check_survival()
            except (AssertionError, OSError) as error:
                failures += 1
                print(f"FAILED {name}: {error!r}", flush=True)
            else:
                print(f"{rig.took:5.1f} s {name}: {rig.answer[-110:]}", flush=True)
    sys.exit(f"{failures} failed" if failures else 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
