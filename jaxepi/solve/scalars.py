"""Rewriting a function of small arrays as one of scalars, so that a batch of it vectorises.

Under vmap a vector of four states has the batch as its slow axis, and a CPU's vector units stay
idle. Once every value is a scalar, the batch is the only axis. The zeros and ones that fill a
Jacobian are then also known at trace time, and the arithmetic on them is dropped. This
makes a verdict of stability, or a step of Newton's method, about five times quicker. An operation
that is not listed here runs as it is, on whole arrays. The same rewriting tells which results are
zero whatever the inputs.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.custom_batching import custom_vmap

from jaxepi.compat import jaxprs
from jaxepi.compat.jaxprs import Jaxpr, JaxprEqn, Primitive
from jaxepi.custom_types import PyTree
from jaxepi.solve.entrywise import as_one_operation
from jaxepi.support.interpreter.indexing import positions
from jaxepi.support.interpreter.operations import Type, Types

# A scalar or an array, traced or constant, or a NumPy array of objects that holds scalars.
type Value = PyTree
type Sizes = Sequence[int]

_MOST_ENTRIES = ContextVar("most_entries", default=64)
_DONE: ContextVar[dict[tuple, tuple]] = ContextVar("done")
_SCALAR_FORMS: dict[str, Callable[..., Value]] = {}
_ELEMENTWISE = {
    *("abs", "add", "add_any", "div", "max", "min", "mul", "neg", "sign", "square", "sub"),
    *("cos", "exp", "expm1", "log", "log1p", "logistic", "sin", "tanh"),
    *("floor", "integer_pow", "pow", "rsqrt", "sqrt", "convert_element_type", "select_n"),
    *("and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "xor"),
}
_ON_CONSTANTS: dict[str, Callable[..., Value]] = {
    "abs": np.abs,
    "add": np.add,
    "eq": np.equal,
    "is_finite": np.isfinite,
    "lt": np.less,
    "mul": np.multiply,
    "neg": np.negative,
    "sub": np.subtract,
    "exp": np.exp,
}
# Zero if their first input is.
_KEEP_ZERO = {"div", "expm1", "integer_pow", "log1p", "sin", "sqrt", "square", "tanh"}
_PRODUCT = jax.make_jaxpr(lax.mul)(0.0, 0.0).eqns[0].params
_INDEXED = ("gather", "scatter", "scatter-add")
_REDUCTIONS = {
    "reduce_sum": lax.add_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_and": lax.and_p,
    "reduce_or": lax.or_p,
}


def _broadcast(x: np.ndarray, shape: Sizes, broadcast_dimensions: Sizes, **_: object) -> Value:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: Value, start_indices: Sizes, limit_indices: Sizes, strides: Sizes | None) -> Value:
    return x[*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...]


# These only move entries about, which NumPy does to an array of objects at trace time.
MOVES: dict[str, Callable[..., Value]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "stop_gradient": lambda x: x,
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: [part.squeeze(axis) for part in np.split(x, x.shape[axis], axis)],
}


def _boxed(entries: Iterable[Value], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(entries, object).reshape(shape)


def _is_boxed(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _entries(value: Value) -> np.ndarray:
    """An array as an array of objects: traced scalars, or NumPy's for what is constant."""
    if _is_boxed(value):
        return value
    if not isinstance(value, jax.core.Tracer):
        return _boxed(np.ravel(value), np.shape(value))
    return _boxed(jnp.unstack(value.ravel()) if value.ndim else [value], value.shape)


def _whole(value: Value, aval: ShapedArray) -> Value:
    if not _is_boxed(value):
        return value
    if not value.ndim:
        return value[()]
    return jnp.array(list(value.flat), aval.dtype).reshape(value.shape)


def _equals(value: Value, constant: float) -> bool:
    return isinstance(value, np.generic) and bool(value == constant)


@contextmanager
def _scope() -> Iterator[None]:
    """Within it each operation is done once. What a loop's body does is not known after it."""
    token = _DONE.set(dict(_DONE.get({})))
    try:
        yield
    finally:
        _DONE.reset(token)


def _apply(primitive: Primitive, params: dict[str, PyTree], *xs: Value) -> Value:
    name, known = primitive.name, [isinstance(x, np.generic) for x in xs]
    if name == "select_n" and known[0]:
        return xs[1 + int(xs[0])]
    if name == "convert_element_type" and known[0]:
        return xs[0].astype(params["new_dtype"])
    if name in _ON_CONSTANTS and all(known):
        return _ON_CONSTANTS[name](*xs)
    for own, other in [xs, xs[::-1]] if name in ("add", "add_any", "mul") else []:
        if _equals(own, 0):
            return own if name == "mul" else other
        if name == "mul" and _equals(own, 1):
            return other
    if name == "sub" and _equals(xs[1], 0):
        return xs[0]
    if name in _KEEP_ZERO and _equals(xs[0], 0) and params.get("y", 1) > 0:
        return xs[0]
    if name in ("select_n", "max", "min") and all(_equals(x, 0) for x in xs[name == "select_n" :]):
        return xs[-1]
    if name == "convert_element_type" and xs[0].dtype == params["new_dtype"]:
        return xs[0]
    inputs = [(x.dtype, x.tobytes()) if k else id(x) for x, k in zip(xs, known, strict=True)]
    if (key := (primitive, *params.values(), *inputs)) not in (done := _DONE.get()):
        done[key] = primitive.bind(*xs, **params), xs  # Kept alive, so that the ids stay theirs.
    return done[key][0]


