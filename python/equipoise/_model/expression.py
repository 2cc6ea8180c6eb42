"""Arrays of expressions. Each holds the ids of nodes on a model's tape, so NumPy itself rearranges them."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from .. import _arrays
from . import conversion, indexing, labels, refusals
from .axis import Axes, axes_of, padded
from .placement import Frame

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from .._core import Tape

    Ids = NDArray[np.uint32]

UFUNCS: dict[str, Callable[..., Any]] = {}
FUNCTIONS: dict[str, Callable[..., Any]] = {}
"""What stands in for NumPy's ufuncs and functions, by name. The modules in `operations` fill both."""
METHODS: dict[str, Callable[..., Any]] = {}
"""The same for pandas' methods."""
MAX_ENTRIES = 2**27
PARAMETER, VARIABLE, DEVIATION, PRICE = range(4)


def _forward(name: str) -> Any:
    return lambda self, other: UFUNCS[name](self, other)


def _backward(name: str) -> Any:
    return lambda self, other: UFUNCS[name](other, self)


def _in_place(name: str) -> Any:
    return lambda self, other: self._replaced_by(UFUNCS[name](self, other))


def _function(name: str) -> Any:
    return lambda self, *arguments, **options: _call(f"np.{name}", FUNCTIONS[name], (self, *arguments), options)


def _refused(error: Callable[[], TypeError]) -> Any:
    def refuse(*_: Any) -> NoReturn:
        raise error()

    return refuse


