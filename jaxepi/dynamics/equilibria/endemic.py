"""Every endemic state, with no guess, in compiled code.

Pin the first infected state at the log-level L and solve the other equations. Endemic states are
the zeros of the growth rate r(L) that is left. L is marched upward, in long steps where r is flat
and in steps too short to pass two zeros where r heads for zero. Where strains coexist, each is
marched up in turn from the endemic state of the others. Where states can rest at zero (strains,
imitation games) there are several such curves, and Newton from many starts is added.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params, Scalar
from jaxepi.dynamics.equilibria.disease_free import uninfected_start
from jaxepi.dynamics.equilibria.group_levels import held, in_proportion
from jaxepi.dynamics.equilibria.newton import linearised, newton, solve_pinned
from jaxepi.dynamics.equilibria.system import System
from jaxepi.support.program import TieredProgram

SLOTS = 6
_LOWEST, _HIGHEST, _SHORTEST_STEP, _LONGEST_STEP = -80.0, 40.0, 1e-4, 16.0


class Endemic(NamedTuple):
    """`states` has SLOTS rows of coordinates: `number` states, lowest first, and then NaN.

    `floor` is where the march began: at rest but for a trace of infection, which grows or dies.
    """

    states: Array
    number: Array
    converged: Array
    floor: Array

    @property
    def highest(self) -> Array:
        """The state with the most infection; NaN if there is none."""
        return self.states[jnp.maximum(self.number - 1, 0)]


class _Pinned(NamedTuple):
    x: Array
    tangent: Array  # dx/dL
    rate: Array
    slope: Array
    sign: Array  # Of the rate; zero within rounding error.


class _March(NamedTuple):
    here: _Pinned
    step: Array
    resume: _Pinned  # Where the march goes on, once the zero in `bracket` is found.
    bracket: Array  # NaN while marching.
    sign: Array  # The last that was not zero; while refining, that below the bracket.
    found: Endemic
    done: Array
    turns: Array


def _select[T](condition: Array, new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def _limit_logs(logs: np.ndarray, step: Array) -> Array:
    return jnp.where(logs, jnp.clip(step, -2.0, 2.0), step)


def pinned_update(
    value: Array, jacobian: Array, magnitude: Array, pivot: int
) -> tuple[Array, Array]:
    """Newton's step with the level of `pivot` held, and the derivative of x by that level."""
    columns = -jnp.stack([value, jacobian[:, pivot]], axis=1)
    both = solve_pinned(jacobian, columns, magnitude, [pivot])
    return both[:, 0], both[:, 1] + (np.arange(len(value)) == pivot)


def _pin(
    system: System, params: Params, guess: Array, rising: np.ndarray, pivot: int
) -> tuple[_Pinned, Array]:
    if system.model.groups:
        root = held(system, params, guess, rising)
        excess, slope = jnp.expm1(root.x[-1]), jnp.exp(root.x[-1]) * root.tangent[-1]
        sign = jnp.where(jnp.abs(excess) > 1e-14, jnp.sign(excess), 0.0)
        return _Pinned(root.x[:-1], root.tangent[:-1], excess, slope, sign), root.converged
    root = newton(
        linearised(lambda x: system.field(x, params)),
        guess,
        system.magnitude,
        update=functools.partial(pinned_update, pivot=pivot),
        move=lambda x, step: x + _limit_logs(system.logs, step),
        tolerance=1e-8,
    )
    row = root.jacobian[pivot]
    rate = root.value[pivot] + (row * root.step).sum()
    noise = 1e-14 * (jnp.abs(row) * system.magnitude(root.x)).sum()
    sign = jnp.where(jnp.abs(rate) > noise, jnp.sign(rate), 0.0)
    pinned = _Pinned(root.x, root.tangent, rate, (row * root.tangent).sum(), sign)
    return pinned, root.converged & jnp.isfinite(rate)


def predict(system: System, x: Array, tangent: Array, step: Array) -> Array:
    """Extrapolate each state as a power of prevalence, which is exact for memory."""
    power = tangent / x
    as_power = ~system.logs & (jnp.abs(power) < 4)
    return jnp.where(as_power, x * jnp.exp(power * step), x + tangent * step)


