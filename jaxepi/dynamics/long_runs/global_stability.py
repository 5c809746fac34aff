"""Numerical evidence on the global stability of the endemic state. It is never proof.

If the flow shrinks every area, no cycle can persist (Li & Muldowney, SIAM J. Math. Anal. 27:1070,
1996). Areas obey the second additive compound of the Jacobian. Their long-run rate of growth is
the sum of the two leading Lyapunov exponents, and any Lozinskii measure bounds it from above.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params, StateLike
from jaxepi.dynamics.equilibria.disease_free import uninfected_start
from jaxepi.dynamics.equilibria.endemic import endemic_states
from jaxepi.dynamics.equilibria.system import System, prepare, require_ordinary
from jaxepi.dynamics.long_runs.lyapunov import QUICK_STEPS, average, follow
from jaxepi.errors import ConvergenceError, InputError, Notice
from jaxepi.models.model import Model
from jaxepi.models.parameters import is_traced
from jaxepi.solve.arithmetic.thresholds import UNSEEN, threshold_notices
from jaxepi.solve.simulate import checked_start
from jaxepi.support.tables import Tabular, apart_from

_ARRIVED = 1e-4


def second_compound(matrix: Numbers | Sequence[Sequence[float]]) -> Array:
    """The second additive compound: its eigenvalues are the sums of two of `matrix`'s.

    Rows and columns follow the pairs (0, 1), (0, 2), …, (1, 2), …. It works under jit and vmap.
    """
    matrix = jnp.asarray(matrix)
    if matrix.ndim != 2 or not 2 <= len(matrix) == matrix.shape[1]:
        raise InputError("The compound needs a square matrix of two rows or more.")
    k, l = np.array(list(itertools.combinations(range(len(matrix)), 2))).T
    i, j = k[:, None], l[:, None]
    same = matrix[i, k] * (j == l) + matrix[j, l] * (i == k)
    return same - matrix[i, l] * (j == k) - matrix[j, k] * (i == l)


def _weights(x: Array) -> Array:
    """The diagonal of P: for (S, I, M) that of Buonomo et al. (2012), and else relative areas."""
    if len(x) == 3:
        return jnp.stack([jnp.ones(()), x[1] / x[2], x[1] / x[2]])
    return jnp.stack([1 / (a * b) for a, b in itertools.combinations(x, 2)])


def _lozinskii(system: System, params: Params, x: Array) -> Array:
    """The bound on the measure of B = P'·P⁻¹ + P·J^[2]·P⁻¹ at x."""
    plain = system.plain()
    x = jnp.where(system.logs, jnp.exp(system.logs * jnp.maximum(x, -100.0)), x)
    weights, change = jax.jvp(_weights, (x,), (plain.field(x, params),))
    compound = second_compound(plain.jacobian(x, params))
    B = jnp.diag(change / weights) + compound * weights[:, None] / weights
    B = jnp.where(np.eye(len(B), dtype=bool), B, jnp.abs(B))
    if len(x) != 3:
        return B.sum(axis=1).max()
    # The paper's norm, max(|u|, |v| + |w|).
    return jnp.maximum(B[0, 0] + B[0, 1:].max(), B[1:, 1:].sum(axis=0).max() + B[1:, 0].sum())


@jax.jit
def _from_start(system: System, params: Params, y0: Array, endemic: Array) -> dict[str, Array]:
    batches = follow(system, params, y0, 2, QUICK_STEPS, observe=_lozinskii)
    rate, error = average(system, batches, batches.growth.sum(axis=1, keepdims=True))
    size = system.magnitude(endemic)
    distances = (jnp.abs(batches.ends - endemic) / jnp.where(size > 0, size, 1.0)).max(axis=1)
    return {
        "exponent_sum": rate[0],
        "error": error[0],
        "lozinskii": batches.observed.sum() / batches.days.sum(),
        "distance": lax.slice_in_dim(distances, -2, None).max(),
        "ok": batches.ok.all(),
    }


