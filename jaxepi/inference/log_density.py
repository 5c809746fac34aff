"""The log density of a fit, for users' own optimisers and samplers."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import cast

import equinox as eqx
import jax
import numpy as np
import numpyro
from jax import Array
from numpy.typing import ArrayLike

from jaxepi.custom_types import Numbers, Params
from jaxepi.inference.checks.feedback import nulls_of, searched
from jaxepi.inference.density.log_density import lowest_if_failed
from jaxepi.inference.density.target import Target
from jaxepi.inference.estimators.estimate import Options, find_mode
from jaxepi.inference.estimators.map import SEARCH_TOLERANCE, STARTS, Mode
from jaxepi.inference.estimators.sampling import Sample
from jaxepi.inference.filters.state_space import StateSpaceModel
from jaxepi.inference.log_likelihood import total_of
from jaxepi.inference.observations.data import Observations
from jaxepi.inference.posterior.pose import pose
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.priors.flat_vector import FlatVector
from jaxepi.inference.priors.sites import sample_site
from jaxepi.inference.priors.space import Priors
from jaxepi.inference.results.fit import Fit
from jaxepi.inference.results.summary import conclude
from jaxepi.models.model import Model
from jaxepi.series.rules import When
from jaxepi.support.threads import in_background, on_cpu


@eqx.filter_jit
def _named(target: Target, z: Array) -> tuple[Params, Array]:
    return target.space.params(z), target.log_prior(z)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LogPosterior(Posterior, FlatVector):
    """The log posterior of one flat unconstrained vector, with the Jacobian of the transforms.

    It is a pure function under jit, grad and vmap, and is −inf where the solve fails. `names` says
    what each entry is, and `warnings` what to know of the data and the model.
    """

    options: Options = dataclasses.field(default_factory=Options)
    __repr__ = FlatVector.__repr__

    def __call__(self, x: ArrayLike, key: Array | None = None) -> Array:
        """The log posterior at the vector `x`.

        With particles it is one run, whose random numbers come from `key`, or else the seed.
        """
        target = self.target if key is None else self.target.with_key(key)
        params, log_prior = _named(target, self._vector(x))
        return lowest_if_failed(
            total_of(cast(StateSpaceModel, target.likelihood), params) + log_prior
        )

    @cached_property
    def _mode(self) -> Mode:
        rng = np.random.default_rng(self.options.seed)
        with on_cpu():  # In a thread of its own, since it may first be wanted under a trace.
            return in_background(lambda: find_mode(self, self.options, rng)).result()

    @property
    def start(self) -> np.ndarray:
        """The best optimum of a search from many starts, which is made when first asked for."""
        return np.array(self._mode.point.z)

    def numpyro_model(self) -> dict[str, Numbers]:
        """A site for each free parameter, under its name, and a factor for the data."""
        free = {b.name: sample_site(self.space, b, self.prior) for b in self.space.blocks}
        numpyro.factor("log_likelihood", total_of(self.likelihood, self.space.fixed | free))
        return free

    @on_cpu()
    def to_fit(self, draws: Mapping[str, ArrayLike]) -> Fit:
        """A `Fit` from any sampler's `draws`: each free parameter's array, by chain and draw."""
        z = self._chains(draws)
        null = searched(nulls_of([self])[0], self.options)
        sample = Sample(z, {}, SEARCH_TOLERANCE)
        fit = conclude(self._mode.suited(self), self._mode, sample, null, self.options)
        return dataclasses.replace(fit, method="mcmc")


def log_density(
    model: Model,
    series: Observations,
    params: Priors,
    *,
    population: float | None = None,
    start: When | None = None,
    particles: int | None = None,
    seed: int = 0,
    starts: int = STARTS,
) -> LogPosterior:
    """The log posterior that `fit` searches and samples, from the same arguments.

    `series`, `params`, `population`, `start` and `particles` are those of `fit`. `seed` and
    `starts` are for the search that finds `density.start`.

    - `density(x)` takes a flat unconstrained vector, such as `density.start`.
    - `density.constrain(x)` gives the parameters by name, and `unconstrain` is its inverse.
    - `density.numpyro_model` is the same posterior as a numpyro model, of no arguments.
    - `density.to_fit(draws)` makes a `Fit` of your own draws.
    """
    options = Options(seed=seed, starts=starts)
    posed = pose(model, series, params, population, start, particles)
    given = (getattr(posed, each.name) for each in dataclasses.fields(posed))
    target = posed.target.with_key(jax.random.key(seed))
    density = LogPosterior(*given, options).but(posed.prior, target)  # type: ignore[call-arg]
    vars(density)["space"] = posed.space  # It could not be built under a user's first trace.
    return density