def _all_zero(value: Value) -> bool:
    return _is_boxed(value) and all(_equals(entry, 0) for entry in value.flat)


def _is_small(aval: ShapedArray) -> bool:
    return 0 < aval.size <= _MOST_ENTRIES.get() and isinstance(aval.dtype, np.dtype)


def _while(inputs: list[Value], params: dict[str, PyTree]) -> list[Value]:
    """A loop that carries each entry of its small arrays as a scalar."""
    test, body = params["cond_jaxpr"], params["body_jaxpr"]
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    avals = [var.aval for var in body.outvars]

    def packed(values: list[Value]) -> list[Value]:
        return [
            [jnp.asarray(x, aval.dtype) for x in _entries(value).flat] if _is_small(aval) else value
            for value, aval in zip(values, avals, strict=True)
        ]

    def unpacked(carry: list[Value]) -> list[Value]:
        pairs = zip(carry, avals, strict=True)
        return [_boxed(value, aval.shape) if _is_small(aval) else value for value, aval in pairs]

    def within(jaxpr: Jaxpr, given: list[Value]) -> list[Value]:
        with _scope():
            return _interpret(jaxpr, given)

    def loop(start: list[Value]) -> list[Value]:
        return lax.while_loop(
            lambda carry: _entries(within(test, inputs[:first] + unpacked(carry))[0])[()],
            lambda carry: packed(within(body, inputs[first:second] + unpacked(carry))),
            start,
        )

    inputs = [
        _entries(x) if _is_small(var.aval) else x
        for x, var in zip(inputs, [*test.invars[:first], *body.invars], strict=True)
    ]
    traced = jax.make_jaxpr(loop)(start := packed(inputs[second:]))
    leaves, structure = jax.tree.flatten(start)
    last = as_one_operation(traced, leaves) or jaxprs.evaluate(traced, leaves, _bound)
    return unpacked(jax.tree.unflatten(structure, last))


