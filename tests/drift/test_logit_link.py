"""A share that drifts by its odds stays a share."""

import numpy as np
import pytest
from scipy.special import expit, logit

import jaxepi as je
from jaxepi.models.drift import drifted
from jaxepi.models.equations import model_lines


def test_the_odds_are_multiplied():
    drifts = [je.Drift("k", link="logit"), je.Drift("beta")]
    for x in (-30.0, -1.0, 0.0, 2.0, 30.0):
        found = drifted(drifts, {"k": 0.3, "beta": 0.3}, np.array([x, x]))
        assert found["k"] == pytest.approx(expit(logit(0.3) + x), rel=1e-12)
        assert found["beta"] == pytest.approx(0.3 * np.exp(x), rel=1e-12)


def test_the_equations_name_the_link_and_the_steps():
    drifts = [je.Drift("k", link="logit"), je.Drift("beta", steps="student-t")]
    share, rate = model_lines(je.SIR(drift=drifts), {})[-2:]
    assert share.startswith("the odds of k are") and "Student-t" in rate and "Student" not in share


def test_only_a_share_takes_it():
    model = je.SIR(response="none", drift=[je.Drift("beta", 0.1, link="logit")])
    params = {"beta": 0.4, "gamma": 0.2, "I0": 0.01, "dispersion": 9.0}
    with pytest.raises(je.InputError, match="for a share"):
        je.log_likelihood(model, [1, 2], population=99)(params)
    with pytest.raises(je.InputError, match="logit"):
        je.Drift("k", link="logt")


@pytest.mark.slow
def test_a_fit_keeps_it_below_one_and_saves_it(tmp_path):
    params = {"beta": 0.25, "gamma": 0.2, "I0": 1e-3}
    run = je.simulate(je.SIR(response="none"), params, 7.0 * np.arange(16))
    counts = np.rint(1e6 * np.asarray(run["incidence"]) * np.linspace(0.5, 1.3, 15))
    series = je.Observed(je.read_series(counts, step=7), reporting="share")
    model = je.SIR(response="none", drift=[je.Drift("share", 0.3, link="logit")])
    free = params | {"share": 0.5, "dispersion": "estimate"}
    fit = je.fit(model, series, free, population=1e6, method="map", progress=False)
    assert fit.drift["share"]["estimate"][-1] > 0.7 and max(fit.drift["share"]["high"]) < 1
    fit.save(tmp_path / "fit.nc")
    assert je.load_fit(tmp_path / "fit.nc").model.drift[0].link == "logit"
