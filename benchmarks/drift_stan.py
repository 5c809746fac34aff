"""Two years with drift by NUTS, beside Stan with the walk as parameters: least bulk ESS per second.

The series is simulated. Stan is handed a start and a dense metric, and its warm-up is short. Our
time includes the search, the rival with no feedback, the drift's paths and every diagnostic.
"""

import importlib.util
import json
import tempfile
from typing import Any

import numpy as np
from drifting_series import FIXED, PEOPLE, REPORTED, WITH_FEEDBACK, simulate
from scipy.optimize import least_squares
from stan_peer import by_stan, row
from timing import timed

WORK = "Two years with drift by NUTS, ESS per second"
# The median and sigma of each lognormal prior, in the order of drift.stan.
PRIORS = {
    "beta": (0.4, 1.0),
    "zeta": (1000.0, 2.0),
    "epsilon": (0.05, 1.5),
    "I0": (1e-5, 2.0),
    "drift_beta": (0.1, 1.0),
    "dispersion": (30.0, 1.5),
}
MEDIANS, SIGMAS = np.array([*PRIORS.values()]).T


def expected(z: np.ndarray, net: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weekly means and the walk, near enough for a metric. A column is a set of parameters."""
    (zeta, epsilon, seed), dt, means, walk = np.exp(z[1:4]), 0.5, [], [z[0]]

    def rates(y: np.ndarray, beta: np.ndarray) -> np.ndarray:
        S, I, M, _ = y
        new = beta * S * I / (1 + zeta * M)
        waning = FIXED["omega"] * (1 - S - I)
        return np.array([waning - new, new - FIXED["gamma"] * I, epsilon * (I - M), new])

    y = np.array([1 - seed, seed, 0 * seed, 0 * seed])
    for own in net:
        walk.append(own + np.log1p(zeta * (y[1] + np.exp(-7 * epsilon) * (y[2] - y[1]))))
        (first, last), y[3] = walk[-2:], 0
        for beta in np.exp(first + (last - first) * np.arange(dt / 2, 7, dt)[:, None] / 7):
            y = y + dt * rates(y + dt / 2 * rates(y, beta), beta)
        means.append(PEOPLE * REPORTED * y[3])
    return np.array(means), np.array(walk)


def normal_approximation(counts: np.ndarray, logs: np.ndarray) -> tuple:
    """By Gauss–Newton in Stan's parameters, from our draws of the logs."""
    mean, (sd, dispersion) = logs.mean(axis=0), np.exp(logs.mean(axis=0)[4:])

    def residuals(x: np.ndarray) -> np.ndarray:
        z, (means, walk) = x[:6], expected(x[:6], x[6:])
        misfit = np.log(means / counts[:, None])
        return np.vstack(
            [
                misfit / np.sqrt(1 / counts + 1 / dispersion)[:, None],
                np.diff(walk, axis=0) / sd,
                (z[:4] - np.log(MEDIANS[:4, None])) / SIGMAS[:4, None],
                (z[4:] - mean[4:, None]) / logs.std(axis=0)[4:, None],
            ]
        )

    def jacobian(x: np.ndarray) -> np.ndarray:
        values = residuals(x[:, None] + 1e-6 * np.eye(len(x), len(x) + 1, 1))
        return (values[:, 1:] - values[:, :1]) / 1e-6

    start = np.append(mean, np.log(FIXED["gamma"] + np.gradient(np.log(counts)) / 7))
    best = least_squares(lambda x: residuals(x[:, None])[:, 0], start, jacobian, max_nfev=30)
    return best.x, np.linalg.cholesky(np.linalg.inv(best.jac.T @ best.jac))


def stan_data(counts: np.ndarray, logs: np.ndarray) -> dict[str, Any]:
    centre, root = normal_approximation(counts, logs)
    data = {"weeks": len(counts), "cases": counts.astype(int), "reported": PEOPLE * REPORTED}
    data |= {name: FIXED[name] for name in ("gamma", "omega")}
    return data | {"log_median": np.log(MEDIANS), "sigma": SIGMAS, "centre": centre, "root": root}


def run() -> list[dict[str, Any]]:
    import numpyro.distributions as dist

    import jaxepi as je

    if not importlib.util.find_spec("stan"):
        return [{"work": WORK, "peer": "Stan", "skipped": "pip install pystan"}]
    counts = simulate(WITH_FEEDBACK, np.random.default_rng(0))["counts"]
    cases = je.Observed(je.Series(counts, 7.0 * np.arange(len(counts) + 1)), reporting=REPORTED)
    priors = {name: dist.LogNormal(np.log(m), sigma) for name, (m, sigma) in PRIORS.items()}
    given = je.SIR(drift=[je.Drift("beta")]), cases, FIXED | priors | {"outliers": 0.0}
    options = {"population": PEOPLE, "progress": False}
    first = timed(lambda: je.fit(*given, **options))[0]
    seconds, fit = timed(lambda: je.fit(*given, seed=1, **options))
    draws = np.stack([fit.posterior["posterior"][name] for name in PRIORS], axis=-1)
    data = stan_data(counts, np.log(draws).reshape(-1, 6))
    with tempfile.TemporaryDirectory() as folder:
        start = np.zeros_like(data["centre"])
        (peer,) = by_stan("drift.stan", data, start, [1], folder, num_warmup=200)[1]
    theirs = float(peer["seconds"]), float(peer["build"]), np.exp(peer["z"])
    return [
        row(WORK, "Stan, dense metric given", 10, [(seconds, first - seconds, draws)], [theirs])
    ]


if __name__ == "__main__":
    print(json.dumps(run(), indent=1))
