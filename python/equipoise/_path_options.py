"""PATH's options: those that have a meaning here, and those that are ignored."""

from __future__ import annotations

from typing import Any

_MAPPED = {
    "convergence_tolerance convtol": "tol",
    "major_iteration_limit majiterlim": "max_iter",
    "time_limit timelim": "time_limit",
    "output outlev": "verbose",
}
_STEP_LIMIT = "cumulative_iteration_limit cumiterlim"
_IGNORED = """chen_lambda crash_iteration_limit crash_method crash_minimum_dimension crash_nbchange_limit crash_perturb
    crash_searchtype debug factorization_library_name factorization_method functimes gradient_searchtype
    gradient_step_limit interrupt_limit lemke_rank_deficiency_iterations lemke_start lemke_start_type license_string
    logfile merit_function minor_iteration_limit nms nms_initial_reference_factor nms_maximum_watchdogs
    nms_memory_size nms_mstep_frequency nms_searchtype objno optfile preprocess proximal_perturbation restart_limit
    return_best_point sideineq sqwarn statusfile version wantsol"""


def _short(name: str) -> str:
    """PATH reads only the first three letters of each word."""
    return "_".join(word[:3] for word in name.lower().split("_")) if "_" in name else name.lower()


def _is_among(name: str, names: str) -> bool:
    return _short(name) in map(_short, names.split())


def is_on(value: Any, name: str) -> bool:
    word = str(value).lower()
    if not (word.isdigit() or word in ("yes", "true", "on", "no", "false", "off")):
        raise ValueError(f"{name} must be yes or no, not {value!r}")
    return word.lstrip("0") not in ("", "no", "false", "off")


def translate(given: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Our own options, and the names of PATH's that are ignored. Names that PATH doesn't know stay as they are."""
    options, ignored, only_checks = {}, [], False
    for name, value in given.items():
        own = next((own for names, own in _MAPPED.items() if _is_among(name, names)), None)
        if own is not None:
            options[own] = is_on(value, name) if own == "verbose" else value
        elif _is_among(name, _STEP_LIMIT) and str(value) in ("0", "0.0"):
            only_checks = True
        elif _is_among(name, f"{_STEP_LIMIT} {_IGNORED}") or name.lower().startswith("output_"):
            ignored.append(name)
        else:
            options[name] = value
    return options | ({"max_iter": 0} if only_checks else {}), ignored


def note(ignored: list[str]) -> str:
    return f"equipoise ignores these options of PATH: {', '.join(ignored)}"
