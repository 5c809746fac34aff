"""From a hierarchy to the mode and the draws of each block, and of the centres and spreads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.density.hierarchy import FLAT_SD, Hierarchy
from jaxepi.inference.density.log_density import LogDensity
from jaxepi.inference.estimators import nuts
from jaxepi.inference.estimators.dense_metric import scattered
from jaxepi.inference.estimators.estimate import Options
from jaxepi.inference.estimators.hierarchical.block_arrowhead import cavities
from jaxepi.inference.estimators.hierarchical.joint import ArrowheadMetric, Joint, build_joint
from jaxepi.inference.estimators.hierarchical.propagation import Optimum, find_optimum
from jaxepi.inference.estimators.hierarchical.spreads import PROPOSALS, marginal
from jaxepi.inference.estimators.lbfgs import evaluate
from jaxepi.inference.estimators.map import Mode
from jaxepi.inference.estimators.sampling import Sample, by_laplace, by_nuts
from jaxepi.support.progress import progress_bar
from jaxepi.support.threads import map_threads

_EFFORTS = nuts.Effort((1, 2, 2), 0.88, 1), nuts.Effort((1, 2, 4), 0.97, 1)
_LEAST_EFFECTIVE = 200


class Together(NamedTuple):
    """`spread`, `centre` and the `statistics` of any sampler are by chain and draw."""

    optimum: Optimum
    samples: list[Sample]  # By block.
    spread: np.ndarray
    centre: np.ndarray
    statistics: nuts.Records
    notices: list[Notice]


def _modes(hierarchy: Hierarchy, optimum: Optimum, covariances: np.ndarray) -> list[Mode]:
    """Each block's share of the whole, as a fit of its own would have it."""
    (blocks, ties, has_prior), modes = hierarchy, []
    outside = cavities(optimum.sites, ties, optimum.spread)[1]
    for block, mode, added, covariance in zip(
        blocks, optimum.modes, outside, covariances, strict=True
    ):
        unit, scales = block.unit[:, None], np.outer(block.unit, block.unit)
        # The other regions' data inform it too, by what they add to the prior.
        added[np.ix_(ties.tied, ties.tied)] -= optimum.sites.top_precision
        sizes, directions = np.linalg.eigh(added * scales)
        gained = (directions * np.maximum(sizes, 0)) @ directions.T / scales
        variances, directions = np.linalg.eigh(covariance / scales)
        flat = variances > (np.inf if has_prior else (FLAT_SD / 2) ** 2)
        modes.append(
            mode._replace(
                point=mode.point._replace(information=mode.point.information + gained),
                root=unit * directions[:, ~flat] * np.sqrt(np.maximum(variances[~flat], 0)),
                flat=unit * directions[:, flat],
                unbounded=np.linalg.norm(directions[:, flat], axis=1) > 0.02,
                converged=mode.converged and optimum.converged,
            )
        )
    return modes


def _start(
    joint: Joint, blocks: Sequence[LogDensity], modes: Sequence[Mode], rng: np.random.Generator
) -> np.ndarray:
    """A draw from the normal approximation, each region drawn in until it fits its data."""
    x = rng.standard_normal(joint.size)
    head, rows = np.split(x, [len(joint.offset)])
    rows = rows.reshape(joint.roots.shape[:2])
    floors = np.array([mode.point.log_likelihood - 10 - 2 * len(mode.root) for mode in modes])
    for attempt in range(20):
        points = map_threads(evaluate, blocks, joint.locate(x)[1].z)
        poor = ~(np.array([point.log_likelihood for point in points]) > floors)
        if not poor.any():
            break
        rows[poor] /= 2
        head /= 2 if attempt > 2 else 1
    return x


def _by_nuts(
    hierarchy: Hierarchy,
    optimum: Optimum,
    spreads: np.ndarray,
    options: Options,
    rng: np.random.Generator,
) -> Together:
    """`spreads` are draws from the normal approximation."""
    (blocks, ties, _), modes = hierarchy, optimum.modes
    tolerances = [scattered(b, m, m.root, 4, rng)[1] for b, m in zip(blocks, modes, strict=True)]
    parts = [b.as_block(ties.own).at_tolerance(x) for b, x in zip(blocks, tolerances, strict=True)]
    joint = build_joint([part.target for part in parts], optimum.sites, ties, spreads)

    def begin() -> tuple[ArrowheadMetric, list[nuts.Chain]]:
        own = rng.spawn(options.chains)
        chains = [nuts.Chain(_start(joint, parts, modes, each), 0.3, each) for each in own]
        return ArrowheadMetric(joint, np.ones(joint.size), tolerances), chains

    whole = by_nuts(hierarchy, begin, _EFFORTS, options.draws, options.progress)
    spread, centre, z = hierarchy.split(whole.z)
    samples = [Sample(z[:, :, at], whole.statistics, own) for at, own in enumerate(tolerances)]
    return Together(optimum, samples, spread, centre, whole.statistics, [*whole.notices])


def estimate_together(hierarchy: Hierarchy, alone: Sequence[Mode], options: Options) -> Together:
    """`alone` holds the mode of each block by itself."""
    (blocks, ties, has_prior), rng = hierarchy, np.random.default_rng([options.seed, 5])
    restarts = min((options.starts + 4) // 8, len(blocks))
    with progress_bar("Finding their common optimum", 1 + restarts, options.progress) as advance:
        optimum = find_optimum(hierarchy, alone, restarts, rng, advance)
    about = np.array([mode.point.z for mode in optimum.modes])
    rough = marginal(optimum.sites, ties, about, PROPOSALS, rng)
    optimum = optimum._replace(modes=_modes(hierarchy, optimum, rough.covariance))
    if options.sampled:
        return _by_nuts(hierarchy, optimum, rough.spread, options, rng)

    def draw(at: int) -> Sample:
        own = np.random.default_rng([options.seed, 6, at])
        return by_laplace(blocks[at].with_prior(has_prior), optimum.modes[at], options.draws, own)

    notices = []
    if not optimum.converged:
        remedy = "Raise particles" if blocks[0].noisy else "Use nuts"
        message = (
            f"The regions did not settle on a common optimum. {remedy}, or use tighter priors."
        )
        notices.append(Notice("not-converged", message))
    elif rough.effective < _LEAST_EFFECTIVE:
        message = "There are too many spreads for these intervals to be more than rough. Use nuts."
        notices.append(Notice("rough-intervals", message))
    samples = [*map(draw, range(len(blocks)))]
    return Together(optimum, samples, rough.spread[None], rough.centre[None], {}, notices)