def _next_step(point: _Pinned, before: _Pinned, last: Array) -> Array:
    reach = jnp.abs(point.rate / point.slope)
    # Terms up to the square of prevalence cannot grow to a fifth of the rate within this step.
    steepest = jnp.maximum(jnp.abs(point.slope), jnp.abs(before.slope))
    flat = 0.5 * jnp.log(0.2 * jnp.abs(point.rate) / steepest)
    step = jnp.minimum(jnp.where(flat > 1, flat, 1.0), jnp.clip(2 * last, 1.0, _LONGEST_STEP))
    closing = point.sign * point.slope < 0
    return jnp.where(closing, jnp.minimum(step, jnp.maximum(1.3 * reach, 1e-8)), step)


def _march(system: System, params: Params, origin: Array, rising: np.ndarray) -> Endemic:
    """From a state with none of the `rising` coordinates, of which the first is pinned."""
    pivot = system.pivot if rising[system.pivot] else int(rising.argmax())

    def level_of(x: Array) -> Array:
        return jnp.where(rising, x, 0.0).sum() / rising.sum() if system.model.groups else x[pivot]

    def advance(march: _March) -> _March:
        here, found, first = march.here, march.found, march.turns == 0
        refining = ~jnp.isnan(march.bracket[0])
        guess = predict(system, here.x, here.tangent, march.step)
        point, solved = _pin(system, params, guess, rising, pivot)
        level, feasible = level_of(point.x), system.feasible(point.x, params)
        # A short step into negative states is the end of the curve; a long one may have strayed.
        # While infection still grows it may have cut a corner, as where a population collapses.
        short = march.step < jnp.where(march.sign > 0, _SHORTEST_STEP, 0.1)
        accepted = solved & (feasible | refining | short)
        crossed = accepted & ~refining & (point.sign * march.sign < 0)
        below = point.sign == march.sign
        narrowed = jnp.where(jnp.array([below, ~below]), level, march.bracket)
        bracket = jnp.where(crossed, jnp.array([level_of(here.x), level]), narrowed)
        newton_step = -point.rate / point.slope
        inside = (level + newton_step >= bracket[0]) & (level + newton_step <= bracket[1])
        tight = (jnp.abs(newton_step) < 1e-8) | (point.sign == 0) | (jnp.ptp(bracket) < 1e-13)
        settled = accepted & refining & tight
        last_step = jnp.where(jnp.abs(newton_step) < 1e-8, newton_step, 0.0)
        root = predict(system, point.x, point.tangent, last_step)
        stored = settled & feasible
        slot = (stored & (np.arange(SLOTS) == found.number))[:, None]
        bracketed = (refining | crossed) & ~settled
        onward = _select(settled, march.resume, point)
        step = jnp.where(
            bracketed,
            jnp.where(inside, newton_step, bracket.mean() - level),
            _next_step(onward, here, jnp.where(first, _LONGEST_STEP, jnp.abs(march.step))),
        )
        sign = jnp.where(bracketed | (onward.sign == 0), march.sign, onward.sign)
        if system.model.groups:  # The curve stops where the susceptibles run out.
            ahead = predict(system, onward.x, onward.tangent, jnp.array(0.05))
            feasible &= system.feasible(ahead, params) | (sign > 0) | (onward.rate > -0.5)
        ended = accepted & ~bracketed & ((level_of(onward.x) > _HIGHEST) | ~feasible)
        stuck = (~accepted & (refining | (march.step < _SHORTEST_STEP))) | (march.turns > 600)
        # Overflow far above the last zero is the model's own end, not a failure.
        overflowed = stuck & ~refining & ~jnp.isfinite(point.rate) & (march.sign < 0)
        count = found.number + stored
        complete = (ended | overflowed) & (sign != 0) & (count <= SLOTS)
        floor = jnp.where(first, point.x, found.floor)
        return _March(
            here=_select(accepted, onward, here),
            step=jnp.where(accepted, step, march.step / 4),
            resume=_select(crossed, point, march.resume),
            bracket=jnp.where(bracketed, bracket, jnp.nan),
            sign=jnp.where(accepted, sign, march.sign),
            found=Endemic(jnp.where(slot, root, found.states), count, complete, floor),
            done=ended | stuck,
            turns=march.turns + 1,
        )

    zero, x = jnp.zeros(()), jnp.where(rising, _LOWEST, origin)
    x = in_proportion(system, params, x, rising) if system.model.groups else x
    start = _Pinned(x, jnp.zeros_like(x), zero, zero, zero)
    nothing = Endemic(jnp.full((SLOTS, len(x)), jnp.nan), jnp.array(0), jnp.array(False), x)
    first = _March(
        start, zero, start, jnp.full(2, jnp.nan), zero, nothing, jnp.array(False), jnp.array(0)
    )
    found = lax.while_loop(lambda march: ~march.done, advance, first).found
    return found._replace(number=jnp.minimum(found.number, SLOTS))


