"""JAX's primitive operations in NumPy, for a batch of samples.

Every array has one more axis than its operation knows of: the last, for the samples. That axis has length 1 if the
value is the same for all of them, so NumPy's broadcasting does the work of `vmap`.
"""

import functools
import math
import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxrel.numerics.host.indexing import INDEXING, Rule

_FOR_ANY_TYPE: dict[str, Rule] = {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "sign": np.sign,
    "square": np.square,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "min": np.minimum,
    "max": np.maximum,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
    "shift_right_logical": lambda x, places: _shift_right(x, places, "u"),
    "shift_right_arithmetic": lambda x, places: _shift_right(x, places, "i"),
    "copy": lambda x: x,
    "stop_gradient": lambda x: x,
}
_FOR_FLOATS: dict[str, Rule] = {
    "div": np.divide,
    "pow": np.power,
    "sqrt": np.sqrt,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "cbrt": np.cbrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "floor": np.floor,
    "ceil": np.ceil,
    "is_finite": np.isfinite,
    "nextafter": np.nextafter,
    "rem": np.fmod,
}
_FOR_INTEGERS: dict[str, Rule] = {  # XLA rounds towards zero, and defines a division by zero
    "div": lambda x, y: np.where(y == 0, ~np.zeros_like(x), (x - np.fmod(x, y)) // y),
    "rem": lambda x, y: np.where(y == 0, x, np.fmod(x, y)),
}
_TAKE_EMPTY_ARRAYS = {"concatenate", "split", "pad", "reduce_sum", "reduce_and", "reduce_or"}
_REDUCTIONS: dict[str, np.ufunc] = {
    "reduce_sum": np.add,
    "reduce_prod": np.multiply,
    "reduce_min": np.minimum,
    "reduce_max": np.maximum,
    "reduce_and": np.bitwise_and,
    "reduce_or": np.bitwise_or,
}


def rule_for(equation: JaxprEqn) -> Rule | None:
    """The function that gives an equation's result, or its list of results. None if there is none here."""
    name = equation.primitive.name
    types: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if not all(map(is_plain, types)):
        return None
    if len(equation.outvars) == 1 and not types[-1].size and not equation.effects:
        empty = np.zeros((*types[-1].shape, 1), types[-1].dtype)
        return lambda *_: [empty] if equation.primitive.multiple_results else empty
    if name not in _TAKE_EMPTY_ARRAYS and not all(kind.size for kind in types):
        return None
    if name in INDEXING:
        return INDEXING[name](types, **equation.params)
    result = types[len(equation.invars)] if equation.outvars else None
    if name in _FOR_ANY_TYPE or name in _FOR_FLOATS:
        alike = all(kind.dtype == types[0].dtype for kind in types[: len(equation.invars)])
        exact = all(value is None for value in equation.params.values())  # no other accuracy or result type
        rule = _FOR_ANY_TYPE.get(name) or (_FOR_FLOATS if types[0].dtype.kind == "f" else _FOR_INTEGERS).get(
            name
        )
        return rule if alike and exact else None
    if name in _REDUCTIONS:
        assert result is not None
        return functools.partial(_REDUCTIONS[name].reduce, axis=equation.params["axes"], dtype=result.dtype)
    return _SHAPED[name](types[0], result, **equation.params) if name in _SHAPED else None


def is_plain(kind: Any) -> bool:
    """Whether NumPy computes with this type of array as JAX does. It does not with random keys or half floats."""
    dtype = getattr(kind, "dtype", None)
    return isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype in (np.float32, np.float64))


def with_like_batches(parts: Sequence[np.ndarray]) -> list[np.ndarray]:
    count = max(part.shape[-1] for part in parts)
    return [part if part.shape[-1] == count else part.repeat(count, axis=-1) for part in parts]


def _shift_right(x: np.ndarray, places: np.ndarray, kind: str) -> np.ndarray:
    """NumPy chooses between a logical and an arithmetic shift by the kind of integer."""
    shifted = f"{kind}{x.itemsize}"
    return (x.view(shifted) >> places.view(shifted)).view(x.dtype)


