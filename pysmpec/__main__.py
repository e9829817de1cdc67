"""Runs the command line as ``python -m pysmpec``."""

import sys

from pysmpec.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
