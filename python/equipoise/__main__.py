"""`python -m equipoise` is the `equipoise` command."""

import sys

from ._ampl.command import main

if __name__ == "__main__":
    sys.exit(main())
