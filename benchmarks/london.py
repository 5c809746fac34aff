"""One particle filter of London's measles, beside pypomp's.

Both run He, Ionides & King's model at their estimates, in daily steps, on the same 730 weeks, with
5,000 particles. pypomp's copy of the data lacks one week, which is therefore left out of ours. Each
has all cores, and is asked for a run for each at once. pypomp keeps its default single precision.
As it uses little more than one core, it is also timed with a process for each.

A variance from so few runs is rough. Since the filter forgets, the sum of the variances of each
half year's log-likelihood measures the same thing more closely, so both are given.
"""

import importlib.util
import itertools
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from timing import timed

WORK = "London's measles, a filter of 5,000 particles"
STUDY = Path(__file__).parents[1] / "fitting" / "london.toml"
PARTICLES, ROUNDS = 5000, 4
PUBLISHED = {
    **{"R0": 56.8, "sigma": 28.9, "gamma": 30.4, "iota": 2.9, "rho": 0.488, "sigmaSE": 0.0878},
    **{"psi": 0.116, "cohort": 0.557, "amplitude": 0.554, "mu": 0.02, "alpha": 0.976},
    **{"S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5, "R_0": 0.9702},
}


@cache
def peer_model() -> Any:
    import pypomp

    theta = pypomp.PompParameters(PUBLISHED)
    return pypomp.models.UKMeasles.pomp("London", theta, "001", "linear", clean=True)


def peer_cases() -> np.ndarray:
    return peer_model().ys["cases"].to_numpy(float)


def peer_runs(seed: int, runs: int) -> np.ndarray:
    """Each run's log-likelihood of each week."""
    import jax

    model = peer_model()
    model.pfilter(J=PARTICLES, key=jax.random.key(seed), reps=runs, CLL=True)
    return np.asarray(model.results_history[-1].CLL_da, float).reshape(runs, -1)


def our_filter(cases: np.ndarray) -> Callable[[int, int], np.ndarray]:
    import jaxepi as je
    from jaxepi.inference.filters.particle_filter import build_particle_filter
    from jaxepi.inference.posterior.pose import pose

    study, known = je.load_study(STUDY), ~np.isnan(cases)
    observed = study.data.observed[0]
    assert np.array_equal(observed.series.values[known], cases[known])
    observed = replace(observed, series=replace(observed.series, values=cases))
    problem = pose(study.model, observed, study.parameters, study.population, None)
    likelihood = build_particle_filter(problem.model, problem.data, PARTICLES)

    def our_runs(seed: int, runs: int) -> np.ndarray:
        found = likelihood.each_run(problem.typical, np.random.default_rng(seed), runs)
        return np.array([likelihood.by_value(each.readings.log_density)[0] for each in found])

    return our_runs


def described(side: str, runs: list[np.ndarray]) -> str:
    terms = np.vstack(runs)
    totals, halves = terms.sum(axis=1), np.add.reduceat(terms, range(0, terms.shape[1], 26), axis=1)
    return (
        f"{side}, {len(terms)} runs: mean {totals.mean():.1f}, variance {totals.var(ddof=1):.2f}, "
        f"by half years {halves.var(axis=0, ddof=1).sum():.2f}"
    )


def run() -> list[dict[str, Any]]:
    if not importlib.util.find_spec("pypomp"):
        return [{"work": WORK, "skipped": "pypomp is not installed"}]
    from jaxepi.support.threads import usable_cores

    cores, seeds, times = usable_cores(), itertools.count(), []
    # In processes of its own, since jaxepi would turn its numbers to double precision.
    pools = [ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) for _ in range(cores)]
    ours, theirs, our_runs = [], [], our_filter(pools[0].submit(peer_cases).result())

    def by_peer(processes: int) -> None:
        share = cores // processes
        jobs = [pool.submit(peer_runs, next(seeds), share) for pool in pools[:processes]]
        theirs.extend(job.result() for job in jobs)

    def by_us() -> None:
        ours.append(our_runs(next(seeds), cores))

    for _ in range(ROUNDS):
        works = (by_us, partial(by_peer, 1), by_us, partial(by_peer, cores))
        times.append([timed(work)[0] for work in works])
    for pool in pools:
        pool.shutdown()
    warm = np.median(times[1:], axis=0)
    return [
        {
            "work": WORK,
            "peer": peer,
            "ours_seconds": warm[at] / cores,
            "ours_compile_seconds": times[0][0] - warm[0],
            "peer_seconds": warm[at + 1] / cores,
            "peer_compile_seconds": times[0][1] - warm[1],
            "ratio": warm[at + 1] / warm[at],
            "target": 3,
            "accuracy": f"{described('jaxepi', ours)}; {described('pypomp', theirs)}",
        }
        for at, peer in ((0, "pypomp"), (2, "pypomp, a process a core"))
    ]
