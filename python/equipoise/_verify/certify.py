"""Judging a point, wherever it came from."""

from __future__ import annotations

from math import inf, nan
from typing import TYPE_CHECKING

from .. import _arrays, _labels
from .._bifunctions import AnyBifunction, facing, labels_of, native_of
from .._results import Record
from .._sets import ConvexSet
from .spectrum import spectrum

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class Certificate(Record):
    """How good a point x is.

    Attributes:
        infeasibility: the distance from x to K.
        residual: the relative error that `tol` applies to.
        error: the largest error in the problem's own units, as in `Result.error`.
        gap: −min over K of f(x, ·), which is zero at a solution. It may be infinite, or NaN where f is undefined.
        error_bound: a proven bound on the distance from x to the solution, or None. It needs an affine operator that
            is strongly monotone on K.
    """

    infeasibility: float
    residual: float
    gap: float
    error_bound: float | None
    # Certificates that were stored before format 4 lack it.
    error: float = nan


def certify(f: AnyBifunction, K: ConvexSet, x: ArrayLike) -> Certificate:
    """Measures how well x solves the problem, without solving it."""
    K = facing(f, K)
    native, region, point = native_of(f), K._native, _arrays.vector(_labels.along(x, "x", labels_of(f, K), "x"), "x")
    if region.project(point) is None:
        return Certificate(infeasibility=inf, residual=inf, error=inf, gap=nan, error_bound=None)
    modulus = None
    if not native.has_callables and native.dim == K.dim:
        found = spectrum(native, region, of_operator=True)
        modulus = found.modulus or None if found else None
    infeasibility, residual, error, gap, error_bound = native.certify(region, point, modulus)
    return Certificate(infeasibility=infeasibility, residual=residual, error=error, gap=gap, error_bound=error_bound)
