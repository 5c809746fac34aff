"""JAX's primitives in NumPy.

A rule takes the types of an equation and its parameters, and gives the function that does it. No
function writes to an input. A rule names each parameter, so a new one is refused, not passed over.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

type Axes = Sequence[int]
type Rule = Callable[..., Callable]


class Unsupported(Exception):
    """The program holds something that only XLA can do."""


class Type(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


class Types(NamedTuple):
    inputs: tuple[Type, ...]
    outputs: tuple[Type, ...]

    @property
    def given(self) -> Type:
        return self.inputs[0]

    @property
    def result(self) -> Type:
        return self.outputs[0]


RULES: dict[str, Rule] = {}


def rule(function: Rule) -> Rule:
    RULES[function.__name__.lstrip("_")] = function
    return function


def _plain(function: Callable, kinds: str, types: Types) -> Callable:
    if any(each.dtype.kind not in kinds for each in types.inputs):
        raise Unsupported(f"{function} of {types.inputs}")
    return function


def _special(name: str, types: Types) -> Callable:
    import scipy.special

    def lgamma(x: np.ndarray) -> np.ndarray:
        return scipy.special.gammaln(np.where(x == -np.inf, np.inf, x))

    return _plain(lgamma if name == "lgamma" else getattr(scipy.special, name), "f", types)


def _in_total_order(x: np.ndarray) -> np.ndarray:
    """Whole numbers in the order of the floats, with -0 below 0 and NaN beyond infinity."""
    bits = x.view(np.int64)
    return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)


# Python's operators take a tenth of a ufunc's time on scalars.
_ELEMENTWISE: dict[str, dict[str, Callable]] = {
    "iufc": {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")}
    | {"add_any": operator.add, "square": np.square},
    "biufc": {"eq": operator.eq, "ne": operator.ne},
    "biuf": {name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")}
    | {"max": np.maximum, "min": np.minimum}
    | {"clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high)},
    "biu": {"and": operator.and_, "or": operator.or_, "xor": operator.xor, "not": operator.invert},
    "if": {"sign": np.sign, "pow": np.power},
    "fc": {name: getattr(np, name) for name in ("exp", "log", "sqrt", "real", "imag", "conj")},
    "f": {name: getattr(np, name) for name in ("log1p", "expm1", "exp2", "floor", "ceil", "cbrt")}
    | {name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "atan")}
    | {"atan2": np.arctan2, "is_finite": np.isfinite, "nextafter": np.nextafter}
    | {"logistic": lambda x: 1 / (1 + np.exp(-x)), "rsqrt": lambda x: 1 / np.sqrt(x)}
    | {"sinpi": lambda x: np.sin(np.pi * (x - np.rint(x))) * (1 - 2 * (np.rint(x) % 2))}
    | {"polynomial": lambda x, *of: functools.reduce(lambda a, c: a * x + c, of[::-1], 0.0)}
    | {"lt_to": lambda x, y: _in_total_order(x) < _in_total_order(y)}
    | {"le_to": lambda x, y: _in_total_order(x) <= _in_total_order(y)}
    | {"one_minus_square": lambda x: (1 + x) * (1 - x)}
    | {"complex": np.vectorize(complex, [complex])},
}
for _kinds, _functions in _ELEMENTWISE.items():
    RULES |= {name: functools.partial(_plain, each, _kinds) for name, each in _functions.items()}
RULES |= {name: functools.partial(_special, name) for name in ("lgamma", "erf", "erfc")}


@rule
def _div(types: Types) -> Callable:
    if types.result.dtype.kind in "fc":
        return operator.truediv
    # Whole numbers round towards zero, and x / 0 has all its bits set.
    return lambda x, y: np.where(y == 0, ~(x * 0), (x - np.fmod(x, y)) // y)


@rule
def _rem(types: Types) -> Callable:
    if types.result.dtype.kind == "f":
        return np.fmod
    return lambda x, y: np.where(y == 0, x, np.fmod(x, y))


@rule
def _integer_pow(types: Types, y: int) -> Callable:
    return lambda x: x**y


@rule
def _round(types: Types, rounding_method: str) -> Callable:
    if rounding_method == "TO_NEAREST_EVEN":
        return np.rint
    return lambda x: np.trunc(x) + np.trunc(2 * np.modf(x)[0])


@rule
def _shift_right_arithmetic(types: Types) -> Callable:
    return _plain(np.right_shift, "i", types)


@rule
def _convert_element_type(types: Types, new_dtype: np.dtype) -> Callable:
    kinds = types.given.dtype.kind + new_dtype.kind
    if kinds[0] == "c":
        return _plain(np.real if kinds[1] == "f" else np.asarray, "c" * (kinds[1] in "fc"), types)
    if kinds not in ("fi", "fu"):
        return lambda x: x.astype(new_dtype)
    low, high = (new_dtype.type(end) for end in (np.iinfo(new_dtype).min, np.iinfo(new_dtype).max))

    def saturated(x: np.ndarray) -> np.ndarray:
        return np.where(x >= high, high, np.where(x == x, np.maximum(x, low), 0).astype(new_dtype))

    return saturated


@rule
def _bitcast_convert_type(types: Types, new_dtype: np.dtype) -> Callable:
    if new_dtype.itemsize != types.given.dtype.itemsize:
        raise Unsupported("a bitcast to another width")
    return lambda x: x.view(new_dtype)


@rule
def _select_n(types: Types) -> Callable:
    if types.given.shape == ():
        return lambda which, *cases: cases[int(which)]

    def mostly_alike(which: np.ndarray, no: np.ndarray, yes: np.ndarray) -> np.ndarray:
        count = np.count_nonzero(which)  # In a twentieth of the time of choosing.
        return no if not count else yes if count == which.size else np.where(which, yes, no)

    if len(types.inputs) == 3 and math.prod(types.given.shape) > 1000:
        return mostly_alike
    if len(types.inputs) == 3:
        return lambda which, no, yes: np.where(which, yes, no)
    return lambda which, *cases: np.select([which == at for at in range(len(cases))], cases)


@rule
def _broadcast_in_dim(types: Types, shape: Axes, broadcast_dimensions: Axes) -> Callable:
    if list(broadcast_dimensions) != sorted(broadcast_dimensions):
        raise Unsupported("a broadcast that transposes")
    sizes = dict(zip(broadcast_dimensions, types.given.shape, strict=True))
    aligned, dtype = tuple(sizes.get(axis, 1) for axis in range(len(shape))), types.result.dtype
    if aligned == tuple(shape):
        return _reshape(types)

    def spread(x: np.ndarray) -> np.ndarray:
        found = np.empty(shape, dtype)  # Several times quicker than np.broadcast_to.
        found[...] = x.reshape(aligned) if sizes else x
        return found

    return spread


@rule
def _reshape(types: Types, new_sizes: Axes = ()) -> Callable:
    if types.result.shape == ():  # As a scalar, on which arithmetic is quickest.
        return operator.itemgetter((0,) * len(types.given.shape))
    return operator.methodcaller("reshape", types.result.shape)


@rule
def _squeeze(types: Types, dimensions: Axes) -> Callable:
    return _reshape(types)


@rule
def _transpose(types: Types, permutation: Axes) -> Callable:
    return operator.methodcaller("transpose", permutation)


@rule
def _rev(types: Types, dimensions: Axes) -> Callable:
    return lambda x: np.flip(x, tuple(dimensions))


@rule
def _tile(types: Types, reps: Axes) -> Callable:
    return lambda x: np.tile(x, reps)


@rule
def _iota(types: Types, dtype: np.dtype, shape: Axes, dimension: int) -> Callable:
    return lambda: np.indices(shape, dtype)[dimension]


@rule
def _slice(types: Types, start_indices: Axes, limit_indices: Axes, strides: Axes = ()) -> Callable:
    steps = strides or [1] * len(start_indices)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps)))


@rule
def _concatenate(types: Types, dimension: int) -> Callable:
    return lambda *parts: np.concatenate(parts, dimension)


@rule
def _stack(types: Types, axis: int) -> Callable:
    return (lambda *parts: np.stack(parts, axis)) if axis else lambda *parts: np.array(parts)


@rule
def _unstack(types: Types, axis: int) -> Callable:
    return (lambda x: tuple(np.moveaxis(x, axis, 0))) if axis else tuple


@rule
def _split(types: Types, sizes: Axes, axis: int) -> Callable:
    ends = np.cumsum(sizes).tolist()
    parts = [(slice(None),) * axis + (slice(*each),) for each in zip([0, *ends], ends)]  # noqa: B905
    return lambda x: [x[part] for part in parts]


@rule
def _pad(types: Types, padding_config: Sequence[Axes]) -> Callable:
    wide, inside, kept = [], [], []
    for size, (low, high, between) in zip(types.given.shape, padding_config, strict=True):
        start, end = max(low, 0), max(low, 0) + size + max(size - 1, 0) * between
        wide.append(end + max(high, 0))
        inside.append(slice(start, end, between + 1))
        kept.append(slice(start - low, end + high))
    into, out, dtype = tuple(inside), tuple(kept), types.result.dtype

    def padded(x: np.ndarray, value: np.ndarray) -> np.ndarray:
        found = np.empty(wide, dtype)
        found[...] = value
        found[into] = x
        return found[out]

    return padded


def _reduction(ufunc: np.ufunc, types: Types, axes: Axes) -> Callable:
    if not all(isinstance(axis, int) for axis in axes):
        raise Unsupported("a reduction over a named axis")
    if ufunc.identity is None and not math.prod(types.given.shape):
        raise Unsupported("the extreme of nothing")
    return functools.partial(ufunc.reduce, axis=tuple(axes), dtype=types.result.dtype)


def _running(ufunc: np.ufunc, types: Types, axis: int, reverse: bool) -> Callable:
    order = (slice(None),) * axis + (slice(None, None, -1 if reverse else 1),)
    return lambda x: ufunc.accumulate(x[order], axis, types.result.dtype)[order]


def _extreme(find: Callable, types: Types, axes: Axes, index_dtype: np.dtype) -> Callable:
    return lambda x: find(x, *axes).astype(index_dtype)


_UFUNCS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
for _name, _ufunc in (_UFUNCS | {"and": np.bitwise_and, "or": np.bitwise_or}).items():
    RULES[f"reduce_{_name}"] = functools.partial(_reduction, _ufunc)
RULES |= {f"cum{name}": functools.partial(_running, ufunc) for name, ufunc in _UFUNCS.items()}
RULES |= {f"p{name}": RULES[f"reduce_{name}"] for name in ("sum", "max", "min")}
RULES |= {name: functools.partial(_extreme, getattr(np, name)) for name in ("argmax", "argmin")}


@rule
def _sort(types: Types, dimension: int, is_stable: bool, num_keys: int) -> Callable:
    def sorted_together(*arrays: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort(arrays[:num_keys][::-1], dimension)
        return [np.take_along_axis(x, order, dimension) for x in arrays]

    return sorted_together


@rule
def _dot_general(types: Types, dimension_numbers: Sequence[Sequence[Axes]]) -> Callable:
    def as_matrices(like: Type, summed: Axes, batch: Axes) -> Callable:
        free = [axis for axis in range(len(like.shape)) if axis not in (*summed, *batch)]
        sizes = [math.prod(like.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return lambda x: x.transpose((*batch, *free, *summed)).reshape(sizes)

    left, right = map(as_matrices, types.inputs, *dimension_numbers)
    shape, dtype = types.result
    return lambda x, y: np.matmul(left(x), right(y).mT, dtype=dtype).reshape(shape)[()]


# Importing SciPy's LAPACK would take longer than most routines do.
@rule
def _lu(types: Types) -> Callable:
    *batch, rows, columns = types.given.shape
    each = np.arange(count := math.prod(batch))

    def factorised(matrices: np.ndarray) -> list[np.ndarray]:
        a = np.empty((count, rows, columns + 1))  # The last column numbers the rows.
        a[..., :-1], a[..., -1] = matrices.reshape(count, rows, columns), np.arange(rows)
        pivots = np.empty((count, min(rows, columns)), np.int32)
        for k in range(min(rows, columns)):
            pivots[:, k] = best = k + np.abs(a[:, k:, k]).argmax(1)
            a[each, best], a[:, k] = a[:, k].copy(), a[each, best]
            pivot, below = a[:, k, k, None], a[:, k + 1 :, k]
            np.divide(below, pivot, below, where=pivot != 0)
            a[:, k + 1 :, k + 1 : -1] -= below[..., None] * a[:, None, k, k + 1 : -1]
        found: list[np.ndarray] = [a[..., :-1], pivots, a[..., -1].astype(np.int32)]
        return [x.reshape(like.shape) for x, like in zip(found, types.outputs, strict=True)]

    return _plain(factorised, "f", types)


@rule
def _eig(
    types: Types,
    compute_left_eigenvectors: bool,
    compute_right_eigenvectors: bool,
    enable_eigvec_derivs: bool = False,
) -> Callable:
    if compute_left_eigenvectors or compute_right_eigenvectors:
        raise Unsupported("eigenvectors")

    def roots(matrices: np.ndarray) -> list[np.ndarray]:
        finite = np.isfinite(matrices).all((-2, -1))[..., None]
        found = np.linalg.eigvals(np.where(finite[..., None], matrices, 0)).astype(complex)
        return [np.where(finite, found, complex(np.nan, np.nan))]

    return roots


@rule
def _triangular_solve(
    types: Types,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Callable:
    transposed = transpose_a == left_side  # x a = b is a' x' = b'.
    order = slice(None, None, 1 if lower != transposed else -1)

    def solved(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a = (a.mT if transposed else a)[..., order, order]
        x = np.array((b if left_side else b.mT)[..., order, :])
        for k in range(a.shape[-1]):
            if not unit_diagonal:
                x[..., k, :] /= a[..., k, k, None]
            x[..., k + 1 :, :] -= a[..., k + 1 :, k, None] * x[..., None, k, :]
        return x[..., order, :] if left_side else x[..., order, :].mT

    return _plain(solved, "f", types)
