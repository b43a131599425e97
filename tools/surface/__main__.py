"""Compare this tree with the snapshot, or record the snapshot from a release's checkout."""

import argparse
import os
import sys
from pathlib import Path

from tools.surface import snapshot


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.surface", description=__doc__)
    parser.add_argument("--record", type=Path, metavar="CHECKOUT")
    checkout = parser.parse_args().record
    if checkout is None:
        losses = [loss for part in snapshot.PARTS for loss in snapshot.losses(part)]
        print("\n".join(losses) or "nothing is lost")
        return bool(losses)
    if not (checkout / "kom" / "__init__.py").is_file():
        parser.error(f"{checkout} is not a checkout of KOM")
    # Nothing of KOM is imported yet, so this process and its children get the release's.
    os.chdir(checkout)
    sys.path.insert(0, str(Path.cwd()))
    for part in snapshot.PARTS:
        snapshot.record(part)
    return 0


sys.exit(main())
