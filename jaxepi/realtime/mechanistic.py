"""A member's study, fitted to every region and run on.

The regions' total is fitted first. Its drift is the common path, which each region is then given
beside a drift of its own. A fit is a climb to the mode, with Laplace draws about it: none of the
checks of `fit` is made, since a forecast needs no parameter to be determined.
"""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from scipy.special import ndtri

from jaxepi.errors import ConvergenceError
from jaxepi.inference.estimators.lbfgs import climb, shortfall, whitening
from jaxepi.inference.estimators.map import SEARCH_TOLERANCE
from jaxepi.inference.filters.draws import rows_of
from jaxepi.inference.filters.ekf import KalmanFilter
from jaxepi.inference.filters.filter import build_filter
from jaxepi.inference.filters.state_space import Smoothed
from jaxepi.inference.observations.data import Data
from jaxepi.inference.posterior.batch import as_table
from jaxepi.inference.posterior.pose import pose
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.processes.diffusion import Diffusion
from jaxepi.models.policy import Covariate
from jaxepi.realtime.panel import Panel
from jaxepi.realtime.studies import WINDOW, Member, write_studies
from jaxepi.study.study import load_study
from jaxepi.support.threads import map_threads

_COMMON = "common path"
# Draws of the parameters, each with several paths; and counts drawn about each path.
DRAWS, _COUNTS = 16, 4
# A climb that might still gain more than this has not converged.
_SHORTFALL = 1.0


class Fitted(NamedTuple):
    quantiles: np.ndarray  # By series, region, week and level; NaN where there is no forecast.
    common: np.ndarray  # The factor on beta, by week.


def _posed(member: Member, total: Panel, weeks: int) -> Posterior:
    """The member's study of the total, with a common path that compiled code takes as data."""
    ones = np.ones(len(total.last_days[-WINDOW:]) + weeks)
    with tempfile.TemporaryDirectory() as folder:
        study = load_study(write_studies(Path(folder), total, {member: ones})[member])
        density = study._on_its_data(pose, {})
    policy = [as_table(cast(Covariate, density.model.policy[0]), _COMMON)]
    return density.keeping_prior(model=replace(density.model, policy=policy))


def _given(like: Posterior, common: np.ndarray) -> Posterior:
    return like.keeping_prior(parameters={**like.parameters, _COMMON: common})


def _data_of(like: Posterior, member: Member, panel: Panel, region: int) -> Data:
    observed = tuple(
        replace(
            each,
            series=replace(each.series, values=panel.counts[at, region, -WINDOW:]),
            completeness=panel.completeness(at, region),
        )
        for at, each in enumerate(like.data.observed)
    )
    return replace(like.data, observed=observed, population=member.population(panel)[region])


def _filter(like: Posterior, data: Data) -> KalmanFilter:
    return build_filter(KalmanFilter, Diffusion, like.model, data, SEARCH_TOLERANCE)


def _run_on(
    like: Posterior,
    data: Data,
    starts: list[np.ndarray],
    paths: np.ndarray,
    weeks: int,
    seed: list[int],
) -> tuple[np.ndarray, KalmanFilter, Smoothed]:
    """The mode, the filter that runs on, and its futures under these common `paths`."""
    density = like.but(likelihood=_filter(like, data))
    for start in starts:
        point = climb(density, start, rounds=4, enough=0.02)
        if np.isfinite(point.value) and shortfall(density, point) < _SHORTFALL:
            break
    else:
        raise ConvergenceError("its search did not converge")
    # A Latin hypercube, since the draws are few.
    rng, normals = np.random.default_rng(seed), ndtri((np.arange(len(paths)) + 0.5) / len(paths))
    normals = rng.permuted(np.tile(normals, (len(point.z), 1)), axis=1)
    draws = like.draws(point.z + (whitening(density, point) @ normals).T) | {_COMMON: paths}
    ekf = _filter(like, data.extended(7 * weeks))
    found = ekf.futures(draws, rng)
    solved = np.flatnonzero(np.isfinite(np.hstack(found.expected)).all(axis=1))
    if len(solved) < len(found.expected[0]) / 2:
        raise ConvergenceError("most of its paths could not be solved")
    expected = [each[solved] for each in found.expected]
    drift = rows_of(found.drift, solved)
    return point.z, ekf, Smoothed(expected, drift, rows_of(found.params, solved))


def _common_paths(found: Smoothed, length: int, rng: np.random.Generator) -> np.ndarray:
    """Logs of the factor on beta by week: paths that are evenly spread in where they go."""
    logs = np.log(found.drift["beta"] / found.params["beta"][:, None])[:, -length - 1 :]
    logs = (logs[:, 1:] + logs[:, :-1]) / 2
    order = np.argsort(logs[:, -4:].mean(axis=1))
    return logs[rng.permutation(order[((np.arange(DRAWS) + 0.5) / DRAWS * len(order)).astype(int)])]


def fit_member(
    member: Member,
    panel: Panel,
    weeks: int,
    levels: np.ndarray,
    seed: int,
    advance: Callable[[int], None],
) -> Fitted:
    like = _posed(member, total := panel.total(), weeks)
    length = len(panel.last_days[-WINDOW:]) + weeks
    starts, logs = [like.prior.median], np.zeros((DRAWS, length))
    if len(panel.regions) > 1:
        flat, data = np.ones((2 * DRAWS, length)), _data_of(like, member, total, 0)
        try:
            z, _, found = _run_on(_given(like, flat[0]), data, starts, flat, weeks, [seed])
            starts, logs = [z, *starts], _common_paths(found, length, np.random.default_rng(seed))
        except ConvergenceError:
            pass  # The regions' own drifts then do all the work.
    like = _given(like, common := np.exp(logs.mean(axis=0)))

    def one(region: int) -> np.ndarray:
        table = np.full((len(panel.names), weeks, len(levels)), np.nan)
        data, seeds = _data_of(like, member, panel, region), [seed, region, 1]
        try:
            _, ekf, found = _run_on(like, data, starts, np.exp(logs), weeks, seeds)
        except ConvergenceError:
            return table
        finally:
            advance(1)
        rows = np.repeat(np.arange(len(found.expected[0])), _COUNTS)
        params = rows_of({k: v for k, v in found.params.items() if k != _COMMON}, rows)
        expected = [each[rows] for each in found.expected]
        rng = np.random.default_rng([*seeds, 2])
        for at, counts in enumerate(ekf.observe(params, expected, rng)):
            table[at] = np.quantile(counts[:, -weeks:], levels, axis=0).T
        return table

    return Fitted(np.stack(map_threads(one, range(len(panel.regions))), axis=1), common)
