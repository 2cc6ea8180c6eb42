"""Judging a point, wherever it came from."""

from __future__ import annotations

from math import inf, nan
from typing import TYPE_CHECKING

import numpy as np

from . import _arrays
from ._bifunctions import AnyBifunction, native_of
from ._geometry import Geometry
from ._results import Record
from ._sets import ConvexSet, region_of
from ._spectrum import spectrum

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class Certificate(Record):
    """How good a point x is.

    Attributes:
        infeasibility: the distance from x to K.
        residual: the relative error that `tol` applies to.
        gap: −min over K of f(x, ·), which is zero at a solution. It may be infinite, or NaN where f is undefined.
        error_bound: a proven bound on the distance from x to the solution, or None. It needs an affine operator that
            is strongly monotone on K.
    """

    infeasibility: float
    residual: float
    gap: float
    error_bound: float | None


def certify(f: AnyBifunction, K: ConvexSet, x: ArrayLike) -> Certificate:
    """Measures how well x solves the problem, without solving it."""
    native, region, point = native_of(f), region_of(K), _arrays.vector(x, "x")
    if region.project(point) is None:
        return Certificate(infeasibility=inf, residual=inf, gap=nan, error_bound=None)
    modulus = None
    if not native.has_callables and native.dim == K.dim:
        found = spectrum(native, Geometry(K, np.random.default_rng(0)).hull(), of_operator=True)
        modulus = found.modulus or None if found else None
    infeasibility, residual, gap, error_bound = native.certify(region, point, modulus)
    return Certificate(infeasibility=infeasibility, residual=residual, gap=gap, error_bound=error_bound)
