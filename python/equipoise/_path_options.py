"""Options as the clients of PATH and of IPOPT give them: as text, under other names, or without a meaning here."""

from __future__ import annotations

# `typing` takes longer to import than the command to solve a small file.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_MAPPED = {
    "convergence_tolerance convtol": "tol",
    "major_iteration_limit majiterlim": "max_iter",
    "time_limit timelim": "time_limit",
    "output outlev": "verbose",
    "max_cpu_time max_wall_time": "time_limit",
    # Pyomo's drivers rename it.
    "solver": "subsolver",
}
_STEP_LIMIT = "cumulative_iteration_limit cumiterlim"
_IGNORED = """chen_lambda crash_iteration_limit crash_method crash_minimum_dimension crash_nbchange_limit crash_perturb
    crash_searchtype debug factorization_library_name factorization_method functimes gradient_searchtype
    gradient_step_limit interrupt_limit lemke_rank_deficiency_iterations lemke_start lemke_start_type license_string
    logfile merit_function minor_iteration_limit nms nms_initial_reference_factor nms_maximum_watchdogs
    nms_memory_size nms_mstep_frequency nms_searchtype objno optfile preprocess proximal_perturbation restart_limit
    return_best_point sideineq sqwarn statusfile version wantsol"""
_OF_IPOPT = """acceptable_tol bound_frac bound_push bound_relax_factor constr_viol_tol halt_on_ampl_error linear_solver
    ma27_pivtol ma57_automatic_scaling ma57_pivtol ma57_pivtolmax mu_init mu_strategy nlp_scaling_method print_level
    warm_start_init_point"""
"""Those that IDAES and its models give to whichever solver initializes them."""
_SETTING = r"""(version)(?![^\s=])(?:\s*=\s*\S+)?|([^\s=]+)(?:\s*=\s*|\s+|$)("[^"]*"|'[^']*'|\S*)"""


def _short(name: str) -> str:
    """PATH reads only the first three letters of each word."""
    return "_".join(word[:3] for word in name.lower().split("_")) if "_" in name else name.lower()


def _is_among(name: str, names: str) -> bool:
    return _short(name) in map(_short, names.split())


def is_on(value: object, name: str) -> bool:
    word = str(value).lower()
    if not (word.isdigit() or word in ("yes", "true", "on", "no", "false", "off")):
        raise ValueError(f"{name} must be yes or no, not {value!r}")
    return word.lstrip("0") not in ("", "no", "false", "off")


def _whole(text: str) -> int:
    if not float(text).is_integer():
        raise ValueError
    return int(float(text))


OPTIONS: dict[str, tuple[Callable[[str], object], str]] = {
    "tol": (float, "the relative residual to reach (1e-8); also convergence_tolerance"),
    "atol": (float, "an absolute error that is accepted in any condition (0)"),
    "max_iter": (_whole, "the most iterations (100000); also major_iteration_limit"),
    "time_limit": (float, "the most seconds (no limit)"),
    "threads": (_whole, "the most cores (all)"),
    "verbose": (lambda text: is_on(text, "verbose"), "yes or no, for the table of progress; also output"),
    "method": (str, "auto, or extragradient or linesearch"),
    "stop": (str, "residual or step, for those two methods"),
    "rho": (float, "their fixed step"),
    "alpha": (float, "of the line search (0.5)"),
    "theta": (float, "of the line search (0.5)"),
    "gamma": (float, "of the line search (1)"),
    "projection": (str, "cut or plain, of the line search"),
    "subsolver": (str, "auto or clarabel"),
}
"""Those that can be given as text, with their meanings."""


def converted(name: str, text: str, convert: Callable[[str], object], meaning: str) -> object:
    try:
        return convert(text)
    except ValueError:
        raise ValueError(f"{name} can't be {text!r}; it is {meaning.partition(';')[0]}") from None


def settings(text: str) -> dict[str, str]:
    """AMPL takes a space in place of =, and the keyword `version` has no value."""
    import re

    return {bare or name: value.strip("\"'") for bare, name, value in re.findall(_SETTING, text)}


def translate(given: dict[str, object]) -> tuple[dict[str, object], list[str]]:
    """Our own options, and the names of those that are ignored. Names that no solver knows stay as they are."""
    options: dict[str, object] = {}
    ignored, only_checks = [], False
    for name, value in given.items():
        own = name if name in OPTIONS else next((own for names, own in _MAPPED.items() if _is_among(name, names)), None)
        if own == "verbose":
            options[own] = is_on(value, name)
        elif own is not None:
            options[own] = converted(name, value, *OPTIONS[own]) if isinstance(value, str) else value
        elif _is_among(name, _STEP_LIMIT) and str(value) in ("0", "0.0"):
            only_checks = True
        elif _is_among(name, f"{_STEP_LIMIT} {_IGNORED} {_OF_IPOPT}") or name.lower().startswith("output_"):
            ignored.append(name)
        else:
            options[name] = value
    return options | ({"max_iter": 0} if only_checks else {}), ignored


def note(ignored: list[str]) -> str:
    return f"equipoise ignores these options of PATH or IPOPT: {', '.join(ignored)}"
