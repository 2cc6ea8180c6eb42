"""Turns whatever users hold into the few forms that the extension takes. Every result is a private copy."""

from __future__ import annotations

import operator
from typing import TYPE_CHECKING, Any

import numpy as np

from ._core import compressed_rows, prepare

prepare()

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Array = NDArray[np.float64]
    Matrix = Array | dict[str, Any]
    """Dense, or the `shape`, `indptr`, `indices` and `data` of compressed rows."""

_FLOAT = np.dtype(np.float64)


def is_sparse(value: Any) -> bool:
    """Recognizes SciPy's matrices without importing SciPy."""
    return hasattr(value, "tocsr")


def real_array(value: Any, name: str) -> Array:
    """A C-ordered float64 copy, of any shape."""
    if type(value) is np.ndarray and value.dtype is _FLOAT:
        return value.copy()
    if is_sparse(value):
        value = value.toarray()
    elif getattr(value, "mask", None) is not None and isinstance(value, np.ndarray) and np.any(value.mask):  # type: ignore[attr-defined]
        raise ValueError(f"{name} must not have masked entries")
    try:
        given = np.asarray(value)
        is_real = given.dtype.kind in "biuf" or (
            given.dtype.kind == "O" and not any(entry is None or isinstance(entry, str | bytes) for entry in given.flat)
        )
        if is_real:
            return np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must be a regular array of real numbers: {error}") from None
    found = type(value).__name__ if given.ndim == 0 else f"entries of type {given.dtype}"
    raise TypeError(f"{name} must consist of real numbers, not {found}")


def vector(value: Any, name: str) -> Array:
    """Also takes a scalar, a single row or a single column."""
    if type(value) is np.ndarray and value.dtype == _FLOAT and value.ndim == 1:
        return value.copy()
    array = real_array(value, name)
    if array.ndim == 1:
        return array
    if array.ndim > 2 or (array.ndim == 2 and min(array.shape) > 1):
        raise ValueError(f"{name} must be a vector, but its shape is {array.shape}")
    return array.reshape(-1)


def unbounded(bound: Any, infinity: float) -> Any:
    """None, alone or as an entry, stands for no bound."""
    if isinstance(bound, np.ndarray) and bound.dtype.kind == "O":
        bound = bound.tolist()
    if isinstance(bound, list | tuple):
        return [unbounded(entry, infinity) for entry in bound]
    return infinity if bound is None else bound


def optional_vector(value: Any, name: str) -> Array | None:
    return None if value is None else vector(value, name)


def table(value: Any, name: str) -> Array:
    """A dense matrix. A vector counts as one row."""
    array = real_array(value, name)
    if array.ndim == 2:
        return array
    if array.ndim > 2:
        raise ValueError(f"{name} must be a matrix, but its shape is {array.shape}")
    return array.reshape(min(array.size, 1), array.size)


def matrix(value: Any, name: str) -> Matrix:
    """A sparse matrix stays sparse."""
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.ndim == 2:
        return value.copy()
    if isinstance(value, dict) and value.keys() == {"shape", "indptr", "indices", "data"}:
        return value
    if not is_sparse(value) or value.ndim != 2:
        return table(value, name)
    if value.dtype.kind not in "biuf":
        raise TypeError(f"{name} must consist of real numbers, not entries of type {value.dtype}")
    if value.format == "coo":
        # Converting first keeps duplicate entries of a small integer type from overflowing in their sum.
        value = type(value)((value.data.astype(np.float64), (value.row, value.col)), shape=value.shape)
    # SciPy doesn't check the indices of compressed matrices, and its conversions would read out of bounds.
    by_columns = value.format == "csc"
    packed = value if by_columns else value.tocsr()
    count = packed.indptr[-1]
    places = packed.indptr.astype(np.uintp), packed.indices[:count].astype(np.uintp)
    rows = compressed_rows(packed.shape, places, np.ascontiguousarray(packed.data[:count], np.float64), by_columns)
    if rows is None:
        raise ValueError(f"{name} is a sparse matrix with invalid indices")
    return rows


def shape(value: Matrix) -> tuple[int, ...]:
    return tuple(value["shape"]) if isinstance(value, dict) else value.shape


def row_indices(value: dict[str, Any]) -> NDArray[np.intp]:
    """The row of each stored entry."""
    return np.repeat(np.arange(value["shape"][0]), np.diff(value["indptr"].astype(np.intp)))


def dense(value: Matrix) -> Array:
    if not isinstance(value, dict):
        return value
    entries = np.zeros(value["shape"])
    np.add.at(entries, (row_indices(value), value["indices"].astype(np.intp)), value["data"])
    return entries


def sequence(value: Any, name: str) -> list[Any]:
    try:
        return list(value)
    except TypeError:
        raise TypeError(f"{name} must be a sequence, not {type(value).__name__}") from None


def number(value: Any, name: str) -> float:
    if isinstance(value, float):
        return float(value)
    array = real_array(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be a single number, but its shape is {array.shape}")
    return float(array.item())


def count(value: Any, name: str) -> int:
    """A positive integer."""
    try:
        whole = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}") from None
    if isinstance(value, bool) or not 0 < whole < 2**31:
        raise ValueError(f"{name} must be a positive integer below 2**31, not {value}")
    return whole
