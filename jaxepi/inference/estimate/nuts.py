"""The No-U-Turn sampler of numpyro, started at the mode, with its curvature as the mass matrix.

One compiled function runs a block of iterations; chains run it on threads. Between blocks the
chains pool their draws to refine the mass matrix, which is why so short a warm-up is enough.
Hoffman & Gelman, J. Mach. Learn. Res. 15:1593 (2014).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro.infer.hmc_util import (
    IntegratorState,
    build_tree,
    dual_averaging,
    euclidean_kinetic_energy,
    velocity_verlet,
)

from jaxepi.custom_types import Numbers
from jaxepi.inference.estimate.modes import FINAL_TOLERANCE, Mode
from jaxepi.inference.estimate.optimiser import evaluate, whitening
from jaxepi.inference.estimate.slopes import Portable
from jaxepi.inference.likelihood.problem import Problem, Target
from jaxepi.threads import map_threads

BLOCK = 25
MAX_DEPTH = 10
# The solver's tolerance is tightened until it moves the log density by less than this.
_DENSITY_ERROR = 0.01
# With drift, until it moves differences by less than this, as the filter is itself approximate.
_FILTER_ERROR = 0.1


class Effort(NamedTuple):
    windows: tuple[int, ...]  # Blocks of warm-up; the mass matrix is renewed between windows.
    acceptance: float
    thinning: int

    def iterations(self, draws: int) -> int:
        return BLOCK * (sum(self.windows) + -(-draws * self.thinning // BLOCK))


QUICK = Effort((2, 4, 4), 0.8, 1)
# The posterior of a model with drift has wide, bent tails, which need shorter steps.
DRIFTING = Effort((2, 4, 3), 0.88, 1)
CAREFUL = Effort((4, 8, 16, 6), 0.95, 2)


class Chain(NamedTuple):
    z: Portable
    potential: Portable
    gradient: Portable
    key: Portable
    tuner: tuple  # The state of dual averaging: the log step, its average, and their records.


@eqx.filter_jit
def _block(target: Target, chain: Chain, root: Numbers, acceptance: Numbers) -> tuple[Chain, dict]:
    """`BLOCK` iterations, whitened by `root`. With `acceptance` 0 the step is fixed."""
    origin, mass, tuning = chain.z, jnp.ones(len(chain.z)), acceptance > 0
    _, leapfrog = velocity_verlet(
        lambda x: target.potential(origin + root @ x), euclidean_kinetic_energy
    )
    _, tune = dual_averaging()

    def iterate(chain: Chain, _: None) -> tuple[Chain, dict]:
        key, momentum_key, tree_key = jax.random.split(chain.key, 3)
        momentum = jax.random.normal(momentum_key, mass.shape)
        state = IntegratorState(chain.z, momentum, chain.potential, chain.gradient)
        step = jnp.exp(jnp.where(tuning, chain.tuner[0], chain.tuner[1]))
        tree = build_tree(
            leapfrog,
            euclidean_kinetic_energy,
            state,
            mass,
            step,
            tree_key,
            max_tree_depth=MAX_DEPTH,
        )
        rate = tree.sum_accept_probs / tree.num_proposals
        tuner = jax.tree.map(
            lambda new, old: jnp.where(tuning, new, old),
            tune(acceptance - rate, chain.tuner),
            chain.tuner,
        )
        record = {
            "z": origin + root @ tree.z_proposal,
            "lp": -tree.z_proposal_pe,
            "energy": tree.z_proposal_energy,
            "acceptance_rate": rate,
            "step_size": step,
            "n_steps": tree.num_proposals,
            "tree_depth": tree.depth,
            "diverging": tree.diverging,
            # A failed solve ends its tree, and leaves a NaN gradient at that end.
            "failed_solve": jnp.isnan(tree.z_left_grad + tree.z_right_grad).any(),
        }
        return Chain(tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad, key, tuner), record

    whitened = chain._replace(z=jnp.zeros_like(origin), gradient=root.T @ chain.gradient)
    last, records = lax.scan(iterate, whitened, length=BLOCK)
    return last._replace(z=records["z"][-1]), records


def _tuner(step: float) -> tuple:
    log_step = np.asarray(np.log(step))
    return (log_step, log_step, np.zeros(()), np.zeros((), int), log_step + np.log(2))


def _advance(
    target: Target, chain: Chain, root: np.ndarray, acceptance: float
) -> tuple[Chain, dict]:
    chain, records = jax.device_get(_block(target, chain, root, np.asarray(acceptance)))
    return chain._replace(gradient=np.linalg.solve(root.T, chain.gradient)), records


def precompile(target: Target) -> None:
    size = len(target.space.names)
    chain = Chain(np.zeros(size), np.zeros(()), np.zeros(size), np.zeros(2, np.uint32), _tuner(1.0))
    _block.lower(target, chain, np.eye(size), np.zeros(())).compile()  # type: ignore[attr-defined]


def _first_chains(
    target: Target, mode: Mode, root: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Target, list[Chain]]:
    """Chains scattered about the mode, and the loosest tolerance that is accurate there."""
    fine, exact = target.at_tolerance(FINAL_TOLERANCE), []
    for _ in range(count):
        move = root @ rng.standard_normal(len(root))
        for _ in range(30):
            point, move = evaluate(fine, mode.point.z + move), move / 2
            if point.value < mode.point.value + 10 + 2 * len(root):
                break
        exact.append(point)
    drifting = target.likelihood.model.drift
    for tolerance in np.geomspace(1e-5, FINAL_TOLERANCE, 6):
        target = target.at_tolerance(tolerance)
        points = [evaluate(target, point.z) for point in exact]
        errors = np.array([a.value - b.value for a, b in zip(points, exact, strict=True)])
        if np.abs(errors).max() < _DENSITY_ERROR or (drifting and np.ptp(errors) < _FILTER_ERROR):
            break
    keys = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
    return target, [
        Chain(point.z, point.value, point.gradient, key, _tuner(0.5))
        for point, key in zip(points, keys, strict=True)
    ]


def sample(
    problem: Problem,
    target: Target,
    mode: Mode,
    chains: int,
    draws: int,
    effort: Effort,
    rng: np.random.Generator,
    advance: Callable[[int], None] = lambda _: None,
) -> tuple[dict[str, np.ndarray], float]:
    """Draws of z and the sampler's statistics by chain, and the solver tolerance used."""
    root = (
        mode.root
        if mode.root.shape[1] == len(mode.root)
        else whitening(problem, target, mode.point)
    )
    target, states = _first_chains(target, mode, root, chains, rng)

    def run(blocks: int, acceptance: float) -> dict[str, np.ndarray]:
        nonlocal states
        records: list[list[dict]] = [[] for _ in states]

        def stretch(index: int, length: int) -> Chain:
            chain = states[index]
            for _ in range(length):
                chain, record = _advance(target, chain, root, acceptance)
                records[index].append(record)
                advance(BLOCK)
            return chain

        for done in range(0, blocks, 4):  # Short stretches, so that Ctrl-C is heard.
            states = map_threads(stretch, range(chains), [min(4, blocks - done)] * chains)
        return {
            name: np.array([np.concatenate([block[name] for block in own]) for own in records])
            for name in records[0][0]
        }

    for index, blocks in enumerate(effort.windows):
        visited = run(blocks, effort.acceptance)["z"].reshape(-1, len(root))
        step = float(np.exp(np.median([chain.tuner[1] for chain in states])))
        states = [chain._replace(tuner=_tuner(step)) for chain in states]
        if index < len(effort.windows) - 1:
            whitened = np.linalg.solve(root, (visited - visited.mean(axis=0)).T)
            weight = 5 * len(root)  # The old matrix counts for this many draws.
            pooled = (whitened @ whitened.T + weight * np.eye(len(root))) / (len(visited) + weight)
            root = root @ np.linalg.cholesky(pooled)
    kept = draws * effort.thinning
    records = run(-(-kept // BLOCK), 0.0)
    # A thinned draw answers for the trouble and the work of every iteration that it stands for.
    merge: dict[str, Any] = dict.fromkeys(("diverging", "failed_solve"), np.any)
    merge |= {"n_steps": np.sum, "tree_depth": np.max}
    for name, values in records.items():
        groups = values[:, :kept].reshape(chains, draws, effort.thinning, *values.shape[2:])
        records[name] = merge[name](groups, axis=2) if name in merge else groups[:, :, -1]
    return records, float(target.likelihood.tolerance)
