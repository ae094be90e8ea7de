"""`python -m pda` is the command `pda`."""

import sys

from pda.cli import main

sys.exit(main())
