"""The `equipoise` command, for a person and for AMPL, JuMP and Pyomo."""

from __future__ import annotations

import io
import os
import sys

from .. import _path_options
from .._core import VERSION
from . import client, options

USAGE = """usage: equipoise MODEL.nl [key=value ...]     solves, and prints the solution by name
       equipoise STUB -AMPL [key=value ...]   solves STUB.nl, and writes STUB.sol
       equipoise -s STUB [key=value ...]      the same for a person; wantsol=1 also writes STUB.sol
       equipoise -v | -= | --help             the version, the options, this text

It exits with 0 if the model is solved, 1 if not, and 2 on a bad file or option.
With -AMPL it exits with 0 once STUB.sol is written, and also reads its options from
the variables path_options, pathampl_options and equipoise_options."""
_UNSOLVED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
_MOST_SHOWN = 1000
_WRITES_SOLUTION = 1
"""The bit of `wantsol` that asks for a .sol file."""


def _for_a_person(name: str, chosen: dict[str, object]) -> int:
    from .._model import display
    from .._model.solver import solve_once
    from .reading import NlFile

    chosen = {"verbose": True} | chosen
    file = NlFile(name if os.path.isfile(name) or name.endswith(".nl") else f"{name}.nl")
    result = solve_once(file, None, chosen)
    text = display.text(result, result.__getitem__, result._layout, _MOST_SHOWN)
    # The table of progress has ended with the same first line.
    print(text.partition("\n")[2] if chosen["verbose"] and result.iterations else text)
    return 0 if result.success else _UNSOLVED


def _run(words: list[str]) -> int:
    version = f"equipoise {VERSION}"
    for flags, text in [("-v --version", version), ("-=", options.listing()), ("-h -? --help", USAGE)]:
        if set(words) & set(flags.split()):
            print(text)
            return 0
    # ASL takes letters after -AMPL. Its -e only stops the echo of options, and there is none here.
    is_client = any(word.startswith("-AMPL") for word in words)
    rest = [word for word in words if not word.startswith("-AMPL") and word not in ("-s", "-e", "--")]
    if not rest or (rest[0].startswith("-") and "--" not in words):
        raise ValueError(f"the first argument must name a .nl file\n{USAGE}")
    chosen, ignored = options.parse(rest[1:], from_environment=is_client)
    if chosen.pop("version", False):
        print(version)
    if ignored:
        print(_path_options.note(ignored))
    wanted = chosen.pop("wantsol", 0)
    if not (is_client or "-s" in words or (isinstance(wanted, int) and wanted & _WRITES_SOLUTION)):
        return _for_a_person(rest[0], chosen)
    message, is_solved = client.answer(rest[0].removesuffix(".nl"), chosen)
    print(f"{version}: {message}")
    return 0 if is_solved or is_client else _UNSOLVED


def main() -> int:
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        code = _run(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, and Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _UNSOLVED
    except (OSError, ValueError, TypeError, MemoryError) as error:
        reason = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
        print(f"equipoise: {reason}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("equipoise: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return code
