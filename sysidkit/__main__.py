"""`python -m sysidkit`."""

import sys

from sysidkit.cli import main

sys.exit(main())
