"""The log density of many regions that users get, on straight lines."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.util import log_density as numpyro_density
from scipy.stats import halfnorm, lognorm, norm
from test_exact import DAYS, LINE, PRIORS, exact, lines, observed

import jaxepi as je

VALUES = lines(2.0)
SERIES = {f"r{at}": observed(row) for at, row in enumerate(VALUES)}


def test_it_is_the_hierarchical_posterior_of_pooled_shared_and_own_parameters():
    model = je.Model(lambda t, y, p: [p["w"].sum()], ["X"], initial=lambda p: [p["level"]])
    priors = {"level": dist.Normal(20.0, 3.0), "noise_sd": dist.LogNormal(0.0, 0.5)}
    priors["w"] = [0.25, dist.Normal(0.0, 1.0)]
    ties = {"pool": {"noise_sd": 0.4}, "share": "level"}
    density = je.pooled_log_density(model, SERIES, priors, **ties)
    sds, free = np.linspace(1, 2, 8), np.linspace(-0.2, 0.5, 8)
    values = {"level": 21.0, "noise_sd": sds, "noise_sd_centre": 1.3, "noise_sd_spread": 0.2}
    x = density.unconstrain(values | {"w": (w := np.c_[np.full(8, 0.25), free])})
    np.testing.assert_allclose(density.constrain(x)["w"], w)
    plain = norm.logpdf(VALUES, 21 + np.outer(free + 0.25, DAYS), sds[:, None]).sum()
    plain += norm.logpdf(21, 20, 3) + norm.logpdf(free).sum() + halfnorm.logpdf(0.2, 0, 0.4)
    plain += lognorm.logpdf(1.3, 0.5) + lognorm.logpdf(sds, 0.2, scale=1.3).sum()
    assert density(x) == pytest.approx(plain + np.log([*sds, 1.3, 0.2]).sum())
    total = numpyro_density(density.numpyro_model, (), {}, values | {"w_unconstrained": free})[0]
    assert total == pytest.approx(plain)


@pytest.mark.slow
def test_numpyro_samples_it_and_the_draws_come_back_as_a_pooled_fit():
    density = je.pooled_log_density(LINE, SERIES, PRIORS, pool="level", starts=1)
    start = init_to_value(values=density.constrain(density.start))
    options = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
    kernel = NUTS(density.numpyro_model, init_strategy=start)
    sampler = MCMC(kernel, num_warmup=300, num_samples=1000, **options)
    sampler.run(jax.random.key(0))
    result = density.to_fit(draws := sampler.get_samples(group_by_chain=True))
    row, first = result.pooled["level"], result.fits["r0"].parameters
    found = row["estimate"], first["level"]["estimate"], first["slope"]["estimate"], row["spread"]
    means, sds = exact(VALUES, False)
    np.testing.assert_allclose((found - means) / sds, 0, atol=0.15)
    assert result.method == "mcmc" and "not-converged" not in dict(result.warnings)
    apart = draws | {"level_centre": draws["level_centre"] + np.array([[0], [3]])}
    assert "level" in dict(density.to_fit(apart).warnings)["not-converged"]


def test_what_it_cannot_hold_is_refused():
    common = je.SIR(response="none", drift=[je.Drift("beta", common=True)])
    params = {"beta": "estimate", "gamma": 0.5, "I0": 0.01}
    counts = {name: [3, 8, 26, 76, 20] for name in "abc"}
    with pytest.raises(je.InputError, match="common drift"):
        je.pooled_log_density(common, counts, params, pool="beta", population=763)
    with pytest.raises(je.InputError, match="leave out c"):
        sizes = {"a": 763, "b": 763, "c": -1}
        je.pooled_log_density(
            je.SIR(response="none"), counts, params, pool="beta", population=sizes
        )
