"""Functions that act entry by entry."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from ... import _arrays
from ..expression import FUNCTIONS, UFUNCS, Expression, binary, lifted, tape_of, unary
from .registry import stands_for

_UNARY = """negative square sqrt cbrt exp expm1 log log1p sin cos tan arcsin arccos arctan sinh cosh tanh
    arcsinh arccosh arctanh absolute sign expit erf erfc log_ndtr gammaln"""
_BINARY = "add subtract multiply divide power maximum logaddexp arctan2 xlogy"


def _minimum(a: Any, b: Any) -> Expression:
    a, b = lifted(a, b)
    return -binary("maximum", -a, -b)


@stands_for("clip")
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, limit in (a_min, "maximum"), (min, "maximum"), (a_max, "minimum"), (max, "minimum"):
        a = a if bound is None else (UFUNCS[limit] if tape_of([a, bound]) else getattr(np, limit))(a, bound)
    return +a


@stands_for("polyval")
def _polyval(p: Any, x: Any) -> Any:
    total: Any = 0
    for coefficient in lifted(p, x)[0]:
        total = coefficient + total * x
    return total


@stands_for("interp")
def _interp(x: Any, xp: Any, fp: Any) -> Any:
    """A sum of hinges, so that each convex corner is solved exactly."""
    if tape_of(xp):
        raise TypeError("the knots xp of np.interp must be constant")
    knots = _arrays.vector(xp, "xp")
    x, heights = lifted(x, fp)
    if not (knots.size and np.isfinite(knots).all() and (np.diff(knots) > 0).all()):
        raise ValueError("the knots xp of np.interp must be finite and rising; write np.where for a jump")
    if heights.shape != knots.shape:
        raise ValueError(f"fp must have the shape of xp, {knots.shape}, but its shape is {heights.shape}")
    slopes = FUNCTIONS["diff"](heights.values) / np.diff(knots)
    bends = FUNCTIONS["diff"](FUNCTIONS["pad"](slopes, 1))
    return heights.iloc[0] + (binary("maximum", x.iloc[..., None] - knots, 0) * bends).sum(-1)


UFUNCS.update({name: partial(unary, name) for name in _UNARY.split()})
UFUNCS.update({name: partial(binary, name) for name in _BINARY.split()})
UFUNCS.update(
    true_divide=UFUNCS["divide"],
    float_power=UFUNCS["power"],
    fabs=abs,
    minimum=_minimum,
    # These two skip missing data.
    fmax=lambda *both: binary("maximum", *(each if tape_of(each) else np.fmax(each, -np.inf) for each in both)),
    fmin=lambda *both: _minimum(*(each if tape_of(each) else np.fmin(each, np.inf) for each in both)),
    positive=lambda a: +a,
    conjugate=lambda a: +a,
    reciprocal=lambda a: 1 / a,
    exp2=lambda a: 2**a,
    log2=lambda a: unary("log", a) / math.log(2),
    log10=lambda a: unary("log", a) / math.log(10),
    deg2rad=lambda a: a * (math.pi / 180),
    rad2deg=lambda a: a * (180 / math.pi),
    hypot=lambda a, b: unary("sqrt", sum(each**2 for each in lifted(a, b))),  # type: ignore[arg-type]
    ndtr=lambda a: 0.5 * unary("erfc", -math.sqrt(0.5) * a),
    logit=lambda a: unary("log", a) - unary("log1p", -a),
    psi=partial(binary, "polygamma", 0),
)
