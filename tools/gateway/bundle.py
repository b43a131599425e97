"""Build an archive that installs KOM on a gateway with no network and no compiler.

    python3 tools/gateway/bundle.py armv7 [--python 3.11] [--extras tui,dbc]

It needs pip and a package index, and writes to dist/.
"""

import argparse
import hashlib
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
MACHINES = {"armv7": "armv7l", "aarch64": "aarch64", "x86-64": "x86_64"}
WITHOUT_ARMV7_WHEEL = "PyYAML>=6,<7"
"""It works without its C extension."""


def pip(*arguments: object) -> None:
    command = [sys.executable, "-m", "pip", "--quiet", *map(str, arguments)]
    if subprocess.call(command):
        sys.exit("The bundle cannot be built; pip says why above.")


def target_options(machine: str, python: str, glibc: int) -> list[str]:
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, glibc + 1))]
    platforms = [f"--platform={tag}_{MACHINES[machine]}" for tag in tags]
    return ["--only-binary=:all:", f"--python-version={python}", *platforms]


def fetch_without_extensions(requirement: str, options: list[str], folder: Path) -> None:
    """Another machine's wheel, less its compiled files, suits every machine."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)

        def wheel(*arguments: object) -> None:
            command = [sys.executable, "-m", "wheel", *map(str, arguments)]
            subprocess.run(command, check=True, cwd=scratch / "tool", stdout=subprocess.DEVNULL)

        pip("install", "--target", scratch / "tool", "wheel")
        pip("download", "--no-deps", *options, "-d", scratch / "fetched", requirement)
        wheel("unpack", "-d", scratch / "tree", *scratch.glob("fetched/*.whl"))
        for extension in list(scratch.glob("tree/**/*.so")):
            extension.unlink()
        wheel("pack", "-d", scratch, *scratch.glob("tree/*"))
        anywhere = "--python-tag=py3", "--abi-tag=none", "--platform-tag=any"
        wheel("tags", "--remove", *anywhere, *scratch.glob("*.whl"))
        shutil.move(next(scratch.glob("*.whl")), folder)


def build(machine: str, python: str, glibc: int, extras: list[str], output: Path) -> Path:
    with tempfile.TemporaryDirectory() as name:
        source, own, staging = (Path(name) / each for each in ("source", "own", "staging"))
        # From a copy: setuptools would put what an earlier build has left into the wheel.
        shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "dist", "tests"))
        pip("wheel", "--no-deps", "-w", own, source)
        (kom,) = own.glob("kom-*.whl")
        if machine == "armv7":
            fetch_without_extensions(
                WITHOUT_ARMV7_WHEEL, target_options("x86-64", python, glibc), own
            )
        version = kom.name.split("-")[1]
        bundle = staging / f"kom-{version}-{machine}-python{python}"
        wanted = f"{kom}[{','.join(extras)}]" if extras else kom
        options = target_options(machine, python, glibc)
        pip("download", *options, "--find-links", own, "-d", bundle / "wheels", wanted)
        pip("download", *options, "-d", bundle, "pip")
        for each in ("install.sh", "kom.service"):
            shutil.copy(HERE / each, bundle)
        shutil.copytree(ROOT / "docs", bundle / "docs")
        facts = {"VERSION": version, "MACHINE": machine, "PYTHON_VERSION": python}
        (bundle / "release").write_text("".join(f"{key}={text}\n" for key, text in facts.items()))
        sums = [
            f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.relative_to(bundle)}\n"
            for file in sorted(bundle.rglob("*"))
            if file.is_file()
        ]
        (bundle / "SHA256SUMS").write_text("".join(sums))
        return Path(shutil.make_archive(str(output / bundle.name), "gztar", staging, bundle.name))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("machine", choices=MACHINES)
    parser.add_argument("--python", default="3.11", help="the gateway's version (default: 3.11)")
    parser.add_argument("--glibc", default="2.31", help="the gateway's version (default: 2.31)")
    parser.add_argument("--extras", default="tui", help="split by commas (default: tui)")
    parser.add_argument("--output", type=Path, default=ROOT / "dist")
    options = parser.parse_args()
    extras, glibc = list(filter(None, options.extras.split(","))), int(options.glibc.split(".")[1])
    print(build(options.machine, options.python, glibc, extras, options.output.resolve()))


if __name__ == "__main__":
    main()
