"""Regions with their own covariates, news, dates and lengths, made alike in form."""

import equinox as eqx
import numpy as np
import pytest

import jaxepi as je
from jaxepi.inference.density.log_density import by_form
from jaxepi.inference.posterior.batch import with_one_length, with_one_model
from jaxepi.inference.posterior.pose import pose

PRIORS = {"beta": "estimate", "gamma": 0.2, "I0": 1e-3, "zeta": 30.0, "epsilon": 0.2, "rho": 0.3}
PRIORS |= {"dispersion": 20.0}


def region(number, drift=(), particles=0, delay=None):
    rng, weeks = np.random.default_rng(number), 4 + 2 * number
    days = np.arange(number, 7 * weeks, 5.0)
    policy = [
        je.Covariate(days, rng.uniform(0.7, 1.2, len(days)), interpolate=True),
        je.Covariate(days[1:], rng.uniform(0.5, 1.5, len(days) - 1), on="rho"),
        je.Intervention(12.5 + number, 0.2),
    ]
    news = je.News(days + 2, rng.uniform(0, 0.01, len(days)))
    model = je.SIR(message=news, policy=policy, drift=drift)
    cases = je.Series(rng.integers(5, 30, weeks) * 1.0, 7.0 * np.arange(weeks + 1), 7.0 * number)
    series = [je.Observed(cases, reporting="rho", delay=delay)]
    series += [je.Serosurvey(10 + day, 2, 100) for day in range(1 + number)]
    return pose(model, series, PRIORS, 1e4, 0, particles)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"delay": je.ReportingDelay(4)}, 1e-6),
        ({"drift": [je.Drift("beta", 0.1)]}, 1e-3),
        ({"particles": 2000}, 2e-2),
    ],
    ids=["exact", "drift", "particles"],
)
@pytest.mark.slow
def test_one_program_gives_each_region_its_own_density(options, tolerance):
    own = [region(number, **options) for number in range(2)]
    alike = with_one_length(with_one_model(own))
    assert by_form([each.target for each in alike]) == [[0, 1]]
    potential, z = eqx.filter_jit(lambda target, z: target.potential(z)), np.log([0.3])
    # The first is the one that is padded, and whose days are fewest.
    assert potential(alike[0].target, z) == pytest.approx(
        float(potential(own[0].target, z)), rel=tolerance
    )


@pytest.mark.slow
def test_a_pooled_fit_compiles_no_more_for_more_regions_and_keeps_their_own_models(compilations):
    def fitted(numbers):
        own = {f"r{number}": region(number) for number in numbers}
        models = {name: each.model for name, each in own.items()}
        series = {k: [*v.data.observed, *v.data.serosurveys] for k, v in own.items()}
        options = {"method": "map", "starts": 1, "draws": 20, "progress": False}
        before = len(compilations)
        fits = je.fit_pooled(
            models, series, PRIORS, pool="beta", population=1e4, start=0, **options
        )
        return own, fits.fits, [each["fun_name"] for each in compilations[before:]]

    own, fits, compiled = fitted([1, 2, 3])
    assert sum("_descend" in name for name in compiled) == 1
    assert sum("_each" in name for name in compiled) <= 3
    for name, fit in fits.items():
        assert fit.model == own[name].model and fit.priors.keys() == PRIORS.keys()
        assert len(fit.fitted["values"]) == len(own[name].data.observed[0].series)
    plain = own["r1"].likelihood.total(PRIORS | fits["r1"].estimates)
    assert fits["r1"].log_likelihood == pytest.approx(float(plain), abs=1e-4)
