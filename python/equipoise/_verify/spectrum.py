"""Proven constants of an affine operator on the directions that K allows."""

from __future__ import annotations

from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import _arrays

if TYPE_CHECKING:
    from .. import _core
    from .._arrays import Array, Matrix

_LARGEST_DENSE = 1500
_LARGEST_EXACT = 60
"""Up to this order, a matrix of integers that is semidefinite up to rounding is decided in exact arithmetic."""
_ROUNDING = 4 * np.finfo(float).eps


class Spectrum(NamedTuple):
    modulus: float | None
    """A proven lower bound on ⟨M d, d⟩ / ‖d‖², if one of zero or more is known."""
    norm: float
    """An upper bound on ⟨M d, e⟩ / (‖d‖ ‖e‖), which is sharp up to the dimension limit."""
    descent: Array | None
    """A direction d with ⟨M d, d⟩ < 0, if one is known."""


def _null_space(rows: Array) -> Array:
    """Orthonormal columns. Rows that are nearly dependent count as dependent, which can only widen the span."""
    _, values, axes = np.linalg.svd(rows / abs(rows).max(axis=1, keepdims=True))
    basis: Array = axes[np.count_nonzero(values > 1e-3 * values[0]) :].T
    return basis


def _is_exactly_semidefinite(symmetric: Array) -> bool:
    rows = [[Fraction(entry) for entry in row] for row in symmetric.tolist()]
    while rows:
        (pivot, *head), *rest = rows
        if pivot < 0 or (pivot == 0 and any(head)):
            return False
        rows = [
            [a - row[0] * b / pivot for a, b in zip(row[1:], head, strict=True)] if pivot else row[1:] for row in rest
        ]
    return True


def _on_subspace(matrix: Array, equations: Array) -> Spectrum:
    n, symmetric = len(matrix), (matrix + matrix.T) / 2
    hull = _null_space(equations) if len(equations) else np.eye(n)
    if not hull.shape[1]:
        return Spectrum(0.0, 0.0, None)
    norm, diagonal = float(np.linalg.norm(hull.T @ matrix @ hull, 2)), abs(np.diag(symmetric))
    # Entries that cancel in the symmetric part, up to their own rounding, are skew.
    magnitudes = abs(matrix) + abs(matrix.T)
    is_integer = bool((matrix == np.round(matrix)).all())
    symmetric[abs(symmetric) <= (0 if is_integer else _ROUNDING) * magnitudes] = 0
    magnitudes[symmetric == 0] = 0
    # On a unit diagonal the sign doesn't depend on the units of single variables.
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    for i in np.flatnonzero(diagonal == 0):
        unit[i] = 1 / (abs(symmetric[i]) @ unit or 1)
    basis = _null_space(equations * unit) if len(equations) else hull
    values, vectors = np.linalg.eigh(basis.T @ (unit[:, None] * symmetric * unit) @ basis)
    rounding = n * _ROUNDING * float((unit * (magnitudes @ unit)).max())
    if values[0] < -rounding:
        return Spectrum(None, norm, unit * (basis @ vectors[:, 0]))
    is_doubtful = values[0] <= rounding and is_integer and n <= _LARGEST_EXACT and not len(equations)
    if is_doubtful and not _is_exactly_semidefinite(symmetric):
        return Spectrum(None, norm, unit * vectors[:, 0])
    plain = np.linalg.eigvalsh(hull.T @ symmetric @ hull)[0] - n * _ROUNDING * magnitudes.sum(axis=1).max()
    return Spectrum(float(max(0, plain, (values[0] - rounding) / unit.max() ** 2)), norm, None)


def _on_hull(matrix: Array, equations: Array) -> Spectrum:
    """Fixed variables are taken out exactly, so that their entries can't drown the others."""
    is_fixing = np.count_nonzero(equations, axis=1) == 1
    is_free = ~equations[is_fixing].any(axis=0)
    if not is_free.any():
        return Spectrum(0.0, 0.0, None)
    others = equations[~is_fixing][:, is_free]
    found = _on_subspace(matrix[np.ix_(is_free, is_free)], others[others.any(axis=1)])
    if found.descent is None:
        return found
    descent = np.zeros(len(matrix))
    descent[is_free] = found.descent
    return found._replace(descent=descent)


def _on_all_of_space(native: _core.Bifunction, matrix: Matrix, of_operator: bool) -> Spectrum:
    """For dimensions too large for a hull: bounds from sums of magnitudes and from sparse factorizations."""
    if isinstance(matrix, np.ndarray):
        row_sums, column_sums = abs(matrix).sum(axis=1), abs(matrix).sum(axis=0)
    else:
        row_sums = np.bincount(_arrays.row_indices(matrix), abs(matrix["data"]), minlength=1)
        column_sums = np.bincount(matrix["indices"].astype(np.intp), abs(matrix["data"]), minlength=1)
    norm = float(np.sqrt(row_sums.max() * column_sums.max()))
    if not native.is_semidefinite(of_operator, 0.0):
        return Spectrum(None, norm, None)
    low, high = -11.0, 0.0
    for _ in range(5):
        middle = (low + high) / 2
        low, high = (middle, high) if native.is_semidefinite(of_operator, norm * 10**middle) else (low, middle)
    return Spectrum(0.0 if low == -11 else 0.9 * norm * 10**low, norm, None)


def spectrum(native: _core.Bifunction, region: _core.Region, of_operator: bool) -> Spectrum | None:
    """Of P + Q if `of_operator`, and else of P − Q. None if the operator is not affine."""
    matrix = native.matrix(of_operator)
    if matrix is None:
        return None
    if region.dim > _LARGEST_DENSE:
        return _on_all_of_space(native, matrix, of_operator)
    return _on_hull(_arrays.dense(matrix), _arrays.dense(region.stated_equations()))
