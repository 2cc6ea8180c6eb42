"""Exact constants of an affine operator on the affine hull of K."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from . import _arrays

if TYPE_CHECKING:
    from . import _core
    from ._arrays import Array, Matrix


class Spectrum(NamedTuple):
    modulus: float | None
    """A proven lower bound on ⟨M d, d⟩ / ‖d‖², if one of zero or more is known."""
    norm: float
    """An upper bound on ⟨M d, e⟩ / (‖d‖ ‖e‖), which is sharp up to the dimension limit."""
    descent: Array | None
    """A direction d with ⟨M d, d⟩ < 0, if one is known."""


def on_hull(matrix: Matrix, hull: Array) -> Spectrum:
    if not hull.shape[1]:
        return Spectrum(0.0, 0.0, None)
    is_full = hull.shape[0] == hull.shape[1]
    dense = matrix if isinstance(matrix, np.ndarray) else _densified(matrix)
    reduced = dense if is_full else hull.T @ dense @ hull
    symmetric, norm = (reduced + reduced.T) / 2, float(np.linalg.norm(reduced, 2))
    # On a unit diagonal the sign doesn't depend on the units of single variables.
    rounding = 4 * len(dense) * np.finfo(float).eps * (norm if is_full else float(np.linalg.norm(dense)))
    entries = np.maximum(abs(reduced), abs(reduced.T)).max(axis=1)
    unit = (
        1 / np.sqrt(np.maximum(abs(np.diag(symmetric)), 1e-3 * entries) + 1e-300) if is_full else np.ones(len(reduced))
    )
    scaled = unit[:, None] * symmetric * unit
    values, vectors = np.linalg.eigh(scaled)
    scaled_rounding = 4 * len(dense) * np.finfo(float).eps * np.linalg.norm(unit[:, None] * reduced * unit, 2)
    if values[0] < -(scaled_rounding if is_full else rounding):
        return Spectrum(None, norm, hull @ (unit * vectors[:, 0]))
    return Spectrum(max(0.0, float(np.linalg.eigvalsh(symmetric)[0]) - rounding), norm, None)


def _densified(matrix: Matrix) -> Array:
    return _arrays.times(matrix, np.eye(_arrays.shape(matrix)[1]))


def on_all_of_space(native: _core.Bifunction, matrix: Matrix, of_operator: bool) -> Spectrum:
    """For dimensions too large for a hull: bounds from sums of magnitudes and from sparse factorizations."""
    if isinstance(matrix, np.ndarray):
        row_sums, column_sums = abs(matrix).sum(axis=1), abs(matrix).sum(axis=0)
    else:
        row_sums = _arrays.times({**matrix, "data": abs(matrix["data"])}, np.ones(matrix["shape"][1]))
        column_sums = np.bincount(matrix["indices"].astype(np.intp), abs(matrix["data"]), minlength=1)
    norm = float(np.sqrt(row_sums.max() * column_sums.max()))
    if not native.is_semidefinite(of_operator, 0.0):
        return Spectrum(None, norm, None)
    low, high = -11.0, 0.0
    for _ in range(5):
        middle = (low + high) / 2
        low, high = (middle, high) if native.is_semidefinite(of_operator, norm * 10**middle) else (low, middle)
    return Spectrum(0.0 if low == -11 else 0.9 * norm * 10**low, norm, None)


def spectrum(native: _core.Bifunction, hull: Array | None, of_operator: bool) -> Spectrum | None:
    """Of P + Q if `of_operator`, and else of P − Q. None if the operator is not affine."""
    matrix = native.matrix(of_operator)
    if matrix is None:
        return None
    return on_all_of_space(native, matrix, of_operator) if hull is None else on_hull(matrix, hull)
