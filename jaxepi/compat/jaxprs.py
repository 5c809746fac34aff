"""Reading and evaluating jaxprs, JAX's traced programs.

Their classes, and the names of the operations that an answer rests on, are learnt from traced
samples. So JAX may move the one or rename the other.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_SAMPLE = jax.make_jaxpr(lambda x: lax.mul(x, 2.0))(0.0)
if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive
else:
    Jaxpr, JaxprEqn = type(_SAMPLE), type(_SAMPLE.eqns[0])
    Literal, Primitive = type(_SAMPLE.eqns[0].invars[1]), type(_SAMPLE.eqns[0].primitive)

__all__ = ["Jaxpr", "JaxprEqn", "Literal", "Primitive"]

_UNARY = ("abs", "sign", "floor", "ceil", "round", "sin", "cos", "square", "sqrt", "exp", "tanh")
_BINARY = ("lt", "le", "gt", "ge", "max", "min", "rem", "mul", "div", "pow")


def _unsupported(what: str) -> RuntimeError:
    return RuntimeError(
        f"JAX {jax.__version__} traces {what} in a form that jaxepi cannot read, so its answers "
        "could be wrong. Upgrade jaxepi, or install a release of JAX that it lists."
    )


def _traced(what: str, function: Callable, *keys: str) -> JaxprEqn:
    """The last equation of `function(x, flag, index)`, which must have these parameters."""
    with jax.disable_jit(False):
        last = jax.make_jaxpr(function)(np.ones(1), np.True_, np.int32(0)).eqns[-1]
    if not last.params.keys() >= {*keys}:
        raise _unsupported(what)
    return last


@functools.cache
def _names() -> dict[Primitive, str]:
    """A jump that went unseen under a new name would cost accuracy, and give no sign of it."""
    from jax.ad_checkpoint import checkpoint_name

    def applied(name: str, inputs: int) -> Callable:
        return lambda x, *_: getattr(lax, name)(*[x] * inputs)

    (custom := jax.custom_jvp(lambda x: x)).defjvps(lambda tangent, *_: tangent)
    samples: dict[str, tuple] = {
        **{name: (applied(name, 1),) for name in _UNARY},
        **{name: (applied(name, 2),) for name in _BINARY},
        "clamp": (applied("clamp", 3),),
        "integer_pow": (lambda x, *_: lax.integer_pow(x, 3), "y"),
        "convert_element_type": (lambda x, *_: lax.convert_element_type(x, int), "new_dtype"),
        "jit": (lambda x, *_: jax.jit(lax.neg)(x), "name"),
        "custom_jvp_call": (lambda x, *_: custom(x),),
        "cond": (lambda x, _, at: lax.switch(at, [lax.neg, lax.abs], x), "branches"),
        "while": (lambda x, go, _: lax.while_loop(lambda _: go, lax.neg, x),),
        "scan": (lambda x, *_: lax.map(lax.neg, x),),
        "name": (lambda x, *_: checkpoint_name(x, "sample"), "name"),
    }
    found = {_traced(name, *sample).primitive: name for name, sample in samples.items()}
    for name in samples.keys() - found.values():
        raise _unsupported(name)
    return found


@functools.cache
def _searchsorted() -> str:
    sample = _traced(
        "searchsorted", lambda x, *_: jnp.searchsorted(x, x, method="compare_all"), "name"
    )
    return sample.params["name"]


def low_level(traced: jax.stages.Traced) -> Jaxpr:
    """What would be lowered, with operations such as `custom_root` written out."""
    return getattr(traced, "lojax", traced).jaxpr


def operation(equation: JaxprEqn) -> str:
    """The name of the equation's primitive, as in `jax.lax`."""
    return _names().get(equation.primitive, equation.primitive.name)


def callee(equation: JaxprEqn) -> str | None:
    """The name of the jitted function that the equation calls, if it calls one."""
    if operation(equation) != "jit":
        return None
    return "searchsorted" if (name := equation.params["name"]) == _searchsorted() else name


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    for value in equation.params.values():
        yield from (x for x in (value if isinstance(value, tuple) else [value]) if type(x) is Jaxpr)


def nested_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Its equations, and those inside them."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from nested_equations(inner)


def arrays(jaxpr: Jaxpr) -> Iterator[Any]:
    """The arrays that it closes over, at any depth."""
    yield from jaxpr.consts
    inputs = [*(var for equation in jaxpr.eqns for var in equation.invars), *jaxpr.outvars]
    yield from (var.val for var in inputs if isinstance(var, Literal) and np.ndim(var.val))
    for inner in (each for equation in jaxpr.eqns for each in inner_jaxprs(equation)):
        yield from arrays(inner)


def body(equation: JaxprEqn) -> Jaxpr | None:
    """What the equation calls, if it does nothing else to the values."""
    is_call = operation(equation) in ("jit", "custom_jvp_call")
    return next(inner_jaxprs(equation)) if is_call else None


def bind(primitive: Primitive, params: Mapping[str, Any], *inputs: Any) -> Any:
    """The primitive's result, with the `params` that an equation holds."""
    if converted := getattr(primitive, "get_bind_params", None):
        return primitive.bind(*inputs, **converted(params))
    if primitive.name.startswith("custom_"):
        raise _unsupported("functions with their own derivatives")
    return primitive.bind(*inputs, **params)


def as_list(primitive: Primitive, result: Any) -> list[Any]:
    return result if primitive.multiple_results else [result]


def evaluate[T](
    jaxpr: Jaxpr,
    inputs: Sequence[T],
    rule: Callable[[JaxprEqn, list[T]], Sequence[T]],
    constant: Callable[[Any, Any], T] = lambda value, _: value,
    literal: Callable[[Any, Any], T] = lambda value, aval: np.asarray(value, aval.dtype),  # type: ignore[assignment,return-value]
) -> list[T]:
    """The results, where `rule` does each equation. The last two take a value and its type."""
    constants = map(constant, jaxpr.consts, (var.aval for var in jaxpr.constvars))
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(var: Any) -> T:
        return literal(var.val, var.aval) if isinstance(var, Literal) else values[var]

    for equation in jaxpr.eqns:
        found = rule(equation, [read(var) for var in equation.invars])
        values.update(zip(equation.outvars, found, strict=True))
    return [read(var) for var in jaxpr.outvars]
