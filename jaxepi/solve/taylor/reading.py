"""From a function's jaxpr to its graph of terms. Arrays are taken apart into their entries."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compat import jaxprs
from jaxepi.compat.jaxprs import Jaxpr, JaxprEqn
from jaxepi.solve.scalars import MOVES
from jaxepi.solve.taylor.terms import ONE, ZERO, Algebra, Node, NoSeries, Term, known, moves

# A whole array that is fixed for the run, or a NumPy array of terms.
type Value = Any

_HIGHEST_WHOLE_POWER, _MOST_ENTRIES = 16, 4096
_LINEAR = {
    *("cumsum", "dynamic_slice", "dynamic_update_slice", "gather", "pad", "rev"),
    *("scatter", "scatter-add", "scatter-sub", "tile"),
}
_REDUCTIONS = {f"reduce_{name}": name for name in ("max", "min", "and", "or")}
_REDUCTIONS |= {"reduce_sum": "add", "reduce_prod": "mul"}


def _rules(z: Algebra) -> dict[str, Callable[..., Term]]:
    """Each operation on real numbers, by those of `Algebra`."""

    def held(operation: Callable) -> Callable[..., Term]:
        return functools.partial(z.make, "held", operation)

    def exp(a: Term) -> Term:
        return z.chain(lax.exp, lambda w: w, a)

    def log(a: Term) -> Term:
        return z.chain(lax.log, lambda w: z.div(ONE, a), a)

    def sin(a: Term) -> Term:
        return z.chain(lax.sin, lambda w: cos(a), a)

    def cos(a: Term) -> Term:
        return z.chain(lax.cos, lambda w: z.neg(sin(a)), a)

    def power(a: Term, b: Term) -> Term:
        if moves(b):
            return exp(z.mul(b, log(a)))
        if known(b) and abs(b) <= _HIGHEST_WHOLE_POWER and b == int(b):
            return z.power(a, int(b))
        b = b if isinstance(b, Node) else b.astype(float)
        return z.chain(lax.pow, lambda w: z.mul(b, z.div(w, a)), a, b)

    def ceil(a: Term) -> Term:
        return z.neg(z.floor(z.neg(a)))

    def remainder(a: Term, b: Term) -> Term:
        ratio = z.div(a, b)
        return z.sub(a, z.mul(b, z.where(z.at_least(ratio, ZERO), z.floor(ratio), ceil(ratio))))

    def equal(a: Term, b: Term) -> Term:
        return held(lax.bitwise_and)(z.at_least(a, b), z.at_least(b, a))

    def either(a: Term, b: Term, takes_b: Term) -> Term:
        """NaN wins, as it does in JAX, so that a broken model fails."""
        return z.where(held(lax.bitwise_or)(takes_b, held(lax.ne)(b, b)), b, a)

    def larger(a: Term, b: Term) -> Term:
        return either(a, b, z.at_least(b, a))

    def smaller(a: Term, b: Term) -> Term:
        return either(a, b, z.at_least(a, b))

    def sign(a: Term) -> Term:
        at_zero = held(lax.sub)(a, a)  # Or NaN.
        rest = z.where(z.at_least(ZERO, a, strictly=True), -ONE, at_zero)
        return z.where(z.at_least(a, ZERO, strictly=True), ONE, rest)

    def gauss(a: Term) -> Term:
        return z.mul(2 / np.sqrt(np.pi), exp(z.neg(z.mul(a, a))))

    return {
        **{"add": z.add, "add_any": z.add, "sub": z.sub, "neg": z.neg, "mul": z.mul, "div": z.div},
        **{"exp": exp, "log": log, "sin": sin, "cos": cos, "pow": power},
        **{"floor": z.floor, "ceil": ceil, "rem": remainder},
        **{"max": larger, "min": smaller, "eq": equal, "ge": z.at_least},
        "square": lambda a: z.mul(a, a),
        "sqrt": lambda a: z.chain(lax.sqrt, lambda w: z.div(ONE / 2, w), a),
        "rsqrt": lambda a: power(a, -ONE / 2),
        "exp2": lambda a: exp(z.mul(np.log(2), a)),
        "expm1": lambda a: z.chain(lax.expm1, lambda w: exp(a), a),
        "log1p": lambda a: z.chain(lax.log1p, lambda w: z.div(ONE, z.add(ONE, a)), a),
        "tanh": lambda a: z.chain(lax.tanh, lambda w: z.sub(ONE, z.mul(w, w)), a),
        "logistic": lambda a: z.chain(lax.logistic, lambda w: z.mul(w, z.sub(ONE, w)), a),
        "atan": lambda a: z.chain(lax.atan, lambda w: z.div(ONE, z.add(ONE, z.mul(a, a))), a),
        "erf": lambda a: z.chain(lax.erf, lambda w: gauss(a), a),
        "erfc": lambda a: z.chain(lax.erfc, lambda w: z.neg(gauss(a)), a),
        "gt": lambda a, b: z.at_least(a, b, strictly=True),
        "lt": lambda a, b: z.at_least(b, a, strictly=True),
        "le": lambda a, b: z.at_least(b, a),
        "ne": lambda a, b: held(lax.bitwise_not)(equal(a, b)),
        "is_finite": held(lax.is_finite),
        "abs": lambda a: z.where(z.at_least(a, ZERO), a, z.neg(a)),
        "sign": sign,
        "clamp": lambda low, a, high: smaller(larger(a, low), high),
    }


def _boxed(entries: Any, shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(entries, object).reshape(shape)


def _is_boxed(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _has_nodes(value: Value) -> bool:
    return _is_boxed(value) and any(isinstance(entry, Node) for entry in value.flat)


def _whole(value: Value, dtype: np.dtype) -> Value:
    if not _is_boxed(value):
        return value
    return (np if known(*value.flat) else jnp).array(list(value.flat), dtype).reshape(value.shape)


def _bind(equation: JaxprEqn, *inputs: Value) -> Any:
    """The equation's result, which is worked out at once if its inputs are known."""
    primitive, params = equation.primitive, equation.params
    if any(isinstance(each, jax.core.Tracer) for each in inputs):
        return jaxprs.bind(primitive, params, *inputs)
    if primitive.name == "convert_element_type":
        return np.asarray(inputs[0]).astype(params["new_dtype"])[()]
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda x: np.asarray(x)[()], jaxprs.bind(primitive, params, *inputs))


