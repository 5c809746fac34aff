"""Fits and their uses. All are of one small study, which then compiles once."""

import numpy as np
import numpyro.distributions as dist

import jaxepi as je
from usage import since
from usage.dynamics import drawn

DATA, PEOPLE = "1bd84db/regions.csv", 100_000
FIXED = {"gamma": 0.2, "epsilon": 0.1, "k": 0.5, "I0": 1e-3}
PRIORS = FIXED | {"beta": dist.LogNormal(np.log(0.4), 0.5), "zeta": dist.LogNormal(np.log(50), 1.0)}
QUICK = {"starts": 2, "chains": 2, "draws": 400, "progress": False}


def cases(region="north"):
    series = je.read_series(DATA, value="cases", where={"region": region})
    return je.Observed(series, reporting=0.1, noise="poisson")


def fitted(method, **changes):
    return je.fit(je.SIR(), cases(), PRIORS | changes, population=PEOPLE, method=method, **QUICK)


@since("8208b3d")
def likelihood(run):
    late = je.Observed(cases().series, reporting=0.1, delay=je.ReportingDelay(3.0, 1.0))
    survey = je.Serosurvey("2021-02-15", 60, 200)
    function = je.log_likelihood(je.SIR(), [late, survey], population=PEOPLE)
    return function(FIXED | {"beta": 0.4, "zeta": 50.0, "dispersion": 20.0})


@since("8208b3d")
def optimum(run):
    fit = fitted("map")
    profile, paths = je.profile(fit, "beta"), fit.trajectories()
    plots = [drawn(plot, fit) for plot in (je.plot.predictive, je.plot.residuals)]
    plots += [drawn(je.plot.hidden, paths, "I"), drawn(je.plot.profile, profile)]
    return {
        "map": fit,
        "mle": fitted("mle").parameters,
        "draws": fit.draws(10),
        "paths": paths,
        "profile": profile,
        "loaded": je.load_fit(fit.save("saved.nc")).parameters,
        "plots": plots,
    }


@since("8208b3d")
def posterior(run):
    fit = fitted("nuts")
    ahead, otherwise = je.forecast(fit, 14), je.counterfactual(fit, {"zeta": 0})
    axes = {"zeta": [10, 100], "epsilon": [0.01, 0.1]}
    waves = je.oscillation(fit, {"mu": 1e-4}, over=axes)
    plots = [drawn(plot, fit, "beta") for plot in (je.plot.prior_posterior, je.plot.chains)]
    plots += [drawn(je.plot.pair, fit, "beta", "zeta"), drawn(je.plot.forecast, fit, ahead)]
    plots += [drawn(je.plot.counterfactual, otherwise), drawn(je.plot.oscillation, waves)]
    return {
        "nuts": fit,
        "forecast": ahead,
        "backtest": je.backtest(fit, 14, origins=2, method="map", progress=False),
        "counterfactual": otherwise,
        "oscillation": waves,
        "compare": je.compare({"right": fit, "slow": fitted("nuts", gamma=0.1)}),
        "report": je.write_report(fit, "page.html").name,
        "plots": plots,
    }


@since("8208b3d")
def studies(run):
    study = je.load_study("1bd84db/plain.toml", {"gamma": 0.25})
    south = study.where("region", "south").fit(method="map", **QUICK)
    return {"study": study, "point": study.point()[0], "south": south.parameters}


@since("1bd84db")
def hubs(run):
    fit = fitted("map")
    ahead = je.forecast([fit, fitted("map", gamma=0.25)], 14)
    plot = drawn(je.plot.contacts, fit.trajectories())
    return {"forecast": ahead, "hub": ahead.to_hubverse("XX", "2021-03-27"), "plot": plot}


@since("1bd84db", slow=True)
def pooled(run):
    series = {region: cases(region) for region in ("north", "south", "west")}
    options = {"pool": "beta", "share": "zeta", "population": PEOPLE, "method": "map", **QUICK}
    found = je.fit_pooled(je.SIR(), series, PRIORS, **options)
    return {"": found, "plot": drawn(je.plot.forest, found)}


@since("1bd84db", slow=True)
def particles(run):
    params = FIXED | {"beta": 0.4, "zeta": 50.0}
    options = {"population": PEOPLE, "particles": 500, "runs": 4}
    found = je.particle_filter(je.SIR(step=1.0), cases(), params, **options)
    return {"": found, "plot": drawn(je.plot.effective_sample, found)}


@since("1bd84db", slow=True)
def drift(run):
    function = je.log_likelihood(je.SIR(drift=[je.Drift("beta", 0.1)]), cases(), population=PEOPLE)
    return function(FIXED | {"beta": 0.4, "zeta": 50.0})
