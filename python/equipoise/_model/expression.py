"""Arrays of expressions. Each holds the ids of nodes on a model's tape, so NumPy itself rearranges them."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np

from .. import _arrays, _labels

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from .._core import Tape

    Ids = NDArray[np.uint32]

Axes = tuple[list[Any] | None, ...]
"""The labels along each axis, where it has them. It is empty if none has."""

UFUNCS: dict[str, Callable[..., Any]] = {}
FUNCTIONS: dict[str, Callable[..., Any]] = {}
"""What stands in for NumPy's ufuncs and functions, by name. `operations` fills both."""
MAX_ENTRIES = 2**27
PARAMETER, VARIABLE, DEVIATION = range(3)

_NO_VALUE = (
    "an expression has no value until the model is solved, so {} can't be followed; "
    "write np.maximum, np.minimum or abs in place of a choice, and NumPy's functions in place of math's"
)


class Relation(NamedTuple):
    """`value` ≤ 0 or `value` = 0, from a comparison of expressions."""

    value: Expression
    is_equation: bool

    def __bool__(self) -> bool:
        raise TypeError(_NO_VALUE.format("`if`, `max`, `min` or a chain of comparisons"))

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(_NO_VALUE.format("a mask that depends on one"))


def _forward(name: str) -> Any:
    return lambda self, other: UFUNCS[name](self, other)


def _backward(name: str) -> Any:
    return lambda self, other: UFUNCS[name](other, self)


def _function(name: str) -> Any:
    return lambda self, *arguments, **options: FUNCTIONS[name](self, *arguments, **options)


