"""NUTS over all regions at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.inference.estimators import nuts
from jaxepi.inference.estimators.hierarchical.joint import Joint, build_joint
from jaxepi.inference.estimators.hierarchical.propagation import Optimum, pulled
from jaxepi.inference.estimators.lbfgs import evaluate
from jaxepi.inference.estimators.map import Mode
from jaxepi.inference.estimators.mcmc_diagnostics import FEW_DIVERGENCES
from jaxepi.inference.posterior.posterior import Problem, Target
from jaxepi.inference.posterior.ties import Ties
from jaxepi.support.progress import progress_bar
from jaxepi.support.threads import map_threads

# Blocks of warm-up, between which the metric is renewed.
_WINDOWS = (1, 2, 2)
_ACCEPTANCE, _CAREFUL = 0.88, 0.97


class JointSample(NamedTuple):
    """Each by chain and draw."""

    spread: np.ndarray
    centre: np.ndarray
    z: np.ndarray
    statistics: dict[str, np.ndarray]
    tolerances: list[float]  # By region.


def _start(
    joint: Joint, targets: Sequence[Target], modes: Sequence[Mode], rng: np.random.Generator
) -> np.ndarray:
    """A draw from the normal approximation, each region drawn in until it fits its data."""
    x = rng.standard_normal(joint.size)
    head, rows = np.split(x, [len(joint.offset)])
    rows = rows.reshape(joint.roots.shape[:2])
    floors = np.array([mode.point.log_likelihood - 10 - 2 * len(mode.root) for mode in modes])
    for attempt in range(20):
        points = map_threads(evaluate, targets, joint.locate(x)[1].z)
        poor = ~(np.array([point.log_likelihood for point in points]) > floors)
        if not poor.any():
            break
        rows[poor] /= 2
        head /= 2 if attempt > 2 else 1
    return x


def _warm_up(
    joint: Joint, chains: list[nuts.Chain], acceptance: float, advance: nuts.Progress
) -> tuple[Joint, list[nuts.Chain]]:
    for window, blocks in enumerate(_WINDOWS, 1):
        ones = np.ones(joint.size)
        chains, records = nuts.run_chains(joint, chains, ones, blocks, acceptance, advance)
        chains = nuts.with_shared_step(chains, records)
        if window < len(_WINDOWS):
            old, joint = joint, joint.refitted(np.concatenate(records["z"][:, 5:]))
            chains = [
                nuts.Chain(joint.pack(*old.folded(c.z)), c.step, c.rng, c.tuned) for c in chains
            ]
    return joint, chains


def _located(joint: Joint, x: np.ndarray) -> list[np.ndarray]:
    """The spreads, the centres and the regions, a few draws at a time to bound the memory."""
    flat = np.concatenate(x)
    parts = [joint.locate(flat[first : first + 100]) for first in range(0, len(flat), 100)]
    columns = zip(*((abs(spread), at.centre, at.z) for spread, at, _ in parts), strict=True)
    return [np.concatenate(own).reshape(*x.shape[:2], *own[0].shape[1:]) for own in columns]


def sample_jointly(
    problems: Sequence[Problem],
    ties: Ties,
    optimum: Optimum,
    modes: Sequence[Mode],
    spreads: np.ndarray,
    chains: int,
    draws: int,
    rng: np.random.Generator,
    show: bool,
) -> JointSample:
    """`spreads` are draws from the normal approximation. Divergences bring shorter steps."""
    tolerances, targets = [], []
    for problem, mode in zip(problems, modes, strict=True):
        points = nuts.scattered(problem.target, mode, mode.root, 4, rng)
        tolerances.append(float(nuts.loosest(problem.target, points).likelihood.tolerance))
        targets.append(pulled(problem, ties.own).target.at_tolerance(tolerances[-1]))
    joint = build_joint(targets, optimum.sites, ties, spreads)
    states = [nuts.Chain(_start(joint, targets, modes, own), 0.3, own) for own in rng.spawn(chains)]
    blocks, ones = -(-draws // nuts.BLOCK), np.ones(joint.size)
    for acceptance, label in ((_ACCEPTANCE, "Sampling"), (_CAREFUL, "Sampling with more care")):
        with progress_bar(label, chains * nuts.BLOCK * (sum(_WINDOWS) + blocks), show) as advance:
            joint, states = _warm_up(joint, states, acceptance, advance)
            states, records = nuts.run_chains(joint, states, ones, blocks, advance=advance)
        records = {name: own[:, :draws] for name, own in records.items() if name != "gradient"}
        # With drift a second run takes minutes, which a stray divergence does not merit.
        if records["diverging"].mean() <= (FEW_DIVERGENCES if problems[0].model.drift else 0):
            break
    spread, centre, z = _located(joint, records.pop("z"))
    return JointSample(spread, centre, z, records, tolerances)
