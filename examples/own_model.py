"""A model of one's own, taken through a fit, a stability map and the Hopf search.

Here people react to hospital occupancy H, which lags infection, and immunity wanes.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist

import jaxepi as je

QUICK = os.environ.get("JAXEPI_QUICK")


def new_infections(t, y, params):
    S, I, _, M = y
    return params["beta"] * S * I / (1 + params["zeta"] * M)


def field(t, y, params):
    S, I, H, M = y
    new = new_infections(t, y, params)
    return [
        params["omega"] * (1 - S - I - H) - new,
        new - I / 7,
        0.02 * I / 7 - H / 14,
        params["epsilon"] * (H - M),
    ]


model = je.Model(field, ("S", "I", "H", "M"), infected=["I"], new_infections=new_infections)
truth = {"beta": 0.35, "zeta": 5e4, "epsilon": 0.05, "omega": 1 / 365, "I0": 1e-5}

# Simulated admissions to fit.
beds = 1e7 * je.simulate(model, truth, np.arange(150.0))["H"][1:]
observed = je.Observed(np.random.default_rng(0).poisson(beds), measures="H", noise="poisson")
priors = {
    "beta": dist.LogNormal(np.log(0.3), 0.5),
    "zeta": dist.LogNormal(np.log(1e4), 2),
    "epsilon": dist.LogNormal(np.log(0.1), 1),
}
fit = je.fit(model, observed, truth | priors, population=1e7, start=-1, method="map")
print(fit)

side = 30 if QUICK else 300
axes = {"zeta": np.geomspace(1e3, 1e6, side), "epsilon": np.geomspace(1e-3, 1, side)}
stability = je.stability_map(model, fit.estimates, **axes)
print(je.hopf_points(model, fit.estimates, epsilon=(1e-4, 10)))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
je.plot.predictive(fit, ax=left)
je.plot.stability_map(stability, ax=right)
right.plot(fit.estimates["zeta"], fit.estimates["epsilon"], "k*")
figure.savefig("own_model.png")
