"""What can't be followed, and what to write in its place."""

from __future__ import annotations

import sys
from typing import Any

CHOICE = "write np.where, np.maximum, np.minimum or abs in place of a choice"
_WRAP = "wrap a function that works entry by entry in ep.function"
_WHOLE = "equipoise has no whole numbers, so use a continuous function"
_ADVICE = {
    "floor ceil rint round around trunc fix floor_divide remainder fmod mod divmod modf": _WHOLE,
    "sort argsort argmax argmin median percentile quantile partition unique searchsorted nonzero": (
        "an order depends on the solution; write np.max or np.min, or state the ranks by constraints"
    ),
    "solve inv lstsq pinv": "declare the solution as a variable, and complement it with its equations",
    "heaviside piecewise choose copysign": CHOICE,
    "isnan isfinite isinf isclose allclose array_equal any all": "test the numbers in the result instead",
    "gamma factorial beta betaln binom loggamma": f"write it with scipy.special.gammaln, or {_WRAP}",
    "logsumexp softmax log_softmax": "write ep.logsumexp or ep.softmax",
    "cdf sf logcdf pdf logpdf": f"for the normal distribution, write scipy.special.ndtr or log_ndtr; else {_WRAP}",
    "ndtri erfinv erfcinv ppf lambertw": f"complement a new variable with the inverse, or {_WRAP}",
    "at bincount": "multiply by a constant sparse matrix instead",
}
_BY_NAME = {name: advice for names, advice in _ADVICE.items() for name in names.split()}


def no_value(what: str, advice: str = CHOICE) -> TypeError:
    return TypeError(f"an expression has no value until the model is solved, so {what} can't be followed; {advice}")


def unknown(name: str) -> TypeError:
    """For a function by its full name."""
    advice = _BY_NAME.get(name.rpartition(".")[2], f"build it from the functions that are, or {_WRAP}")
    return TypeError(f"{name} of an expression can't be followed; {advice}")


def name_of(ufunc: Any) -> str:
    """A ufunc doesn't know its module."""
    name: str = ufunc.__name__
    modules = ("numpy", "np"), ("scipy.special", "scipy.special")
    owners = (shown for module, shown in modules if getattr(sys.modules.get(module), name, None) is ufunc)
    return next((f"{owner}.{name}" for owner in owners), name)
