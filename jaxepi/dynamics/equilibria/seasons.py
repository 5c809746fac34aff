"""A model with a season: the dates on which its rates jump, its mean, and its threshold."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params
from jaxepi.dynamics.equilibria.newton import (
    implicit_root,
    linearised,
    newton,
)
from jaxepi.dynamics.equilibria.structure.probing import probed_values
from jaxepi.dynamics.equilibria.system import System
from jaxepi.models.model import Model
from jaxepi.solve.switches import find_switches
from jaxepi.support.program import TieredProgram

MOST_JUMPS = 64
# A prime number of steps, so that they also sample a forcing whose period divides the model's.
_STEPS, _HALVINGS = 733, 12


def unforced(system: System) -> System:
    """The system with no policy, and with its rates averaged over a period."""
    if system.autonomous:
        return system
    model = system.model.without_policy()
    return dataclasses.replace(system, model=model, autonomous=True, averaged=True)


@TieredProgram
def jump_phases(model: Model, params: Params) -> Array:
    """The shares of the first period at which a rate may jump, in order; and then 1s.

    They move with the parameters. If the last is not 1, there are more than MOST_JUMPS.
    """
    declared, period = model.jump_times(params), model.period
    times = jnp.zeros(0) if declared is None else declared
    # The jumps of a delayed signal come back at other times, which are no dates of the season.
    own = {**params, model.delay.lag: jnp.zeros(())} if model.delay else params
    if switches := find_switches(model, own):

        def onward(t: Array, _: None) -> tuple[Array, Array]:
            t = jnp.minimum(switches.after(t + 1e-10 * period, jnp.array(float(period))), period)
            return t, t

        times = jnp.append(times, lax.scan(onward, jnp.zeros(()), length=MOST_JUMPS + 1)[1])
    shares = times / period
    shares = jnp.where((shares > 1e-10) & (shares < 1 - 1e-10), shares, 1.0)
    return jnp.sort(jnp.append(shares, 1.0))[: MOST_JUMPS + 1]


def season_grid(model: Model, params: Params) -> tuple[Numbers, Numbers]:
    """The middles and the lengths of short steps with no jump inside, as shares of a period."""
    edges: Numbers = np.linspace(0, 1, _STEPS + 1)
    if model.breakpoints or find_switches(model, params):
        edges = jnp.sort(jnp.append(edges, jump_phases(model, params)))
    lengths = edges[1:] - edges[:-1]
    return edges[:-1] + lengths / 2 - 1e-9 * (lengths == 0), lengths


@TieredProgram
def _uninfected_rates(system: System, params: Params, x: Array, times: Numbers) -> Array:
    return jax.vmap(system.field, (None, None, 0))(x, params, times)[:, ~system.infected]


def moves_uninfected(system: System, params: Params) -> bool:
    """Whether a season moves the state without infection, as one of births or vaccination does."""
    if system.autonomous or system.model.delay:
        return False
    model, plain = system.model, system.plain()
    values = {name: probed_values(model, name, v, False)[0] for name, v in params.items()}
    x = np.linspace(0.1, 0.2, plain.size) / plain.size * ~plain.infected
    times = model.period * ((np.arange(_STEPS) + 0.5) / _STEPS + [[0], [7]]).ravel()
    with jax.core.eval_context():
        now, later = np.split(
            np.asarray(_uninfected_rates(plain, values, jnp.asarray(x), times)), 2
        )
    noise = 1e-9 * abs(now).max(axis=0)
    return bool((np.ptp(now, axis=0) > noise).any() and (abs(later - now) <= noise).all())


def uninfected_path(system: System, x: Array, params: Params) -> Array:
    """The periodic state without infection close to x, over the `season_grid` of a plain system."""
    times, days = (system.model.period * part for part in season_grid(system.model, params))
    free, identity = np.flatnonzero(~system.infected), np.eye((~system.infected).sum())
    whole = np.eye(len(x))[free]

    def step(own: Array, now: tuple) -> tuple[Array, Array]:
        """By the linearly implicit midpoint rule."""
        value, slopes = linearised(lambda own: system.field(own @ whole, params, now[0])[free])(own)
        change = jnp.linalg.solve(identity - now[1] / 2 * slopes, now[1] * value)
        return own + change, own + change / 2

    def miss(own: Array) -> Array:
        return lax.scan(step, own, (times, days))[0] - own

    start = lax.stop_gradient(x[free])
    sizes = jnp.abs(start) + 1e-3 * jnp.abs(start).max()
    root = newton(lambda own: lax.stop_gradient(linearised(miss)(own)), start, lambda _: sizes)
    path = lax.scan(step, implicit_root(miss, root.x, sizes), (times, days))[1]
    return path @ whole * jnp.where(root.converged, 1.0, np.nan)


def periodic_radius(series: Array, days: Numbers, guess: Array) -> Array:
    """The R at which F(t)/R − V(t) neither grows nor fades over a period.

    That is R0 (Bacaër & Guernaoui, J. Math. Biol. 53:421, 2006; Wang & Zhao, J. Dyn. Diff. Equat.
    20:699, 2008). `series` holds F and V for each step, and `days` are their lengths.
    """
    identity = np.eye(series.shape[-1])

    def growth(log_radius: Array, series: Numbers, days: Numbers) -> Array:
        small = (series[:, 0] * jnp.exp(-log_radius) - series[:, 1]) * days[:, None, None]
        small /= 2**_HALVINGS
        change = small @ (identity + small @ (identity / 2 + small / 6))
        change = lax.fori_loop(0, _HALVINGS, lambda _, c: 2 * c + c @ c, change)

        def onward(product: Array, change: Array) -> tuple[Array, Array]:
            product += change @ product
            return product / (size := jnp.abs(product).sum()), jnp.log(size)

        def squared(product: Array, _: None) -> tuple[Array, Array]:
            return product @ product / (size := jnp.abs(product @ product).sum()), jnp.log(size)

        product, sizes = lax.scan(onward, jnp.asarray(identity), change)
        powers = lax.scan(squared, product, length=40)[1]  # Its spectral radius, by Gelfand.
        return (sizes.sum() + powers @ 0.5 ** np.arange(1, 41))[None]

    start, *fixed = lax.stop_gradient((jnp.log(guess)[None], series, days))
    root = newton(linearised(lambda w: growth(w, *fixed)), start, jnp.ones_like, tolerance=1e-7)
    found = implicit_root(lambda w: growth(w, series, days), root.x, jnp.ones(1))
    return jnp.exp(found[0]) * jnp.where(root.converged, 1.0, np.nan)
