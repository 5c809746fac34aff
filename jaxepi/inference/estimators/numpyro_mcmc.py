"""MCMC by any of numpyro's kernels, in coordinates that the curvature at the mode has whitened."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import HMC, MCMC
from numpyro.infer.mcmc import MCMCKernel

from jaxepi.errors import InputError
from jaxepi.inference.density.log_density import LogDensity, lowest_if_failed
from jaxepi.inference.estimators.dense_metric import DenseMetric, about_mode
from jaxepi.inference.estimators.map import Mode
from jaxepi.inference.estimators.sampling import Sample

# From a numpyro model to a kernel, as `numpyro.infer.NUTS` is.
type Sampler = Callable[[Callable[[], None]], Any]


def whitened_model(metric: DenseMetric, centre: np.ndarray) -> Callable[[], None]:
    """The density of z = centre + root·x, as a numpyro model whose one site is x."""
    height = jax.jit(lambda x: lowest_if_failed(-metric.target.potential(centre + metric.root @ x)))
    flat = dist.Normal(np.zeros(len(centre))).to_event(1).mask(False)

    def model() -> None:
        numpyro.factor("log_density", height(numpyro.sample("x", flat)))

    return model


def by_kernel(
    density: LogDensity,
    mode: Mode,
    sampler: Sampler,
    shape: tuple[int, int],
    warm_up: int,
    rng: np.random.Generator,
) -> Sample:
    metric, chains = about_mode(density, mode, shape[0], rng)
    kernel = sampler(whitened_model(metric, mode.point.z))
    if not isinstance(kernel, MCMCKernel):
        raise InputError(
            f"The sampler gave {type(kernel).__name__}, and no kernel of numpyro. Pass a class "
            "such as numpyro.infer.NUTS. Other samplers can take log_density."
        )
    starts = np.linalg.solve(metric.root, np.transpose([c.z - mode.point.z for c in chains])).T
    batches_itself = kernel.is_ensemble_kernel or isinstance(kernel, HMC)
    run = MCMC(
        kernel,
        num_warmup=warm_up,
        num_samples=shape[1],
        num_chains=shape[0],
        chain_method="vectorized" if batches_itself else jax.vmap,
        progress_bar=False,
    )
    with warnings.catch_warnings():  # It is harmless, and comes from numpyro's loop under vmap.
        warnings.filterwarnings("ignore", "Some donated buffers")
        run.run(jax.random.key(rng.integers(2**31)), init_params={"x": jnp.asarray(starts)})
    x, extra = run.get_samples(group_by_chain=True)["x"], run.get_extra_fields(group_by_chain=True)
    records = {name: np.asarray(extra[name]) for name in extra.keys() & {"diverging"}}
    return Sample(mode.point.z + np.asarray(x) @ metric.root.T, records, metric.tolerance)