# Each of the following makes a rule from the types of the first operand and result, and the equation's parameters.


def _convert(operand: Any, result: Any, **_: Any) -> Rule:
    if operand.dtype.kind != "f" or result.dtype.kind not in "iu":
        return lambda x: x.astype(result.dtype, copy=False)
    limits = np.iinfo(result.dtype)

    def saturate(x: np.ndarray) -> np.ndarray:
        """XLA turns NaN into 0, and a number out of range into the nearest limit."""
        inside = np.where((x > limits.min) & (x < limits.max), x, 0).astype(result.dtype)
        return np.where(x >= limits.max, limits.max, np.where(x <= limits.min, limits.min, inside))

    return saturate


def choose(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    """The case whose number is `which`."""
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = np.where(which if which.dtype == bool else which >= number, case, chosen)
    return chosen


def _integer_pow(operand: Any, result: Any, *, y: int) -> Rule | None:
    def power(x: np.ndarray) -> np.ndarray:
        """By squaring, as XLA does. NumPy's general power is far slower."""
        total, left = None, abs(y)
        while left:
            if left & 1:
                total = x if total is None else total * x
            left >>= 1
            x = x * x if left else x
        return np.ones_like(x) if total is None else total if y > 0 else 1 / total

    return power if y >= 0 or operand.dtype.kind == "f" else None


def _broadcast(operand: Any, result: Any, *, broadcast_dimensions: tuple[int, ...], **_: Any) -> Rule | None:
    if list(broadcast_dimensions) != sorted(broadcast_dimensions):
        return None
    sizes = dict(zip(broadcast_dimensions, operand.shape, strict=True))
    aligned = (*(sizes.get(axis, 1) for axis in range(result.ndim)), -1)
    if operand.size == result.size:
        return lambda x: x.reshape(aligned)
    return lambda x: np.broadcast_to(x.reshape(aligned), (*result.shape, x.shape[-1]))


def _reshape(operand: Any, result: Any, *, dimensions: Any = None, **_: Any) -> Rule:
    order = (*(dimensions or range(operand.ndim)), operand.ndim)
    return lambda x: x.transpose(order).reshape(*result.shape, -1)


def _slice(operand: Any, result: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Rule:
    index = tuple(map(slice, start_indices, limit_indices, strides or [1] * operand.ndim))
    return lambda x: x[index]


def _pad(operand: Any, result: Any, *, padding_config: Any) -> Rule:
    """Pads, and then cuts off what a negative amount asks for."""
    sizes, filled, kept = [], [], []
    for (low, high, gap), size in zip(padding_config, result.shape, strict=True):
        sizes.append(size + max(-low, 0) + max(-high, 0))
        filled.append(slice(max(low, 0), sizes[-1] - max(high, 0), gap + 1))
        kept.append(slice(max(-low, 0), max(-low, 0) + size))

    def pad(x: np.ndarray, filler: np.ndarray) -> np.ndarray:
        padded = np.full((*sizes, max(x.shape[-1], filler.shape[-1])), filler)
        padded[tuple(filled)] = x
        return padded[tuple(kept)]

    return pad


def _iota(operand: Any, result: Any, *, dimension: int, **_: Any) -> Rule:
    counts = np.arange(result.shape[dimension], dtype=result.dtype)
    return lambda: np.broadcast_to(counts.reshape(-1, *[1] * (result.ndim - dimension)), (*result.shape, 1))


def _dot(operand: Any, result: Any, *, dimension_numbers: Any, **_: Any) -> Rule | None:
    (left_summed, right_summed), (left_shared, right_shared) = dimension_numbers

    def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        first = string.ascii_lowercase[: left.ndim - 1]
        paired = dict(zip((*right_summed, *right_shared), (*left_summed, *left_shared), strict=True))
        second = "".join(
            first[paired[axis]] if axis in paired else string.ascii_uppercase[axis]
            for axis in range(right.ndim - 1)
        )
        kept = [first[axis] for axis in left_shared] + [
            c for c in first + second if (c in first) != (c in second)
        ]
        # Only a large product is worth the search for a call of BLAS.
        large = (
            math.prod(left.shape[:-1]) * right.size > 10**6 or math.prod(right.shape[:-1]) * left.size > 10**6
        )
        product = np.einsum(f"{first}...,{second}...->{''.join(kept)}...", left, right, optimize=large)
        return product.astype(result.dtype, copy=False)

    return dot if operand.dtype == result.dtype and operand.dtype.kind == "f" else None


def _cumulative(function: np.ufunc, operand: Any, result: Any, *, axis: int, reverse: bool) -> Rule:
    turned = (lambda x: np.flip(x, axis)) if reverse else (lambda x: x)
    return lambda x: turned(function.accumulate(turned(x), axis, dtype=result.dtype))


def _place_of(extreme: Callable[..., Any], operand: Any, result: Any, *, axes: Any, **_: Any) -> Rule:
    return lambda x: extreme(x, axes[0]).astype(result.dtype, copy=False)


def _sort(operand: Any, result: Any, *, dimension: int, num_keys: int, **_: Any) -> Rule:
    def sort(*operands: np.ndarray) -> list[np.ndarray]:
        arrays = with_like_batches(operands)
        order = np.lexsort(arrays[:num_keys][::-1], dimension)
        return [np.take_along_axis(x, order, dimension) for x in arrays]

    return sort


def _top_k(operand: Any, result: Any, *, k: int, axis: int = -1, **_: Any) -> Rule | None:
    along = axis % operand.ndim

    def top_k(x: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort((-x, ~np.isnan(x)), along).take(np.arange(k), along)  # NaN counts as the greatest
        return [np.take_along_axis(x, order, along), order.astype(np.int32)]

    return top_k if operand.dtype.kind == "f" else None


def _bitcast(operand: Any, result: Any, **_: Any) -> Rule | None:
    return (lambda x: x.view(result.dtype)) if operand.shape == result.shape else None


def _split(operand: Any, result: Any, *, sizes: Any, axis: int) -> Rule:
    ends = np.cumsum(sizes)
    pieces = [(*[slice(None)] * axis, slice(end - size, end)) for end, size in zip(ends, sizes, strict=True)]
    return lambda x: [x[piece] for piece in pieces]


_SHAPED: dict[str, Callable[..., Rule | None]] = {
    "convert_element_type": _convert,
    "optimization_barrier": lambda *_: lambda *operands: list(operands),
    "select_n": lambda *_: choose,
    "integer_pow": _integer_pow,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda operand, result, **_: _reshape(operand, result),
    "transpose": lambda *_, permutation: lambda x: x.transpose(*permutation, len(permutation)),
    "rev": lambda *_, dimensions: lambda x: np.flip(x, dimensions),
    "slice": _slice,
    "pad": _pad,
    "iota": _iota,
    "dot_general": _dot,
    "cumsum": functools.partial(_cumulative, np.add),
    "cummax": functools.partial(_cumulative, np.maximum),
    "argmin": functools.partial(_place_of, np.argmin),
    "argmax": functools.partial(_place_of, np.argmax),
    "sort": _sort,
    "top_k": _top_k,
    "bitcast_convert_type": _bitcast,
    "round": lambda *_, rounding_method: np.rint if rounding_method.name == "TO_NEAREST_EVEN" else None,
    "split": _split,
    "concatenate": lambda *_, dimension: lambda *parts: np.concatenate(with_like_batches(parts), dimension),
    "stack": lambda *_, axis: lambda *parts: np.stack(with_like_batches(parts), axis),
    "unstack": lambda *_, axis: lambda x: list(np.moveaxis(x, axis, 0)),
    "tile": lambda *_, reps: lambda x: np.tile(x, (*reps, 1)),
}
