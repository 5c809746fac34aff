"""Italy's first wave, against Stan's posterior and independently computed optima."""

from pathlib import Path

import jax
import pytest
from numpyro.infer import MCMC, NUTS, init_to_value

import jaxepi as je

STUDY = Path(__file__).parents[2] / "fitting" / "italy-2020.toml"
STAN = {
    "beta": (0.3210, 0.0069),
    "zeta": (7900, 809),
    "epsilon": (0.01905, 0.0031),
    "k": (0.155, 0.036),
    "I0": (4.39e-5, 1.2e-5),
    "dispersion": (19.06, 3.1),
}
pytestmark = pytest.mark.xdist_group("italy")


@pytest.fixture(autouse=True)
def _catalogue(shared_data, monkeypatch):
    monkeypatch.setenv("JAXEPI_DATA", str(shared_data))


def messages(result, code):
    return " ".join(each["message"] for each in result["warnings"] if each["code"] == code)


def test_the_posterior_is_stans(command):
    result = command("fit", STUDY, "--json").json
    for name, (mean, sd) in STAN.items():
        row = result["parameters"][name]
        assert row["estimate"] == pytest.approx(mean, abs=0.2 * sd), name
        assert row["sd"] == pytest.approx(sd, rel=0.15), name
        assert row["r_hat"] < 1.01 and row["ess"] > 400
    assert result["derived"]["R0"]["estimate"] == pytest.approx(7 * 0.321, abs=0.01)
    assert " k " in messages(result, "prior-dominated")
    assert "beta" not in messages(result, "prior-dominated")
    assert "attack rate 68" in messages(result, "prior-conflict")


def by_plain_numpyro(study):
    density = study.log_density()
    start = init_to_value(values=density.constrain(density.start))
    kernel = NUTS(density.numpyro_model, init_strategy=start, dense_mass=True)
    options = {"num_chains": 2, "chain_method": "sequential", "progress_bar": False}
    sampler = MCMC(kernel, num_warmup=300, num_samples=600, **options)
    sampler.run(jax.random.key(0))
    return density.to_fit(sampler.get_samples(group_by_chain=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [by_plain_numpyro, lambda study: study.fit(method="svi")],
    ids=["numpyro", "svi"],
)
def test_other_estimators_give_stans_posterior_and_forecast(estimator):
    fit = estimator(je.load_study(STUDY))
    print(fit)
    for name, (mean, sd) in STAN.items():
        assert fit.parameters[name]["estimate"] == pytest.approx(mean, abs=0.2 * sd), name
        assert fit.parameters[name]["sd"] == pytest.approx(sd, rel=0.15), name
    (last,) = (values[-1] for values in fit.fitted.values())
    assert je.forecast(fit, 1).summary()[0.5].iloc[0] == pytest.approx(last, rel=0.1)


def test_with_no_prior_most_of_italy_is_infected_and_the_fit_says_so(command):
    result = command("fit", STUDY, "--method", "mle", "--json").json
    assert result["log_likelihood"] == pytest.approx(-629.34, abs=0.005)
    assert result["parameters"]["k"]["estimate"] == pytest.approx(0.0055, abs=5e-5)
    assert "serosurvey" in messages(result, "high-attack-rate")
    assert messages(result, "multimodal")


@pytest.mark.slow
def test_a_profile_says_when_it_peaks_far_from_the_fit_or_is_cut_short():
    fit = je.load_study(STUDY).fit(method="map")
    profile = je.profile(fit, "k")
    assert profile.estimate == pytest.approx(0.0055, abs=5e-5)
    assert "attack rate 68" in dict(profile.warnings)["profile-conflict"]
    # On the way down, epsilon runs off to where the solver fails. Fewer infections than cases
    # are impossible, so there must be a bound.
    assert 225_000 / 60_360_000 < profile.low < profile.estimate and not profile.open_below
    stiff = je.profile(fit, "epsilon")
    assert stiff.open_above and "could not be followed" in dict(stiff.warnings)["not-converged"]


def test_the_optimum_with_k_fixed(command):
    result = command("fit", STUDY, "--method", "mle", "--set", "k=0.15", "--json").json
    expected = {"beta": 0.320070, "zeta": 7883.3, "epsilon": 0.018574, "I0": 4.3103e-5}
    estimates = {name: row["estimate"] for name, row in result["parameters"].items()}
    assert estimates == pytest.approx(expected | {"dispersion": 19.896}, rel=3e-5)
    assert result["log_likelihood"] == pytest.approx(-637.0789, abs=1e-4)
    with_priors = command("fit", STUDY, "--method", "map", "--set", "k=0.15", "--json").json
    assert result["warnings"] == with_priors["warnings"] == []


@pytest.mark.parametrize("method", ["mle", "map"])
@pytest.mark.slow
def test_only_the_product_of_k_and_zeta_is_determined(tmp_path, method):
    path = tmp_path / "study.toml"
    path.write_text(STUDY.read_text().replace('reporting = "k"', "reporting = 0.15"))
    fit = je.load_study(path).fit(method=method)
    assert fit.not_identifiable == (("k", "zeta"),)
    assert "only k·zeta is determined" in dict(fit.warnings)["not-identifiable"]
    assert fit.derived["k·zeta"]["estimate"] == pytest.approx(1182, rel=0.02)
    assert fit.derived["k·zeta"]["sd"] < 200
    if method == "mle":
        assert fit.parameters["zeta"]["sd"] == float("inf")
        profile = je.profile(fit, "zeta")
        assert profile.open_above and not profile.open_below  # k cannot rise above 1.
        assert 900 < profile.low < 1182
