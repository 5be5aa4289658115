"""`python -m pdle`."""

import sys

from pdle.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
