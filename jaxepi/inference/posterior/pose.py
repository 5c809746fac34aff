"""A user's arguments, checked and made into a `Posterior`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers
from jaxepi.errors import InputError, Notice
from jaxepi.inference.filters.particle_filter import particle_count
from jaxepi.inference.observations.channels import everyone
from jaxepi.inference.observations.data import Data, Observations, prepare
from jaxepi.inference.observations.noise import NOISE_PARAMETERS
from jaxepi.inference.posterior.parameters import (
    as_it_stands,
    check_parameters,
    likelihood_parameters,
    threshold_limit,
)
from jaxepi.inference.posterior.posterior import Posterior, ranges_of
from jaxepi.inference.priors.named import ESTIMATE
from jaxepi.inference.priors.space import Priors, Space, resolve_prior
from jaxepi.models.arrays import placeholders
from jaxepi.models.declare import own_population
from jaxepi.models.effects.doubts import doubts
from jaxepi.models.groups.values import with_elements
from jaxepi.models.model import Model
from jaxepi.series.rules import When
from jaxepi.solve.arithmetic.thresholds import threshold_notices
from jaxepi.support.program import InterpretedProgram

# Populations that differ by less than this share are the same one, counted with or without a few.
_SAME_SIZE = 0.05


@InterpretedProgram
def _head_counts(model: Model, space: Space, points: Numbers) -> Array:
    return jax.vmap(lambda z: jnp.asarray(everyone(model, space.params(z))))(points)


def fixed_head_count(posterior: Posterior) -> float | None:
    """The people with whom a model in people starts, unless an estimate could move that much."""
    if posterior.model.units != "people":
        return None
    # Each free parameter in turn is moved, to a quartile of its prior.
    median, upper = np.quantile(posterior.prior.quantiles, [0.5, 0.75], axis=0)
    points = np.where(np.eye(len(median) + 1, len(median), -1, bool), upper, median)
    counts = np.asarray(_head_counts(posterior.model, posterior.space, np.asarray(points)))
    return float(counts[0]) if np.ptp(counts) < _SAME_SIZE * counts[0] else None


def _population_notices(posterior: Posterior) -> list[Notice]:
    given = posterior.data.population
    if not given or given == 1 or not (count := fixed_head_count(posterior)):
        return []
    # One that knows its population may well leave out people, such as the immune.
    excess = count / given - 1 if own_population(posterior.model) else abs(count / given - 1)
    message = (
        f"The model counts people, and starts with {count:,.0f} whatever the population, which is "
        f"{given:,.0f}. Give from_flows a population and leave S0 out, or correct one of the two."
    )
    return [Notice("population-unused", message)] if excess > _SAME_SIZE else []


def _checked(model: Model, data: Data, given: Priors) -> tuple[Posterior, list[str]]:
    """The posterior, and the known parameters that it leaves out because nothing uses them."""
    ranges, others = ranges_of(model, data, given), likelihood_parameters(model, data)
    parameters = {name: resolve_prior(name, value, ranges[name]) for name, value in given.items()}
    used = model.usage(placeholders(parameters)).read
    idle = [name for name in given if name not in used and name not in others]
    known = [name for name in idle if model.parameter(name) or name in NOISE_PARAMETERS]
    posterior = Posterior(model, data, {k: v for k, v in parameters.items() if k not in known})
    space = posterior.space
    # Free parameters are passed as abstract values, which are checked for presence but not range.
    eqx.filter_eval_shape(
        lambda z: check_parameters(model, data, space.params(z), quietly=True),
        np.zeros(len(space.names)),
    )
    if stray := [name for name in space.owners if name in idle]:
        raise InputError(
            f"Nothing uses {stray[0]}, so it cannot be estimated. Remove or rename it."
        )
    for names, dimensions in (
        (space.owners, ("chain", "draw")),
        ([each.on for each in model.drift], ("quantile", "time")),
    ):
        if taken := {*names} & {*dimensions, *["group"] * bool(model.groups)}:
            raise InputError(f"A fit has a dimension called {min(taken)}. Rename that parameter.")
    return posterior, known


def _news_notices(posterior: Posterior) -> list[Notice]:
    """News that does not span the data, or is in units that the prior of zeta was not meant for."""
    if not (news := posterior.model.news):
        return []
    data = posterior.data
    first = min(data.edges(each)[0] for each in data.observed)
    if news.days[0] >= data.end or news.end <= 0:
        raise InputError("The news and the series share no day. Check the dates of both.")
    notices = news.held_notices(data.end, "the series")
    if (late := news.days[0] - first) > 1e-6:
        message = f"The news begins {late:g} days after the series. Until then there is none."
        notices.append(Notice("news-late", message))
    typical, peak = np.max(posterior.typical.get("zeta", 0.0)), max(news.values)
    if posterior.model.hears_only_news and typical and not 3e-3 < typical * peak < 300:
        message = (
            f"The news peaks at {peak:.3g}, so a zeta of about {1 / peak:.1g} would matter, but it "
            f"is near {typical:.3g}. Change it or its prior, or give the news a population."
        )
        notices.append(Notice("news-scale", message))
    return notices


def pose(
    model: Model,
    series: Observations,
    params: Priors,
    population: float | None,
    start: When | None,
    particles: int | None = None,
) -> Posterior:
    """Check a user's arguments, and fill in the weak priors."""
    data, notices = prepare(model, series, population, start)
    model = data.suited(model)
    wandering = [name for each in model.drift for name in each.parameters()]
    given = with_elements(model.groups, params)
    given |= {name: ESTIMATE for name in (*wandering, *data.nuisance_names()) if name not in given}
    posterior, idle = _checked(model, data, given)
    if (now := as_it_stands(model, data, posterior.typical)) != model:
        posterior, idle = _checked(now, data, given)
    if idle:
        message = f"Nothing in this model or its observations uses {', '.join(idle)}: left out."
        notices.append(Notice("unused-parameter", message))
    values, observation = dict.fromkeys(idle, 1.0), likelihood_parameters(model, data)
    notices += doubts(
        posterior.model, values | posterior.typical, posterior.space.owners, observation
    )
    notices += threshold_notices(posterior.model, posterior.typical, threshold_limit(model))
    notices += _news_notices(posterior) + _population_notices(posterior)
    return posterior.keeping_prior(
        particles=particle_count(model, particles), warnings=tuple(notices)
    )
