"""The command line. Nothing heavy is imported until a command needs it."""

import sys
from collections.abc import Sequence

from pda.cli.arguments import parser
from pda.cli.execution import execute


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    return execute(parser(), sys.argv[1:] if arguments is None else arguments)
