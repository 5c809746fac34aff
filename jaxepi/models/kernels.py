"""Memory kernels: how the history of the message becomes the information index M.

Every fading kernel is a chain of stages, each relaxing towards the one before at its own rate
(the linear chain trick), so such a kernel is just a function from parameters to those rates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params, Scalar
from jaxepi.errors import InputError, suggest
from jaxepi.models.parameters import trace_usage

type StageRates = Callable[[Params], Sequence[Scalar]]
type Kernel = str | StageRates

MAX_ORDER = 200


@dataclass(frozen=True)
class Erlang:
    """The kernel of `order` stages, each at rate epsilon. Its mean delay is order/epsilon."""

    order: int

    def __post_init__(self) -> None:
        if not isinstance(self.order, Integral) or not 1 <= self.order <= MAX_ORDER:
            raise InputError(
                f"order = {self.order!r} is out of range. Give a whole number from 1 to "
                f"{MAX_ORDER}, or use the kernel 'fixed', which is the limit of long chains."
            )

    def __call__(self, params: Params) -> Sequence[Scalar]:
        return [params["epsilon"]] * self.order


def _no_stages(params: Params) -> Sequence[Scalar]:
    return []


def _acquisition_fading(params: Params) -> Sequence[Scalar]:
    return [params["acquisition"], params["epsilon"]]


KERNELS: dict[str, StageRates] = {
    "instant": _no_stages,
    "exponential": Erlang(1),
    "acquisition-fading": _acquisition_fading,
    "fixed": _no_stages,
}


def stage_rates(kernel: Kernel | None, params: Params) -> list[Scalar]:
    if kernel is None or callable(kernel):
        return list(kernel(params)) if kernel else []
    if kernel == "erlang":
        raise InputError("The Erlang kernel needs its order. Pass kernel=Erlang(2), for example.")
    if kernel not in KERNELS:
        raise InputError(f"Unknown kernel '{kernel}'. {suggest(str(kernel), KERNELS)}")
    return list(KERNELS[kernel](params))


def memory_states(kernel: Kernel | None) -> tuple[str, ...]:
    """The names of a kernel's stages, of which the last is M."""
    if isinstance(kernel, str | Erlang | None):
        count = len(stage_rates(kernel, {"acquisition": 1.0, "epsilon": 1.0}))
    else:
        count = len(trace_usage(lambda params: stage_rates(kernel, params), {})[1])
    return (*(f"M{index}" for index in range(1, count)), "M") if count else ()


def solve_instant(message: Callable[[Array], Array], shape: tuple[int, ...] = ()) -> Array:
    """The M ≥ 0 with M = message(M), by bracketed Newton; NaN if there is none.

    Each entry of the message may read only its own entry of M.
    """

    def solve(excess: Callable[[Array], Array], start: Array) -> Array:
        def refine(state: tuple) -> tuple:
            guess, low, high, _, count = state
            value, slope = jax.jvp(excess, (guess,), (jnp.ones(shape),))
            low, high = jnp.where(value < 0, guess, low), jnp.where(value > 0, guess, high)
            newton = guess - value / slope
            # Where the slope is infinite, as that of a root is at 0, a step of zero says nothing.
            close = jnp.abs(newton - guess) <= 1e-12 * jnp.abs(guess)
            settled, newton = (
                (value == 0) | (close & jnp.isfinite(slope)),
                jnp.where(value == 0, guess, newton),
            )
            fallback = jnp.where(jnp.isinf(high), 2 * (guess - value), (low + high) / 2)
            inside = settled | ((newton > low) & (newton < high))
            return jnp.where(inside, newton, fallback), low, high, settled, count + 1

        root, _, _, settled, _ = lax.while_loop(
            lambda state: (~state[3] & jnp.isfinite(state[0])).any() & (state[4] < 100),
            refine,
            (start, start, start + jnp.inf, np.zeros(shape, bool), 0),
        )
        return jnp.where(settled, root, jnp.nan)

    return lax.custom_root(
        lambda M: M - message(M),
        jnp.zeros(shape),
        solve,
        lambda linear, y: y / linear(jnp.ones(shape)),
    )


def solve_instant_coupled(message: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
    """`solve_instant` for entries that read each other, by Newton's method with backtracking."""

    def divided(function: Callable[[Array], Array], at: Array, target: Array) -> Array:
        slopes = jax.jacfwd(function)(at)
        return jnp.linalg.solve(jnp.where(jnp.isfinite(slopes), slopes, jnp.eye(len(at))), target)

    def solve(excess: Callable[[Array], Array], start: Array) -> Array:
        def refine(state: tuple) -> tuple:
            guess, share, _, count = state
            step = divided(excess, guess, value := excess(guess))
            trial = jnp.maximum(guess - share * step, guess / 10)
            settled = jnp.abs(step).max() <= 1e-12 * guess.max()
            kept = settled | (jnp.abs(excess(trial)).max() < jnp.abs(value).max())
            return jnp.where(kept, trial, guess), jnp.where(kept, 1, share / 2), settled, count + 1

        first = (jnp.abs(excess(start)), jnp.ones(()), False, 0)
        root, _, settled, _ = lax.while_loop(lambda x: ~x[2] & (x[3] < 200), refine, first)
        return jnp.where(settled, root, jnp.nan)

    return lax.custom_root(
        lambda M: M - message(M),
        jnp.zeros(shape),
        solve,
        lambda linear, y: divided(linear, jnp.zeros(shape), y),
    )