def _bound(equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    found = jaxprs.bind(equation.primitive, equation.params, *inputs)
    return jaxprs.as_list(equation.primitive, found)


def _chosen(operand: Value, start: Value, count: int) -> np.ndarray:
    """`count` rows of an array from a traced row on, by choosing among the entries."""
    rows = _entries(operand)
    found = rows[:count]
    for at in range(1, len(rows) - count + 1):
        later = _apply(lax.ge_p, {}, start, start.dtype.type(at))
        pairs = zip(found.flat, rows[at : at + count].flat, strict=True)
        found = _boxed((_apply(lax.select_n_p, {}, later, *pair) for pair in pairs), found.shape)
    return found


def _indexed(name: str, params: dict[str, PyTree], inputs: list[Value], shape: Sizes) -> Value:
    """A gather or a scatter at constant places that are in bounds; else None."""
    operand, indices, *updates = map(_entries, inputs)
    applies = name == "scatter" and params["update_jaxpr"] is not None
    if applies or not all(isinstance(index, np.generic) for index in indices.flat):
        return None
    like = Type(tuple(updates[0].shape if updates else shape), np.dtype(int))
    find = positions(Types((), (like,)), operand.shape, params["dimension_numbers"], clip=False)
    if ((places := find(indices.astype(int))) < 0).any():
        return None
    flat = operand.flatten()
    if not updates:
        return _boxed(flat[places.ravel()], places.shape)
    for place, new in zip(places.flat, updates[0].flat, strict=True):
        flat[place] = new if name == "scatter" else _apply(lax.add_p, {}, flat[place], new)
    return flat.reshape(operand.shape)


def _evaluate(equation: JaxprEqn, inputs: list[Value]) -> Value:
    primitive, params, name = equation.primitive, equation.params, jaxprs.operation(equation)
    avals: list[PyTree] = [var.aval for var in (*equation.invars, *equation.outvars)]
    if form := _SCALAR_FORMS.get(jaxprs.callee(equation) or ""):
        found = form(*map(_entries, inputs))
        if found is not None:
            return [_boxed(found, avals[-1].shape)]
    if body := jaxprs.body(equation):
        return _interpret(body, inputs)
    if name == "while" and not params["cond_jaxpr"].outvars[0].aval.shape:
        return _while(inputs, params)
    if name == "dot_general" and any(_all_zero(x) for x in inputs):
        return np.zeros(avals[-1].shape, avals[-1].dtype)
    taken_apart = any(map(_is_boxed, inputs)) and all(
        _is_boxed(x) or not np.ndim(x) for x in inputs
    )
    if all(map(_is_small, avals)) or (taken_apart and name != "broadcast_in_dim"):
        shape = avals[-1].shape
        if name == "iota":
            return np.indices(shape)[params["dimension"]].astype(params["dtype"])
        if name in MOVES:
            with suppress(TypeError):  # With a parameter that is new to us, it runs whole.
                return MOVES[name](*map(_entries, inputs), **params)
        if name == "dynamic_slice" and shape[1:] == avals[0].shape[1:]:
            return _chosen(inputs[0], _entries(inputs[1])[()], shape[0])
        if name in _INDEXED and (found := _indexed(name, params, inputs, shape)) is not None:
            return found
        if name in _ELEMENTWISE:
            columns = [np.broadcast_to(_entries(x), shape).flat for x in inputs]
            return _boxed(map(functools.partial(_apply, primitive, params), *columns), shape)
        if name == "dot_general" and [aval.ndim for aval in avals] == [1, 1, 0]:
            terms = map(functools.partial(_apply, lax.mul_p, _PRODUCT), *map(_entries, inputs))
            return _boxed([functools.reduce(functools.partial(_apply, lax.add_p, {}), terms)], ())
        if name in _REDUCTIONS:
            axes, combine = params["axes"], functools.partial(_apply, _REDUCTIONS[name], {})
            rows = np.moveaxis(_entries(inputs[0]), axes, range(len(axes)))
            groups = rows.reshape(-1, avals[-1].size).T
            return _boxed((functools.reduce(combine, group) for group in groups), shape)
    wholes = [_whole(x, aval) for x, aval in zip(inputs, avals, strict=False)]
    return jaxprs.bind(primitive, params, *wholes)


def _interpret(jaxpr: Jaxpr, inputs: list[Value]) -> list[Value]:
    read = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not read.isdisjoint(map(id, equation.outvars)):
            read.update(map(id, [equation, *equation.invars]))

    def rule(equation: JaxprEqn, given: list[Value]) -> list[Value]:
        if id(equation) not in read:
            return [None] * len(equation.outvars)
        return jaxprs.as_list(equation.primitive, _evaluate(equation, given))

    return jaxprs.evaluate(jaxpr, inputs, rule)


def with_scalar_form(form: Callable[..., Value]) -> Callable[[Callable], Callable]:
    """Let `as_scalars` replace a function of arrays, which gives one array, by `form`.

    `form` takes arrays of scalars, and lists the entries of the result, or declines with None.
    Inside `as_scalars` the function must not be under vmap or a derivative.
    """

    def register(function: Callable[..., Array]) -> Callable[..., Array]:
        _SCALAR_FORMS[function.__name__] = form
        return jax.jit(function)

    return register


def has_scalar_form(name: str) -> bool:
    return name in _SCALAR_FORMS


def _interpret_up_to(most_entries: int, jaxpr: Jaxpr, inputs: list[Value]) -> list[Value]:
    """Not in a closure, which a cluster would pickle with the variable that it names."""
    tokens = _MOST_ENTRIES.set(most_entries), _DONE.set({})
    try:
        return _interpret(jaxpr, inputs)
    finally:
        _MOST_ENTRIES.reset(tokens[0])
        _DONE.reset(tokens[1])


def as_scalars(function: Callable[..., PyTree], most_entries: int = 64) -> Callable[..., PyTree]:
    """`function`, for values only and not for gradients. Zero times NaN may become zero.

    An array of over `most_entries` is left whole.
    """

    def rewritten(*arguments: PyTree) -> PyTree:
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        found = _interpret_up_to(most_entries, jaxpr, jax.tree.leaves(arguments))
        wholes = map(_whole, found, jax.tree.leaves(shapes))
        return jax.tree.unflatten(jax.tree.structure(shapes), wholes)

    return rewritten


def always_zero(function: Callable[[Array], Array], zeros: np.ndarray) -> np.ndarray:
    """Which entries of `function(x)` its arithmetic makes zero, if x is zero where `zeros` says."""
    jaxpr, found = jax.make_jaxpr(function)(np.zeros(len(zeros))), list[bool]()

    def run(unknown: Array) -> None:
        x = _boxed((np.float64(0) if zero else unknown for zero in zeros), zeros.shape)
        (result,) = _interpret_up_to(_MOST_ENTRIES.get(), jaxpr, [x])
        found.extend(_equals(entry, 0) for entry in _entries(result))

    jax.eval_shape(run, np.zeros(()))
    return np.array(found)


@custom_vmap
def any_member(flag: Array) -> Array:
    """Under vmap one flag for the whole batch, so that a loop need not mask all that it carries."""
    return flag.any()


any_member.def_vmap(lambda size, batched, flag: (any_member(flag), False))
