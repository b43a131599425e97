"""KOM: a SCADA communication driver. This package is the core, which knows no protocol."""

import os
import sys

__version__ = "0.1.0"

if sys.maxsize < 2**32:
    # The armv7 build of yarl, which aiohttp loads, makes the whole process read tiny floats as 0.
    os.environ.setdefault("YARL_NO_EXTENSIONS", "1")