def _refused(what: str) -> Any:
    def refuse(*_: Any) -> NoReturn:
        raise TypeError(_NO_VALUE.format(what))

    return refuse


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

    __add__, __radd__ = _forward("add"), _backward("add")
    __sub__, __rsub__ = _forward("subtract"), _backward("subtract")
    __mul__, __rmul__ = _forward("multiply"), _backward("multiply")
    __truediv__, __rtruediv__ = _forward("divide"), _backward("divide")
    __pow__, __rpow__ = _forward("power"), _backward("power")
    __matmul__, __rmatmul__ = _forward("matmul"), _backward("matmul")
    __le__, __ge__, __eq__ = _forward("less_equal"), _forward("greater_equal"), _forward("equal")
    __lt__ = __gt__ = __ne__ = _refused("<, > or != (a constraint takes <=, >= or ==)")
    __bool__, __float__, __int__, __index__ = map(_refused, ["`if`", "float() or math", "int()", "an index"])
    sum, prod, mean, max, min = map(_function, ["sum", "prod", "mean", "max", "min"])
    cumsum, cumprod, dot, clip, trace = map(_function, ["cumsum", "cumprod", "dot", "clip", "trace"])
    ravel, squeeze, swapaxes, repeat, take = map(_function, ["ravel", "squeeze", "swapaxes", "repeat", "take"])
    diagonal, copy = map(_function, ["diagonal", "copy"])

    def __neg__(self) -> Expression:
        return unary("negative", self)

    def __pos__(self) -> Expression:
        return self

    def __abs__(self) -> Expression:
        return unary("absolute", self)

    def reshape(self, *shape: Any, order: Any = "C") -> Expression:
        return Expression(self._tape, self._ids.reshape(*shape, order=order))

    def transpose(self, *order: Any) -> Any:
        return FUNCTIONS["transpose"](self, (order[0] if len(order) == 1 else order) or None)

    def flatten(self) -> Expression:
        return Expression(self._tape, self._ids.flatten())

    def __getattr__(self, name: str) -> Any:
        # On an array of objects, np.exp calls each entry's `exp`, and so on.
        if name not in UFUNCS:
            raise AttributeError(f"an expression has no attribute {name!r}")
        return lambda *others: UFUNCS[name](self, *others)

    def __len__(self) -> int:
        return len(self._ids)

    def __iter__(self) -> Iterator[Expression]:
        return (Expression(self._tape, row, self._axes[1:]) for row in self._ids)

    def _positions(self, key: Any) -> tuple[Any, Axes]:
        """The key with its labels replaced by positions, and the labels that the result keeps."""
        if not self._axes:
            return key, ()
        keys = list(key) if isinstance(key, tuple) and not (self.ndim == 1 and _is_label(key, self._axes[0])) else [key]
        kept: list[Any] = []
        axis, arrays = 0, 0
        for at, part in enumerate(keys):
            if part is Ellipsis:
                count = self.ndim - sum(part is not None and part is not Ellipsis for part in keys)
                kept, axis = kept + list(self._axes[axis : axis + count]), axis + count
            elif part is None or axis >= self.ndim:
                kept.append(None)
            else:
                labels, axis = self._axes[axis], axis + 1
                keys[at] = part = _position(part, labels)
                if isinstance(part, slice):
                    kept.append(labels and labels[part])
                elif np.ndim(part):
                    arrays += np.ndim(part)
                    kept.append(
                        labels and [labels[i] for i in np.arange(len(labels))[part].flat] if arrays == 1 else None
                    )
        is_plain = not arrays or (arrays == 1 and not any(isinstance(part, int | np.integer) for part in keys))
        return tuple(keys), (*kept, *self._axes[axis:]) if is_plain else ()

    def __getitem__(self, key: Any) -> Expression:
        key, axes = self._positions(key)
        return Expression(self._tape, self._ids[key], axes)

    def __setitem__(self, key: Any, value: Any) -> None:
        if not self._ids.flags.writeable:
            raise TypeError("a variable or a parameter can't be assigned to; assign to its copy()")
        self._ids[self._positions(key)[0]] = lift(self._tape, value)._ids

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if dtype is not None and np.dtype(dtype).kind != "O":
            raise TypeError(_NO_VALUE.format("storing it in an array of numbers (start from np.zeros_like(x))"))
        # SciPy leaves S @ x to x only if x converts to a single object.
        is_whole = not self.ndim or sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse")
        entries = np.fromiter([self] if is_whole else self.reshape(-1), object)
        return entries.reshape(() if is_whole else self.shape)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        if method == "outer" and ufunc.__name__ in UFUNCS:
            first, second = (lift(self._tape, operand) for operand in inputs)
            return UFUNCS[ufunc.__name__](first.reshape(first.shape + (1,) * second.ndim), second.reshape(second.shape))
        if name not in UFUNCS:
            raise TypeError(_NO_VALUE.format(f"np.{name}"))
        if "out" in options:
            raise TypeError("an array of numbers can't take an expression in place; write a = a + x for a += x")
        return UFUNCS[name](*inputs, **options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function.__name__ not in FUNCTIONS:
            raise TypeError(_NO_VALUE.format(f"np.{function.__name__}"))
        return FUNCTIONS[function.__name__](*arguments, **options)

    def __reduce__(self) -> NoReturn:
        raise TypeError("an expression can't be stored by itself; store its model, and take it from there by name")

    def __repr__(self) -> str:
        return f"Expression(shape={self.shape})"


def _is_label(key: Any, labels: list[Any] | None) -> bool:
    return labels is not None and not isinstance(key, np.ndarray | list | slice | bool | Expression) and key in labels


def _position(key: Any, labels: list[Any] | None) -> Any:
    """A label wins over a position, since years are labels too."""
    if labels is not None and _is_label(key, labels):
        return labels.index(key)
    if isinstance(key, list):
        return [_position(part, labels) for part in key]
    if isinstance(key, str):
        raise KeyError(f"{key!r} is not a label of this axis")
    return key


def tape_of(values: Any) -> Tape | None:
    """The tape of the first expression in a nest of lists and object arrays."""
    if isinstance(values, Expression):
        return values._tape
    if isinstance(values, np.ndarray) and values.dtype.kind == "O":
        values = values.ravel().tolist()
    return next(filter(None, map(tape_of, values)), None) if isinstance(values, list | tuple) else None


def flat(ids: Ids) -> Ids:
    if ids.size > MAX_ENTRIES:
        raise MemoryError(f"an expression of shape {ids.shape} is beyond the limit of {MAX_ENTRIES} entries")
    return ids.ravel()


def lift(tape: Tape, value: Any, name: str = "an operand") -> Expression:
    """Numbers, lists and object arrays as an expression on this tape."""
    if isinstance(value, Expression):
        if value._tape is not tape:
            raise ValueError(f"{name} belongs to another model")
        return value
    if isinstance(value, Relation):
        raise TypeError(_NO_VALUE.format("arithmetic on a comparison"))
    if tape_of(value) is not None:
        is_array = isinstance(value, np.ndarray)
        parts = [lift(tape, part, name)._ids for part in (value.flat if is_array else value)]
        return Expression(tape, np.reshape(parts, value.shape + parts[0].shape) if is_array else np.stack(parts))
    numbers = _arrays.real_array(value, name)
    return Expression(tape, tape.constants(numbers.ravel()).reshape(numbers.shape), tuple(_labels.axes_of(value)))


def facing(value: Expression, axes: Axes, name: str) -> Expression:
    """`value` with its trailing axes in the order of these labels, where it has the same ones."""
    ids, own = value._ids, list(value._axes)
    for axis in range(-min(len(own), len(axes)), 0):
        given, wanted = own[axis], axes[axis]
        order = given and wanted and _labels.order_of(given, wanted, name)
        if order:
            ids, own[axis] = ids.take(order, axis), wanted
    return Expression(value._tape, ids, tuple(own))


def unary(name: str, value: Expression) -> Expression:
    return Expression(value._tape, value._tape.unary(name, flat(value._ids)).reshape(value.shape), value._axes)


def binary(name: str, first: Any, second: Any) -> Expression:
    tape = first._tape if isinstance(first, Expression) else tape_of([second, first])
    assert tape is not None
    first, second = lift(tape, first), lift(tape, second)
    if first._axes and second._axes:
        second = facing(second, first._axes, "an operand")
    a, b = first._ids, second._ids
    shape = a.shape if a.shape == b.shape or not b.ndim else np.broadcast_shapes(a.shape, b.shape)
    a, b = (flat(ids if ids.shape == shape or ids.size == 1 else np.broadcast_to(ids, shape)) for ids in (a, b))
    axes: list[list[Any] | None] = [None] * len(shape)
    for known in second._axes, first._axes:
        for axis, labels in enumerate(known, -len(known)):
            axes[axis] = labels if labels and len(labels) == shape[axis] else axes[axis]
    return Expression(tape, tape.binary(name, a, b).reshape(shape), tuple(axes))
