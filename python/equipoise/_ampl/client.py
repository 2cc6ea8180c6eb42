"""A call of the command by AMPL, JuMP or Pyomo. NumPy is loaded only to show progress, or to name what has failed."""

from __future__ import annotations

from .._core import NlFile, Outcome
from . import files

_ENDINGS = [
    ("solved", 0),
    ("max_iter", 400),
    ("time_limit", 402),
    ("stopped", 403),
    ("stalled", 510),
    ("diverged", 510),
    ("infeasible", 201),
    ("no_solution", 201),
]
"""By the extension's codes, with PATH's own. Clients take anything below 200 for a success."""
_INFEASIBLE, _UNBOUNDED, _INTERRUPTED, _UNDEFINED = 201, 300, 403, 503
_INFINITY = float("inf")
_MOST_NAMED = 5


def _in_names(text: str, path: str, file: NlFile, found: Outcome | None = None) -> str:
    from .reading import NlFile as NamedFile

    return NamedFile(path, file).reword(text, found.constraint_places if found else None)


def _not_square(path: str, file: NlFile) -> str:
    spare = file.statement.spare_variables
    names = ", ".join(f"x[{i}]" for i in spare[:_MOST_NAMED]) + " and others" * (len(spare) > _MOST_NAMED)
    return _in_names(f"the system is not square: no equation or pair is left for {names}", path, file)


def _code(file: NlFile, found: Outcome) -> int:
    status, code = _ENDINGS[found.code]
    if status == "no_solution" and file.statement.is_program:
        return _UNBOUNDED
    if status != "solved" and file.statement.crossing is not None:
        return _INFEASIBLE
    return _UNDEFINED if status == "stalled" and not found.residual < _INFINITY else code


def answer(stub: str, options: dict[str, object]) -> tuple[str, bool]:
    """Solves stub.nl and writes stub.sol. Returns the message, and whether the model is solved."""
    path, solution = f"{stub}.nl", f"{stub}.sol"
    # Whatever happens next, an old answer must not pass for the new one.
    files.remove(solution)
    file = files.parsed(path)
    note = _not_square(path, file) if file.statement.spare_variables else ""
    if note and file.has_pairs:
        raise ValueError(f"{path}: {note}; Pyomo before 6.11 leaves a pair with a range out of its files")
    try:
        if options.pop("verbose", False):
            from .._options import prepare, print_header

            options = prepare(options | {"verbose": True})
            print_header()
        found, x, duals = file.answer(options)
    except KeyboardInterrupt:
        message = "interrupted; these values are the start"
        files.write_solution(solution, file, message, _INTERRUPTED, file.start)
        return message, False
    except ValueError as error:
        raise ValueError(_in_names(str(error), path, file)) from None
    status = _ENDINGS[found.code][0]
    message = f"{status}: {found.message if status == 'solved' else _in_names(found.message, path, file, found)}"
    message += f"; {note}, so this is one of many points" * bool(note and status == "solved")
    x = [value if abs(value) < _INFINITY else start for value, start in zip(x, file.start, strict=True)]
    files.write_solution(solution, file, message, _code(file, found), x, duals)
    return message, status == "solved"
