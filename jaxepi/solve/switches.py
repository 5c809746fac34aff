"""The times at which a field jumps or has a pulse, read off its own arithmetic.

Error control cannot see a campaign that falls between two stages of a step, and a step that
straddles a jump knows nothing of how the jump moves with its date. So the field is traced, and
whatever it computes from time and parameters alone is followed. A comparison, a rounding or the
centre of a bell or sigmoid is a guard, and steps end wherever a guard changes its mode. The turning
points of squares and sines that lead to a guard are guards too. Between them the modes cannot
change and change back, so bisection finds the next switch however far off and brief it is.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compat import jaxprs
from jaxepi.compat.jaxprs import Jaxpr, JaxprEqn
from jaxepi.custom_types import Params, PyTree
from jaxepi.models.model import Model
from jaxepi.solve.arithmetic.finite_slopes import with_finite_slopes
from jaxepi.solve.arithmetic.traced import Traced
from jaxepi.solve.crossings import shift_of_root

_EPS = float(np.finfo(float).eps)
_TOGETHER = 1e-12
_COMPARISONS = {"lt", "le", "gt", "ge", "max", "min"}
_BELLS = {"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "atan", "cosh"}
_ROUNDINGS: dict[str, Callable[[Array], Array]] = {
    "abs": jnp.sign,
    "sign": jnp.sign,
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "round": jnp.round,
}
_OPAQUE = {"while", "scan", "pure_callback", "custom_vjp_call"}


class _Guard(NamedTuple):
    value: Array  # Smooth in time. It passes a fixed level where the mode changes.
    mode: Array


class _Known(NamedTuple):
    """What depends on no state, with the turning points on the way to it if it depends on time."""

    value: PyTree
    turns: frozenset[int] | None = None


def _signed(value: Array) -> _Guard:
    return _Guard(value, jnp.sign(value))


def _turning(name: str, xs: list[Array], moving: list[bool]) -> list[_Guard]:
    if name in ("sin", "cos"):
        return [_Guard(xs[0], jnp.floor(xs[0] / np.pi + 0.5 * (name == "sin")))]
    if name in ("square", "integer_pow", "pow") and moving[0]:
        return [_signed(xs[0])]
    return [_signed(x) for x in xs] if name == "mul" and all(moving) else []


def _switching(name: str, xs: list[Array], equation: JaxprEqn) -> list[_Guard]:
    if name in _COMPARISONS:
        return [_signed(xs[0] - xs[1])]
    if name == "clamp":
        return [_signed(xs[1] - xs[0]), _signed(xs[1] - xs[2])]
    if name in _BELLS:
        return [_signed(xs[0])]
    if name in _ROUNDINGS:
        return [_Guard(xs[0], _ROUNDINGS[name](xs[0]))]
    if name == "rem":
        return [_Guard(xs[0] / xs[1], jnp.trunc(xs[0] / xs[1]))]
    if name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], np.integer):
        return [_Guard(xs[0], jnp.trunc(xs[0]))]
    if name == "searchsorted":
        return [_signed(jnp.ravel(xs[1])[:, None] - jnp.ravel(xs[0]))]
    return []


class _GuardFinder:
    """One pass through a traced field, at one time."""

    def __init__(self, jaxpr: Jaxpr, inputs: list[_Known | None]) -> None:
        self.guards: list[_Guard] = []
        self.active: set[int] = set()
        self.pulses = self.opaque = False
        self._follow(jaxpr, inputs)

    def _add(self, guards: list[_Guard]) -> frozenset[int]:
        self.guards += guards
        return frozenset(range(len(self.guards) - len(guards), len(self.guards)))

    def _follow(self, jaxpr: Jaxpr, inputs: list[_Known | None]) -> list[_Known | None]:
        def literal(value: PyTree, aval: PyTree) -> _Known | None:
            return _Known(np.asarray(value, aval.dtype))

        return jaxprs.evaluate(jaxpr, inputs, self._apply, lambda x, _: _Known(x), literal)

    def _apply(self, equation: JaxprEqn, inputs: list[_Known | None]) -> list[_Known | None]:
        primitive, params, name = equation.primitive, equation.params, jaxprs.operation(equation)
        if jaxprs.callee(equation) == "searchsorted":
            name = "searchsorted"
        elif body := jaxprs.body(equation):
            return self._follow(body, inputs)
        if name == "cond":
            for branch in params["branches"]:
                self._follow(branch, inputs[1:])
        known = [each for each in inputs if each is not None]
        timed = [each.turns for each in known if each.turns is not None]
        self.opaque |= name in _OPAQUE and bool(timed) and len(known) == len(inputs)
        if len(known) < len(inputs) or equation.effects or name == "pure_callback":
            return [None] * len(equation.outvars)
        xs, turns = [each.value for each in known], frozenset().union(*timed) if timed else None
        moving = [e.turns is not None and jnp.issubdtype(e.value.dtype, np.floating) for e in known]
        if turns is not None and any(moving):
            turns |= self._add(_turning(name, xs, moving))
            own = self._add(_switching(name, xs, equation))
            peaked = name in _BELLS or name == "pow" or (name == "div" and moving[1])
            peaked |= name == "integer_pow" and params["y"] != 2
            self.pulses |= peaked
            self.active |= own | turns if own or peaked else set()
        found = jaxprs.as_list(primitive, jaxprs.bind(primitive, params, *xs))
        return [_Known(x, turns) for x in found]

    def joined(self) -> _Guard:
        """Every guard in use, in the order of the program, so that a cause precedes its effects."""
        guards = [self.guards[index] for index in sorted(self.active)]
        parts = ([jnp.ravel(guard[part]) for guard in guards] for part in range(2))
        value, mode = (jnp.concatenate([jnp.zeros(0), *part]) for part in parts)
        return _Guard(value, jnp.nan_to_num(mode))


class Switches(NamedTuple):
    """`pulses` says that a smooth pulse may begin at a switch. `opaque` says that time also enters
    a loop or a callback, where no guard can be read.
    """

    guards: Callable[[Array], _Guard]
    pulses: bool
    opaque: bool

    def after(self, start: Array, end: Array) -> Array:
        """The first switch from `start` to `end`, or infinity. It moves with the parameters."""
        start, end = lax.stop_gradient((start, end))
        before = self.guards(start).mode
        if not len(before):
            return jnp.array(jnp.inf)

        # What changed is carried along, since rounding may differ if it is worked out again.
        def halve(span: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, high, which = span
            middle = (low + high) / 2
            changed = self.guards(middle).mode != before
            halves = (low, middle, changed), (middle, high, which)
            return jax.tree.map(lambda a, b: jnp.where(changed.any(), a, b), *halves)

        _, t, which = lax.while_loop(
            lambda span: span[1] - span[0] > _EPS * span[1] + 1e-30,
            halve,
            (start, end, jnp.zeros(len(before), bool)),
        )

        # Rounding can also let an effect change just before its cause, which alone has a root.
        cause = jnp.argmax(which | (self.guards(t + _TOGETHER * abs(t)).mode != before))

        def guard(t: Array) -> Array:
            return self.guards(t).value[cause]

        t += shift_of_root(guard, t, np.inf)
        return jnp.where(which.any(), t, jnp.inf)


def find_switches(model: Model, params: Params) -> Switches | None:
    """Those of the model's own function, if it can have any. A policy declares its own."""
    rates = functools.partial(model.without_policy().rates_and_signal, params)
    jaxpr = jax.make_jaxpr(rates)(np.zeros(()), np.zeros(len(model.states)), np.zeros(()))
    time, readings = jaxpr.invars[-3], []
    if not any(var is time for equation in jaxpr.eqns for var in equation.invars):
        return None

    def at(t: Array) -> _Guard:
        readings.append(_GuardFinder(jaxpr, [_Known(t, frozenset()), None, None]))
        return readings[-1].joined()

    def guards(t: Array) -> _Guard:
        if not (delay := model.delay):
            return at(t)
        both = at(t), at(t - params[delay.lag])  # A jump returns one delay later.
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *both)

    jax.eval_shape(at, np.zeros(()))
    first = readings[0]
    if not (first.active or first.opaque):
        return None
    return Switches(with_finite_slopes(Traced(guards, np.zeros(()))), first.pulses, first.opaque)
