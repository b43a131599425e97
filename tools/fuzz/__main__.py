"""Fuzz with atheris, which `python3 tools/dev.py install fuzz` brings.

    python -m tools.fuzz [TARGET...] [--seconds 60]

An input that finds a fault is saved in tests/fuzz/inputs, where the tests replay it. The corpus
grows in build/fuzz.
"""

import argparse
import logging
import subprocess
import sys
from pathlib import Path

import atheris

ROOT = Path(__file__).resolve().parents[2]

with atheris.instrument_imports(include=["kom", "lines"], enable_loader_override=False):
    from tools.fuzz.seeds import SEEDS
    from tools.fuzz.targets import TARGETS


def fuzz(name: str, seconds: int) -> None:
    """It ends the process."""
    corpus, finds = ROOT / "build/fuzz" / name, ROOT / "tests/fuzz/inputs"
    for folder in (corpus, finds):
        folder.mkdir(parents=True, exist_ok=True)
    logging.disable()
    with atheris.instrument_imports(include=["kom", "lines"], enable_loader_override=False):
        for number, seed in enumerate(SEEDS[name]):
            (corpus / f"seed{number}").write_bytes(seed)
            TARGETS[name](seed)  # which imports the protocols that it needs
    options = [f"-max_total_time={seconds}", "-timeout=10", "-max_len=4096", "-verbosity=0"]
    options += ["-print_final_stats=1", f"-artifact_prefix={finds}/{name}-"]
    atheris.Setup([sys.argv[0], *options, str(corpus)], TARGETS[name])
    atheris.Fuzz()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument("--seconds", type=int, default=60, help="for each target")
    options = parser.parse_args()
    if unknown := set(options.targets) - TARGETS.keys():
        parser.error(f"there is no target {unknown.pop()}")
    if len(options.targets) == 1:
        fuzz(options.targets[0], options.seconds)
    command = [sys.executable, "-m", "tools.fuzz", f"--seconds={options.seconds}"]
    failed = [name for name in options.targets or TARGETS if subprocess.call([*command, name])]
    sys.exit(f"Faults found in: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
