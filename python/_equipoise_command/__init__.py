"""Starts the `equipoise` command without the package's own `__init__`, which loads NumPy and the whole library.

A client starts the command once for each solve, and most of those take less time than that import.
"""

import os
import sys


def main() -> int:
    package = type(sys)("equipoise")
    package.__path__ = [os.path.join(os.path.dirname(os.path.dirname(__file__)), "equipoise")]
    sys.modules.setdefault("equipoise", package)
    from equipoise._ampl.command import main as command

    return command()
