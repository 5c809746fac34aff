"""Stochastic variational inference by numpyro, checked by Pareto-smoothed importance sampling.

The guide is a normal that starts as the Laplace approximation. The shape k of the tail of its
importance weights says whether it can stand for the posterior (Yao, Vehtari, Simpson & Gelman,
ICML 2018).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.infer import SVI, Trace_ELBO
from scipy.special import expit, logsumexp

from jaxepi.errors import ConvergenceError, Notice
from jaxepi.inference.density.log_density import LogDensity
from jaxepi.inference.estimators.dense_metric import about_mode
from jaxepi.inference.estimators.importance import Weighted, heights_of
from jaxepi.inference.estimators.map import Mode
from jaxepi.inference.estimators.numpyro_mcmc import whitened_model
from jaxepi.inference.estimators.sampling import Sample

PARETO_LIMIT = 0.7
_LEAST_PROPOSALS = 4000
_STRETCH, _MOST_MISSED = 3.0, 0.05
# With more coordinates than this, the guide learns a scale along each axis of the Laplace
# approximation, and no further correlations.
_FULL_RANK = 30


def _normal(own: dict[str, Any]) -> dist.Distribution:
    scales = jnp.exp(own["log_scales"])
    if "shear" not in own:
        return dist.Normal(own["centre"], scales).to_event(1)
    root = jnp.diag(scales) + jnp.tril(own["shear"], -1)
    return dist.MultivariateNormal(own["centre"], scale_tril=root)


def _trained(model: Any, size: int, optimizer: Any, steps: int, key: Any) -> dist.Distribution:
    shapes = {"centre": (size,), "log_scales": (size,)}
    shapes |= {"shear": (size, size)} if size <= _FULL_RANK else {}  # type: ignore[dict-item]

    def guide() -> None:
        own = {name: numpyro.param(name, jnp.zeros(shape)) for name, shape in shapes.items()}
        x = _normal(own).sample(numpyro.prng_key())
        # Without the score, the gradient has no noise where the guide is right (Roeder, Wu &
        # Duvenaud, NeurIPS 2017).
        numpyro.sample("x", dist.Delta(x, _normal(lax.stop_gradient(own)).log_prob(x), 1))

    svi = SVI(model, guide, optimizer, Trace_ELBO(num_particles=2, vectorize_particles=False))
    return _normal(svi.run(key, steps, progress_bar=False, stable_update=True).params)


def pareto_k(log_weights: np.ndarray) -> float:
    from arviz_stats.base import array_stats

    weights = np.exp(log_weights - log_weights.max())
    if weights.min() > 0.5:  # They have no tail, and a fit to one would read rounding errors.
        return 0.0
    if (weights > 1e-100).mean() < 0.2:
        return np.inf
    return float(array_stats.pareto_khat(weights[None], r_eff=1.0, tail="right"))


def _missed(
    guide: dist.Distribution, x: Array, heights: np.ndarray, height: Callable[[Array], np.ndarray]
) -> float:
    """The share of the posterior that lies outside the region which holds 99% of the guide.

    The guide's own draws seldom go there, so k can pass a ridge that bends out of their sight.
    """
    own, wide = np.asarray(guide.log_prob(x)), guide.mean + _STRETCH * (x - guide.mean)
    edge, stretched = np.quantile(own, 0.01), own - x.shape[1] * np.log(_STRETCH)
    inside = logsumexp((heights - own)[own >= edge])
    outside = logsumexp((height(wide) - stretched)[np.asarray(guide.log_prob(wide)) < edge])
    return float(expit(outside - inside))


def _doubts(k: float, missed: float) -> list[Notice]:
    if k > PARETO_LIMIT:
        message = (
            f"The Pareto k of this variational fit is {k:.2f}, above {PARETO_LIMIT}, so it is not "
            "to be trusted: its intervals are probably too narrow. Use nuts, or more steps."
        )
        return [Notice("high-pareto-k", message)]
    message = (
        f"About {missed:.0%} of the posterior lies beyond the variational guide, so the intervals "
        "are too narrow. Use nuts."
    )
    return [Notice("rough-intervals", message)] if missed > _MOST_MISSED else []


def by_svi(
    density: LogDensity,
    mode: Mode,
    optimizer: Any,
    steps: int,
    draws: int,
    rng: np.random.Generator,
) -> Sample:
    """The guide's draws, resampled by their importance weights if k allows that."""
    import optax

    metric, centre = about_mode(density, mode, 4, rng)[0], mode.point.z
    training, drawing = jax.random.split(jax.random.key(rng.integers(2**31)))
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.02, steps))
    guide = _trained(whitened_model(metric, centre), len(centre), optimizer, steps, training)

    def height(x: Array) -> np.ndarray:
        return heights_of(density, centre + np.asarray(x) @ metric.root.T)

    x: Any = guide.sample(drawing, (max(4 * draws, _LEAST_PROPOSALS),))
    log_weights = (heights := height(x)) - np.asarray(guide.log_prob(x))
    if not (rows := np.flatnonzero(np.isfinite(log_weights))).size:
        raise ConvergenceError("SVI ended where the model fails. Lower its learning rate.")
    if (k := pareto_k(log_weights[rows])) <= PARETO_LIMIT:
        rows = rows[Weighted(x[rows], log_weights[rows], np.zeros(()), ()).resampled(draws, rng)]
    z = centre + np.asarray(x)[np.resize(rows, draws)] @ metric.root.T
    notices = _doubts(k, _missed(guide, x, heights, height))
    return Sample(z[None], {"pareto_k": np.full((1, draws), k)}, metric.tolerance, notices, True)