class _Reader:
    def __init__(self) -> None:
        self.algebra = Algebra()
        self.rules = _rules(self.algebra)
        self._apart: dict[int, tuple[np.ndarray, Array]] = {}

    def entries(self, value: Value) -> np.ndarray:
        if _is_boxed(value):
            return value
        if np.size(value) > _MOST_ENTRIES:
            raise NoSeries("the field is too large")
        if not isinstance(value, jax.core.Tracer):
            return _boxed(np.ravel(np.asarray(value)), np.shape(value))
        if id(value) not in self._apart:
            parts = jnp.unstack(value.ravel()) if value.ndim else [value]
            self._apart[id(value)] = _boxed(parts, value.shape), value
        return self._apart[id(value)][0]

    def read(self, jaxpr: Jaxpr, inputs: list[Value]) -> list[Value]:
        if jaxpr.effects:
            raise NoSeries("the field has side effects")
        return jaxprs.evaluate(
            jaxpr, inputs, lambda each, xs: jaxprs.as_list(each.primitive, self._equation(each, xs))
        )

    def _equation(self, equation: JaxprEqn, inputs: list[Value]) -> Value:
        name, params = equation.primitive.name, equation.params
        avals: list[Any] = [var.aval for var in (*equation.invars, *equation.outvars)]
        if body := jaxprs.body(equation):
            return self.read(body, inputs)
        shape, fixed = avals[-1].shape, not any(map(_has_nodes, inputs))
        entrywise = name in self.rules or name in (
            *("and", "or", "not", "xor", "select_n", "integer_pow", "convert_element_type"),
        )
        if name in MOVES and (not fixed or max(aval.size for aval in avals) <= _MOST_ENTRIES // 16):
            return MOVES[name](*map(self.entries, inputs), **params)
        if entrywise and not (fixed and shape):
            columns = [np.broadcast_to(self.entries(x), shape).flat for x in inputs]
            return _boxed(map(functools.partial(self._scalar, equation), *columns), shape)
        if fixed:
            if name == "pure_callback":
                raise NoSeries("the field calls back to Python")
            return _bind(equation, *map(_whole, inputs, (aval.dtype for aval in avals)))
        if name in _REDUCTIONS:
            axes = params["axes"]
            rows = np.moveaxis(inputs[0], axes, range(len(axes))).reshape(-1, math.prod(shape))
            combine = self._reducer(_REDUCTIONS[name], avals[0].dtype)
            return _boxed((functools.reduce(combine, column) for column in rows.T), shape)
        if name == "cond":
            branches = [self.read(branch, inputs[1:]) for branch in params["branches"]]
            choose = np.frompyfunc(self._choose, len(branches) + 1, 1)
            index = self.entries(inputs[0])[None]
            cases = zip(*(map(self.entries, branch) for branch in branches), strict=True)
            return [
                choose(index, *(x[None] for x in each)).reshape(each[0].shape) for each in cases
            ]
        if name == "dot_general" and avals[-1].dtype == np.float64:
            (a, b), (summed, shared) = map(self.entries, inputs), params["dimension_numbers"]
            return self._dot(a, b, summed, shared, shape)
        if name in _LINEAR and avals[-1].dtype == np.float64:
            return self._linear(equation, inputs, avals)
        raise NoSeries(f"'{name}' has no recurrence")

    def _reducer(self, name: str, dtype: np.dtype) -> Callable[[Term, Term], Term]:
        if dtype == np.float64:
            return self.rules[name]
        operation = getattr(lax, f"bitwise_{name}" if name in ("and", "or") else name)
        return functools.partial(self.algebra.make, "held", operation)

    def _choose(self, index: Term, *cases: Term) -> Term:
        if known(index):
            return cases[int(index)]
        found = cases[0]
        for at, case in enumerate(cases[1:], 1):
            picked = self.algebra.make("held", lambda x, at=at: x == at, index, name=("is", at))
            found = self.algebra.where(picked, case, found)
        return found

    def _scalar(self, equation: JaxprEqn, *terms: Term) -> Term:
        name, params = equation.primitive.name, equation.params
        ends: list[Any] = [equation.invars[0], equation.outvars[0]]
        given, result = (var.aval.dtype for var in ends)
        if name == "select_n":
            if given == np.bool_:
                return self.algebra.where(terms[0], terms[2], terms[1])
            return self._choose(*terms)
        if name == "convert_element_type" and given == result:
            return terms[0]
        arithmetic = name in ("add", "add_any", "sub", "mul", "div", "neg")
        if given == np.float64 and (arithmetic or any(map(moves, terms))):
            if name == "integer_pow":
                return self.algebra.power(terms[0], params["y"])
            if name not in self.rules:
                raise NoSeries(f"'{name}' has no recurrence")
            return self.rules[name](*terms)
        label = (name, repr(params))
        return self.algebra.make("held", functools.partial(_bind, equation), *terms, name=label)

    def _weighed(self, weights: Any, terms: Any) -> Term:
        return functools.reduce(self.algebra.add, map(self.algebra.mul, weights, terms), ZERO)

    def _dot(self, a: Value, b: Value, summed: tuple, shared: tuple, shape: tuple) -> Value:
        def arranged(x: np.ndarray, summed: tuple, shared: tuple) -> np.ndarray:
            rest = [axis for axis in range(x.ndim) if axis not in (*summed, *shared)]
            sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (shared, rest, summed)]
            return x.transpose(*shared, *rest, *summed).reshape(sizes)

        blocks = map(itertools.product, *map(arranged, (a, b), summed, shared))
        return _boxed(itertools.starmap(self._weighed, itertools.chain(*blocks)), shape)

    def _linear(self, equation: JaxprEqn, inputs: list[Value], avals: list[Any]) -> Value:
        """An operation that picks, places or adds entries is read off what it does to each."""
        data = [at for at in range(len(inputs)) if avals[at].dtype == np.float64]
        places = {at: x for at, x in enumerate(inputs) if at not in data}
        if not any(map(_has_nodes, places.values())):
            places = {at: _whole(x, avals[at].dtype) for at, x in places.items()}
        if any(isinstance(x, jax.core.Tracer) or _is_boxed(x) for x in places.values()):
            raise NoSeries("an index is not a constant")
        terms = np.concatenate([self.entries(inputs[at]).ravel() for at in data])

        def applied(flat: Array) -> Array:
            parts = jnp.split(flat, np.cumsum([avals[at].size for at in data])[:-1])
            given = places | {
                at: x.reshape(avals[at].shape) for at, x in zip(data, parts, strict=True)
            }
            return _bind(equation, *(given[at] for at in range(len(inputs)))).ravel()

        with jax.core.eval_context():
            found = np.asarray(jax.jit(jax.vmap(applied))(np.eye(len(terms) + 1, len(terms))))
        if found[-1].any():
            raise NoSeries("an index is out of range")
        return _boxed((self._weighed(row, terms) for row in found[:-1].T), avals[-1].shape)


def read(function: Callable[[Array], Array], size: int) -> tuple[list[Node], list[Term]]:
    """A node for each entry of the function's argument, and the term of each of its result."""
    inputs, reader = [Node("input") for _ in range(size)], _Reader()
    (result,) = reader.read(jax.make_jaxpr(function)(np.zeros(size)), [_boxed(inputs, (size,))])
    return inputs, list(reader.entries(result))
