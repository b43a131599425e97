"""`python -m kom` is the `kom` command."""

import sys

from kom.cli.main import main

sys.exit(main())
