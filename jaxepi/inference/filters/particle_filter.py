"""What the particles did, for draws of the parameters: a few paths from a run at each."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxepi.custom_types import Params
from jaxepi.errors import ConvergenceError
from jaxepi.inference.checks.particles import keys_from
from jaxepi.inference.filters.bootstrap import ParticleFilter, wide_jit
from jaxepi.support.threads import map_threads

# Paths of one run share their distant past, so the number of runs sets how smooth bands are.
RUNS, _PATHS = 40, 25
# Every particle's past is kept, which bounds their number.
_MOST_KEPT = 5e7


class Retold(NamedTuple):
    """Arrays have a row for each path. The lists have an array for each channel."""

    draw: np.ndarray  # The draw of the parameters that each came from.
    states: np.ndarray
    expected: list[np.ndarray]  # Given all the data.
    predicted: list[np.ndarray]  # Given the values before.
    outlying: list[np.ndarray]
    dropped: float  # The share of draws that fit too badly to be used.


@wide_jit
def _retell(likelihood: ParticleFilter, params: Params, key: Array) -> tuple:
    run = likelihood.run(params, key, draws=_PATHS, paths=_PATHS)
    expected = jax.vmap(lambda states: likelihood.expected_along(states, params))(run.paths)
    predicted = [each.T for each in likelihood.by_value(run.readings.predicted)]
    outlying = [each[None] for each in likelihood.by_value(run.readings.outlying)]
    return run.total, (run.paths, expected, predicted, outlying)


def retell(likelihood: ParticleFilter, draws: list[Params], seed: int) -> Retold:
    room = int(_MOST_KEPT / (len(likelihood.ts) * likelihood.hidden.size))
    likelihood = likelihood.with_particles(min(likelihood.particles, max(room, 200)))
    keys = keys_from(np.random.default_rng(seed), len(draws))
    runs = map_threads(lambda *each: jax.device_get(_retell(likelihood, *each)), draws, keys)
    totals = np.nan_to_num([total for total, _ in runs], nan=-np.inf)
    if not np.isfinite(totals).any():
        raise ConvergenceError(
            "The particle filter failed for every draw. Check the model's rates."
        )
    # A normal density, and the filter's own noise, would hardly ever put a draw so far down.
    free = sum(np.size(v) for name, v in draws[0].items() if np.any(v != draws[-1][name]))
    kept = np.flatnonzero(totals > totals.max() - (free / 2 + 3 * np.sqrt(free) + 12))
    states, expected, predicted, outlying = jax.tree.map(
        lambda *each: np.concatenate(each), *(runs[at][1] for at in kept)
    )
    return Retold(
        np.repeat(kept, _PATHS), states, expected, predicted, outlying, 1 - len(kept) / len(draws)
    )