def _call(name: str, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
    """Options that change nothing are dropped, and the others are refused under NumPy's name for the function."""
    if function is None:
        raise refusals.unknown(name)
    if not options:
        return function(*arguments)
    if options.pop("out", None) is not None:
        raise TypeError("an array of numbers can't take an expression in place; write a = a + x for a += x")
    if np.dtype(options.pop("dtype", None)) not in (float, object):
        raise TypeError(f"{name} of an expression takes no dtype but float")
    try:
        return function(*arguments, **options)
    except TypeError as error:
        for key in (key for key in options if f"unexpected keyword argument {key!r}" in str(error)):
            raise TypeError(f"{name} of an expression takes no argument {key}") from None
        raise


def call_function(function: Any, arguments: Any, options: dict[str, Any]) -> Any:
    name = function.__name__
    module = "np.linalg" if function.__module__.startswith("numpy.linalg") else "np"
    # These two have other default axes than their namesakes.
    is_known = not (module == "np.linalg" and name in ("trace", "diagonal"))
    return _call(f"{module}.{name}", FUNCTIONS.get(name) if is_known else None, arguments, options)


class Expression:
    """An array of expressions in a model's variables and parameters. It behaves like a NumPy array."""

    __slots__ = ("_axes", "_ids", "_tape")
    __pandas_priority__ = 5000
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, tape: Tape, ids: Any, axes: Axes = ()) -> None:
        self._tape, self._axes = tape, axes if any(axes) else ()
        self._ids: Ids = np.asarray(ids, np.uint32)

    shape = property(lambda self: self._ids.shape)
    ndim = property(lambda self: self._ids.ndim)
    size = property(lambda self: self._ids.size)
    T = property(_function("transpose"))
    loc = property(lambda self: _Indexer(self, indexing.by_label), doc="Indexes by label.")
    iloc = property(lambda self: _Indexer(self, indexing.by_position), doc="Indexes by position.")
    values = property(lambda self: Expression(self._tape, self._ids), doc="The same entries without labels.")

    __add__, __radd__, __iadd__ = _forward("add"), _backward("add"), _in_place("add")
    __sub__, __rsub__, __isub__ = _forward("subtract"), _backward("subtract"), _in_place("subtract")
    __mul__, __imul__ = _forward("multiply"), _in_place("multiply")
    __truediv__, __rtruediv__, __itruediv__ = _forward("divide"), _backward("divide"), _in_place("divide")
    __pow__, __rpow__, __ipow__ = _forward("power"), _backward("power"), _in_place("power")
    __matmul__, __rmatmul__ = _forward("matmul"), _backward("matmul")
    __le__, __ge__, __eq__ = _forward("less_equal"), _forward("greater_equal"), _forward("equal")
    __lt__, __gt__, __ne__ = _forward("less"), _forward("greater"), _forward("not_equal")
    __bool__ = _refused(lambda: refusals.no_value("`if`"))
    __float__ = _refused(
        lambda: refusals.no_value("float() or math", "write NumPy's functions, such as np.exp, or ep.function")
    )
    __int__ = __index__ = _refused(lambda: refusals.no_value("int() or an index", "write np.interp or np.where"))
    __floordiv__ = __rfloordiv__ = _refused(lambda: refusals.unknown("np.floor_divide"))
    __mod__ = __rmod__ = _refused(lambda: refusals.unknown("np.remainder"))
    __round__ = _refused(lambda: refusals.unknown("round"))
    sum, prod, mean, var, std, max, min = map(_function, ["sum", "prod", "mean", "var", "std", "max", "min"])
    cumsum, cumprod, dot, clip, trace = map(_function, ["cumsum", "cumprod", "dot", "clip", "trace"])
    ravel, squeeze, swapaxes, repeat, take = map(_function, ["ravel", "squeeze", "swapaxes", "repeat", "take"])
    diagonal, copy = map(_function, ["diagonal", "copy"])
    _frame = property(lambda self: Frame(self._axes, self.shape))

    def __rmul__(self, other: Any) -> Any:
        # For the old matrix classes of SciPy and NumPy, * is @.
        if self.ndim and type(other).__name__.endswith("matrix"):
            if not _arrays.is_sparse(other):
                raise TypeError("* of an np.matrix and an expression is ambiguous; write @, or np.asarray(matrix) *")
            return UFUNCS["matmul"](other, self)
        return binary("multiply", other, self)

    def __neg__(self) -> Expression:
        return unary("negative", self)

    def __pos__(self) -> Expression:
        return Expression(self._tape, self._ids.copy(), self._axes)

    def __abs__(self) -> Expression:
        return unary("absolute", self)

    def _replaced_by(self, result: Expression) -> Expression:
        """Changes an array in place as NumPy does, so that its views see it. A variable or a number is only rebound."""
        if not (self._ids.flags.writeable and self.ndim and result.shape == self.shape):
            return result
        self._ids[...] = labels.fitted(result._ids, result._axes, self._frame, "an operand")
        pairs = zip(padded(self._axes, self.ndim), result._axes, strict=False)
        return Expression(self._tape, self._ids, tuple(own or new for own, new in pairs))

    def reshape(self, *shape: Any, order: Any = "C") -> Any:
        return FUNCTIONS["reshape"](self, shape[0] if len(shape) == 1 else shape, order=order)

    def transpose(self, *order: Any) -> Any:
        return FUNCTIONS["transpose"](self, (order[0] if len(order) == 1 else order) or None)

    def flatten(self, order: Any = "C") -> Any:
        return +self.ravel(order)

    def groupby(self, level: Any) -> Any:
        """The groups of tuples that share their labels on a level, or on a list of levels. Reduce them with `sum()`."""
        return METHODS["groupby"](self, level)

    def reindex(self, labels: Any, fill_value: Any = 0) -> Any:
        """With these labels along the axis of their name, or else the first. New ones get `fill_value`."""
        return METHODS["reindex"](self, labels, fill_value)

    def __getattr__(self, name: str) -> Any:
        # On an array of objects, np.exp calls each entry's `exp`, and so on.
        if name == "variable" and conversion.is_in_xarray(sys._getframe(1)):
            raise TypeError("xarray would match an expression by position; write the expression left of the DataArray")
        if name not in UFUNCS:
            raise AttributeError(f"an expression has no attribute {name!r}")
        return lambda *others: UFUNCS[name](self, *others)

    def __len__(self) -> int:
        return len(self._ids)

    def __iter__(self) -> Iterator[Expression]:
        return (Expression(self._tape, row, self._axes[1:]) for row in self._ids)

    def __getitem__(self, key: Any) -> Expression:
        if not self._axes:
            return Expression(self._tape, self._ids[key])
        return _Indexer(self, indexing.by_either)[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        _Indexer(self, indexing.by_either if self._axes else lambda key, _: key)[key] = value

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if dtype is not None and np.dtype(dtype).kind != "O":
            raise refusals.no_value(
                "storing it in an array of numbers",
                "start from np.zeros_like(x), or wrap a function that needs numbers in ep.function",
            )
        return conversion.as_objects(self, sys._getframe(1))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        if name in UFUNCS and not options:
            return UFUNCS[name](*inputs)
        if method == "outer" and ufunc.__name__ in UFUNCS:
            first, second = (lift(self._tape, operand) for operand in inputs)
            name, inputs = ufunc.__name__, (first.iloc[(..., *(None,) * second.ndim)], second)
        shown = refusals.name_of(ufunc) + ("" if method == "__call__" else f".{method}")
        return _call(shown, UFUNCS.get(name), inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return call_function(function, arguments, options)

    def __reduce__(self) -> NoReturn:
        raise TypeError("an expression can't be stored by itself; store its model, and take it from there by name")

    def __repr__(self) -> str:
        return f"Expression(shape={self.shape})"


class _Indexer:
    def __init__(self, of: Expression, read: indexing.Reader) -> None:
        self._of, self._read = of, read

    def __getitem__(self, key: Any) -> Expression:
        return Expression(self._of._tape, *indexing.select(self._of._ids, self._of._axes, key, self._read))

    def __setitem__(self, key: Any, value: Any) -> None:
        if not self._of._ids.flags.writeable:
            raise TypeError("a variable or a parameter can't be assigned to; assign to its copy()")
        ids, own = self._of._ids, self._of._axes
        key, axes = indexing.places(ids.shape, own, key, self._read)
        value = lift(self._of._tape, value, "the assigned value")
        frame = Frame(tuple(each and each.behind_function for each in axes), np.shape(ids[key]))
        ids[key] = labels.fitted(value._ids, value._axes, frame, "the assigned value")


def tape_of(values: Any) -> Tape | None:
    """The tape of the first expression in a nest of lists, object arrays and pandas objects."""
    if isinstance(values, Expression):
        return values._tape
    if isinstance(values, list | tuple):
        return next(filter(None, map(tape_of, values)), None)
    array = values.to_numpy() if hasattr(values, "to_numpy") else values
    return tape_of(array.ravel().tolist()) if isinstance(array, np.ndarray) and array.dtype.kind == "O" else None


def flat(ids: Ids) -> Ids:
    if ids.size > MAX_ENTRIES:
        raise MemoryError(f"an expression of shape {ids.shape} is beyond the limit of {MAX_ENTRIES} entries")
    return ids.ravel()


def lift(tape: Tape, value: Any, name: str = "an operand") -> Expression:
    """Numbers, lists, object arrays and pandas objects as an expression on this tape."""
    if isinstance(value, Expression):
        if value._tape is not tape:
            raise ValueError(f"{name} belongs to another model")
        return value
    if hasattr(value, "_gate"):
        raise refusals.no_value("arithmetic on a comparison", "write np.where(comparison, a, b)")
    is_list = isinstance(value, list | tuple)
    if tape_of(value) is None and not (is_list and value and hasattr(value[0], "to_numpy")):
        numbers = _arrays.real_array(value, name)
        return Expression(tape, tape.constants(numbers.ravel()).reshape(numbers.shape), axes_of(value))
    parts = [lift(tape, part, name) for part in (value if is_list else np.asarray(value).flat)]
    if len({part.shape for part in parts}) > 1:
        raise ValueError(f"the entries of {name} must have the same shape")
    rows, axes = labels.broadcast([(part._ids, part._axes) for part in parts], name)
    outer = (len(parts),) if is_list else value.shape
    inner = tuple(each and each.behind_function for each in padded(axes, parts[0].ndim))
    return Expression(tape, np.reshape(rows, outer + parts[0].shape), padded(axes_of(value), len(outer)) + inner)


def lifted(*values: Any) -> list[Expression]:
    """All on the tape of the first expression among them."""
    tape = tape_of(values)
    if tape is None:
        raise TypeError("a mask, an index or a shape must be constant, and can't be an expression")
    return [lift(tape, value) for value in values]


def unary(name: str, value: Expression) -> Expression:
    return Expression(value._tape, value._tape.unary(name, flat(value._ids)).reshape(value.shape), value._axes)


def binary(name: str, first: Any, second: Any) -> Expression:
    tape = first._tape if isinstance(first, Expression) else tape_of([second, first])
    assert tape is not None
    first, second = lift(tape, first), lift(tape, second)
    a, b, axes = first._ids, second._ids, first._axes
    if second._axes or (axes and b.ndim):
        (a, b), axes = labels.broadcast([(a, axes), (b, second._axes)])
    shape = a.shape if a.shape == b.shape or not b.ndim else np.broadcast_shapes(a.shape, b.shape)
    a, b = (flat(ids if ids.shape == shape or ids.size == 1 else np.broadcast_to(ids, shape)) for ids in (a, b))
    return Expression(tape, tape.binary(name, a, b).reshape(shape), axes)