def scatter(system: System, params: Params, present: np.ndarray) -> Array:
    """Equilibria by Newton from scattered starts, one for each row of `present`; else NaN.

    A row says which infected coordinates are not zero. The result is in `system.plain()`.
    """
    plain, logs, rng = system.plain(), system.infected, np.random.default_rng(0)
    shape = np.shape(present)
    y = uninfected_start(system.model, params)
    own, total = jnp.abs(plain.compress(y)), jnp.abs(y).sum()
    total = jnp.where(total > 0, total, 1.0)
    level = total * 10 ** rng.uniform(-6, -0.5, (shape[0], 1))
    # A state may be of the size of its start, of the population, of the infection, or a share.
    sizes: list[Scalar] = [jnp.where(own > 0, own, total), total, level, 1.0]
    choice = np.where(rng.random(shape) < 0.5, 0, rng.integers(0, 4, shape))
    starts = jnp.select([choice == k for k in range(4)], sizes) * rng.uniform(0.02, 1.2, shape)
    starts = jnp.where(logs, jnp.log(level) + rng.uniform(-1, 1, shape), starts)

    def search(start: Array, present: Numbers, least: Numbers) -> Array:
        def states(x: Array) -> Array:
            return jnp.where(logs, present * jnp.exp(logs * x), x)

        def rates(x: Array) -> Array:
            values = plain.field(states(x), params)
            return jnp.where(logs, jnp.where(present, values * jnp.exp(-x * logs), x), values)

        def move(x: Array, step: Array) -> Array:
            x_new = x + _limit_logs(logs, step)
            return jnp.where(system.bounded, jnp.maximum(x_new, least * x), x_new)

        root = newton(linearised(rates), start, system.magnitude, move=move, iterations=60)
        x = states(root.x)
        x = jnp.where(~logs & (jnp.abs(x) < 1e-20 * jnp.abs(start)), 0.0, x)
        stays_absent = jnp.all((plain.field(x, params) == 0) | present | ~logs)
        return jnp.where(root.converged & stays_absent & plain.feasible(x, params), x, jnp.nan)

    # Half the starts may land on a face; the others are kept inside.
    return jax.vmap(search)(starts, present, 0.2 * (np.arange(shape[0]) % 2))


def _with_scattered(system: System, params: Params, marched: list[Endemic]) -> Endemic:
    found = scatter(system, params, np.tile(system.logs, (64, 1)))
    found = jnp.where(system.logs, jnp.log(found), found)
    states = jnp.concatenate([*(each.states for each in marched), found])
    size = system.magnitude(states)
    slack = 1e-6 * size + 1e-12 * jnp.nanmax(size, axis=0)
    same = (jnp.abs(states[:, None] - states[None]) <= slack).all(axis=2)
    fresh = jnp.isfinite(states).all(axis=1) & ~jnp.tril(same, -1).any(axis=1)
    order = jnp.argsort(jnp.where(fresh, states[:, system.pivot], jnp.inf))[:SLOTS]
    count = fresh.sum()
    converged = (marched[0].converged | (count > 0)) & (count <= SLOTS)
    states = jnp.where(fresh[order, None], states[order], jnp.nan)
    return Endemic(states, jnp.minimum(count, SLOTS), converged, marched[0].floor)


@TieredProgram
def _search(system: System, params: Params, borders: list[tuple[System, Array]]) -> Endemic:
    params = lax.stop_gradient(dict(params))
    clean = system.plain().compress(uninfected_start(system.model, params))
    starts = [(x, system.logs & ~face.logs) for face, x in borders] or [(clean, system.logs)]
    marched = [_march(system, params, *start) for start in starts]
    return _with_scattered(system, params, marched) if system.has_faces else marched[0]


def endemic_states(
    system: System, params: Params, known: dict[System, Endemic] | None = None
) -> Endemic:
    """The equilibria with every infected state of a face positive. It works under jit and vmap.

    `known` gathers those of each face that is searched on the way, for use at the same parameters.
    """
    known = {} if known is None else known
    if system not in known:
        below = (
            [f for f in system.faces if {*system.absent} < {*f.absent}] if system.absences else []
        )
        nearest = [f for f in below if not any({*other.absent} < {*f.absent} for other in below)]
        borders = [(face, endemic_states(face, params, known).highest) for face in nearest]
        known[system] = _search(system, params, borders)
    return known[system]