def _scattered(
    model: Model, params: Params, endemic: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """Starts all over the simplex of the population, with memory up to the message of everyone."""
    rng, infected = np.random.default_rng(seed), model.infected_index
    healthy = np.asarray(uninfected_start(model, params))
    total = np.abs(healthy).sum() or endemic.sum()
    named = model.declaration.compartments if model.declaration else ("S", "R", *model.infected)
    people = [name in named for name in model.states]
    # The last share is that of the people whom no state counts.
    shares = total * rng.dirichlet(np.ones(len(people) + 1), count)[:, :-1]
    if model.groups:  # Each group has a simplex of its own.
        states = len(model.one_group.states) - len(model.one_group.memory)
        within = rng.dirichlet(np.ones(states + 1), (count, len(model.groups)))[..., :-1]
        shares[:, people] = (total * within.mT * model.groups.shares).reshape(count, -1)
    ceiling = np.minimum(np.abs(endemic) / endemic[infected].sum(), 1.0)
    starts = shares * np.where(people, 1.0, ceiling)
    starts[1::2, infected] *= 10 ** rng.uniform(-6, 0, (count // 2, 1))
    return starts


@dataclass(frozen=True, eq=False, repr=False)
class GlobalStability(Tabular):
    """What became of each start, a row of `starts`. Rates are per day, after a transient.

    - `exponent_sum` is the rate at which areas grow, and `error` its standard error.
    - `lozinskii` is the average of the bound on that rate. Above zero it says nothing.
    - `distance` is how far the orbit ended from the endemic state, relative to that state.
    """

    states: tuple[str, ...]
    endemic: np.ndarray
    starts: np.ndarray
    exponent_sum: np.ndarray
    error: np.ndarray
    lozinskii: np.ndarray
    distance: np.ndarray
    warnings: tuple[Notice, ...]

    @property
    def arrived(self) -> np.ndarray:
        return self.distance < _ARRIVED

    @property
    def supported(self) -> bool:
        """Whether every orbit reached the endemic state, and shrank areas on the way."""
        return bool((self.arrived & (self.exponent_sum < -3 * self.error)).all())

    def _rows(self) -> list[dict[str, object]]:
        names = ("exponent_sum", "error", "lozinskii", "distance")
        columns = apart_from(names, dict(zip(self.states, self.starts.T, strict=True)))
        columns |= {name: getattr(self, name) for name in names}
        return [{k: float(v[i]) for k, v in columns.items()} for i in range(len(self.starts))]

    def describe(self) -> str:
        bound = self.lozinskii.max()
        return (
            f"The orbits {'support' if self.supported else 'do not support'} global stability of "
            "the endemic state. This is numerical evidence, not proof.\n"
            f"Orbits that reached it: {self.arrived.sum()} of {len(self.starts)}\n"
            f"Largest sum of the two leading exponents: {self.exponent_sum.max():.4g} per day\n"
            f"Largest average of the Lozinskii bound: {bound:.4g} per day"
            + ("" if bound < 0 else " (not negative, so it says nothing)")
        )


def global_stability(
    model: Model, params: Params, *, starts: int | Sequence[StateLike] | Numbers = 32, seed: int = 0
) -> GlobalStability:
    """Evidence on whether the endemic state attracts every orbit that has infection.

    `starts` is a number of random starts in the invariant region, or a list of initial states.

    `seed` chooses the random ones.
    """
    if is_traced((params, starts)):
        raise InputError("global_stability cannot run under jit or vmap. Call it in a loop.")
    require_ordinary(model, "The evidence of global stability")
    system, params = prepare(model, params)
    system.require_autonomous("Global stability")
    if system.size < 2:
        raise InputError(
            "This model has one free state, so it has no areas and cannot cycle. Its equilibria "
            "tell the whole story: see `equilibria`."
        )
    found = endemic_states(system, params)
    if not found.number:
        if system.faces != (system,):
            raise InputError(
                "There is no state at which all the infected states persist. Leave the strains "
                "that die out from the model: `equilibria` shows which."
            )
        if not found.converged:
            raise ConvergenceError("The search for the endemic state failed. Check the model.")
        raise InputError("There is no endemic state at these parameters. See `equilibria`.")
    endemic = np.asarray(system.expand(found.highest, params))
    if isinstance(starts, int | np.integer):
        starts = _scattered(model, params, endemic, max(int(starts), 0), seed)
    starts = np.array([checked_start(model, y0) for y0 in np.atleast_1d(np.asarray(starts))])
    if not len(starts) or not starts[:, model.infected_index].any(axis=1).all():
        raise InputError("There must be at least one start, and some infection in each.")
    runs = jax.device_get([_from_start(system, params, y0, found.highest) for y0 in starts])
    ok = np.array([run.pop("ok") for run in runs])
    if not ok.all():
        raise ConvergenceError(
            f"The orbit from {starts[~ok][0].tolist()} could not be followed. If that state is "
            "outside the model's region, pass your own starts."
        )
    columns = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    notices = threshold_notices(model, params, UNSEEN)
    if ((columns["distance"] >= _ARRIVED) & (columns["exponent_sum"] < 0)).any():
        message = (
            "Some orbits ended away from the endemic state: on a cycle, at another equilibrium, "
            "or still on their way. A negative sum of exponents is no evidence for those."
        )
        notices.append(Notice("not-arrived", message))
    return GlobalStability(tuple(model.states), endemic, starts, **columns, warnings=tuple(notices))
