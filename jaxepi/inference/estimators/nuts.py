"""Chains of the No-U-Turn sampler, in a metric that is adapted as they warm up.

One compiled function runs a block of iterations; chains run it on threads. Between blocks the
chains pool their draws and gradients to refine the metric, which is why so short a warm-up is
enough.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers
from jaxepi.inference.density.target import Portable, Target
from jaxepi.inference.estimators import surrogate
from jaxepi.inference.estimators.nuts_kernel import MAX_DEPTH, Leaf, Potential, transition
from jaxepi.support.program import Program
from jaxepi.support.threads import map_threads

BLOCK = 25
# Seven steps of the first make a U-turn in a unit normal; three of the second do.
_LONGEST_STEP, _STRIDE = 0.75, np.pi / 3
# Strides are tried once the tuned step is this long, and kept while so many are accepted.
_NEARLY_NORMAL, _STRIDE_ACCEPTANCE = 0.65, 0.75
_SURROGATE_ACCEPTANCE = 0.7
_STATISTICS: dict[str, type] = {
    **dict.fromkeys(("lp", "energy", "acceptance_rate", "step_size"), float),
    **dict.fromkeys(("n_steps", "tree_depth"), int),
    **dict.fromkeys(("diverging", "failed_solve"), bool),
}

# Draws of `z`, their `gradient` and the statistics, each by chain and iteration.
type Records = dict[str, np.ndarray]
type Progress = Callable[[int], None]


class Effort(NamedTuple):
    windows: tuple[int, ...]  # Blocks of warm-up; the metric is renewed between windows.
    acceptance: float
    thinning: int
    strides_after: int | None = None  # So many windows, if the posterior is nearly normal.
    surrogate: bool = False  # Whether to try a fitted gradient, once warmed up.

    def iterations(self, draws: int) -> int:
        return BLOCK * (sum(self.windows) + -(-draws * self.thinning // BLOCK))


class Chain(NamedTuple):
    """A chain at z. It finds the potential and the gradient there itself if they are not given."""

    z: np.ndarray
    step: float
    rng: np.random.Generator
    tuned: int = 0  # Iterations of tuning so far. The more, the less the step moves.
    potential: float = np.nan
    gradient: np.ndarray | None = None


class Metric(Protocol):
    """The coordinates in which chains move. root·(unit normal) should be like a draw of them."""

    @property
    def target(self) -> Potential: ...
    @property
    def root(self) -> np.ndarray: ...
    @property
    def tolerance(self) -> Portable:
        """Of the solver."""

    def adapted(self, chains: list[Chain], window: Records) -> tuple[Self, list[Chain]]: ...

    def located(self, x: np.ndarray) -> np.ndarray:
        """Draws by chain, in the density's own coordinates."""


def _times(root: Any, x: Any) -> Any:
    return root * x if root.ndim == 1 else (root * x[..., None, :]).sum(axis=-1)


@Program
def _block(
    target: Potential, origin: Numbers, root: Numbers, start: Leaf, tuning: Numbers, chance: tuple
) -> tuple[Array, Array]:
    """An iteration for each momentum and seed in `chance`, and the step that they leave."""
    slope = jax.value_and_grad(lambda x: target.potential(origin + _times(root, x)))
    first_step, tuned, acceptance = tuning

    def iterate(carry: tuple, chance: tuple) -> tuple[tuple, Array]:
        (leaf, step, count), (momentum, seed) = carry, chance
        # A step of no length is how a new chain learns its potential, with no more code to compile.
        new = jnp.isnan(leaf.potential)
        leaf = leaf._replace(momentum=momentum, potential=jnp.where(new, 1e300, leaf.potential))
        tree, depth = transition(slope, leaf, jnp.where(new, 0.0, step), seed)
        leaf, rate = tree.chosen, tree.acceptance / tree.steps
        found = (-leaf.potential, leaf.energy, rate, step, tree.steps, depth)
        row = [leaf.x, leaf.gradient, jnp.array([*found, tree.diverged, tree.failed], float)]
        # Robbins & Monro's search for the step that is accepted as often as is asked.
        change = (rate - acceptance) / jnp.sqrt((1 - acceptance) * (count + 4))
        tuned_step = jnp.minimum(step * jnp.exp(jnp.maximum(change, -1.0)), _LONGEST_STEP)
        step = jnp.where((acceptance > 0) & ~new, tuned_step, step)
        return (leaf, step, count + 1), jnp.concatenate(row)

    (_, step, _), rows = lax.scan(iterate, (start, first_step, tuned), chance)
    return rows, step


def _arguments(chain: Chain, root: np.ndarray, acceptance: float) -> tuple:
    zero = np.zeros_like(chain.z)
    gradient = zero if chain.gradient is None else _times(root.T, chain.gradient)
    start = Leaf(zero, zero, np.asarray(chain.potential), gradient)  # type: ignore[arg-type]
    momenta = chain.rng.standard_normal((BLOCK, len(zero)))
    seeds = chain.rng.integers(2**64, size=BLOCK, dtype=np.uint64)
    return chain.z, root, start, np.array([chain.step, chain.tuned, acceptance]), (momenta, seeds)


def precompile(target: Target, effort: Effort) -> None:
    size = len(target.space.names)
    chain = Chain(np.zeros(size), 1.0, np.random.default_rng(0))
    both: list[Potential] = [target, surrogate.blank(target, size)]
    for each in both[: 1 + effort.surrogate]:
        _block.prepare(each, *_arguments(chain, np.eye(size), 0.0))


def run_chains(
    target: Potential,
    chains: Sequence[Chain],
    root: np.ndarray,
    blocks: int,
    acceptance: float = 0.0,
    advance: Progress = lambda _: None,
) -> tuple[list[Chain], Records]:
    """Run each chain for so many blocks, tuning its step to `acceptance` unless that is 0.

    root·(unit normal) should have the density's covariance. A vector stands for a diagonal.
    """
    size, back = len(root), 1 / root if root.ndim == 1 else np.linalg.inv(root).T
    kept: list[list[np.ndarray]] = [[] for _ in chains]

    def stretch(chain: Chain, own: list[np.ndarray], length: int) -> Chain:
        for _ in range(length):
            rows, step = map(np.array, _block(target, *_arguments(chain, root, acceptance)))
            z, gradient, statistics = np.split(rows, [size, 2 * size], axis=1)
            z[:], gradient[:] = chain.z + _times(root, z), _times(back, gradient)
            tuned = chain.tuned + BLOCK * bool(acceptance)
            chain = Chain(z[-1], float(step), chain.rng, tuned, -statistics[-1, 0], gradient[-1])
            own.append(rows)
            advance(BLOCK)
        return chain

    for done in range(0, blocks, 4):  # Short stretches, so that Ctrl-C is heard.
        chains = map_threads(stretch, chains, kept, [min(4, blocks - done)] * len(chains))
    z, gradient, rest = np.split(np.array([*map(np.concatenate, kept)]), [size, 2 * size], axis=2)
    statistics: dict[str, np.ndarray] = {
        k: rest[..., at].astype(kind) for at, (k, kind) in enumerate(_STATISTICS.items())
    }
    statistics["reached_max_treedepth"] = statistics["tree_depth"] >= MAX_DEPTH
    return list(chains), {"z": z, "gradient": gradient} | statistics


def with_shared_step(chains: Sequence[Chain], records: Records) -> list[Chain]:
    """The chains with the step on which the later half of their tuning settled."""
    steps = records["step_size"][:, records["step_size"].shape[1] // 2 :]
    step = float(np.exp(np.median(np.log(steps).mean(axis=1))))
    return [chain._replace(step=step, tuned=BLOCK) for chain in chains]


def _on_trial(
    target: Potential,
    chains: list[Chain],
    root: np.ndarray,
    blocks: int,
    advance: Progress,
    will_do: Callable[[Records], bool],
) -> Records | None:
    """All the draws, by a quicker way; None as soon as they show that it will not do."""
    parts, done = [], 0
    while done < blocks:
        length = min(8 if done else 2, blocks - done)
        chains, part = run_chains(target, chains, root, length, advance=advance)
        parts.append(part)
        done += length
        if not will_do(records := _joined(parts)):
            advance(-done * BLOCK * len(chains))
            return None
    return records


def _joined(parts: Sequence[Records]) -> Records:
    return {name: np.concatenate([each[name] for each in parts], axis=1) for name in parts[0]}


def _in_strides(
    metric: Metric, chains: list[Chain], blocks: int, advance: Progress
) -> Records | None:
    """In long steps, for half the gradients."""

    def will_do(found: Records) -> bool:
        accepted = found["acceptance_rate"].mean() >= _STRIDE_ACCEPTANCE
        return bool(accepted and not found["diverging"].any())

    chains = [chain._replace(step=_STRIDE) for chain in chains]
    return _on_trial(metric.target, chains, metric.root, blocks, advance, will_do)


def _by_surrogate(
    metric: Metric, chains: list[Chain], seen: Records, blocks: int, advance: Progress
) -> Records | None:
    def will_do(found: Records) -> bool:
        return bool(found["acceptance_rate"].mean(axis=1).min() >= _SURROGATE_ACCEPTANCE)

    z, gradient = (np.concatenate(seen[name]) for name in ("z", "gradient"))
    target = surrogate.fitted(metric.target, metric.root, z, gradient, chains[0].rng)
    chains = [chain._replace(gradient=target.gradient(chain.z)) for chain in chains]
    return _on_trial(target, chains, metric.root, blocks, advance, will_do)


def sample(
    metric: Metric, chains: list[Chain], draws: int, effort: Effort, advance: Progress
) -> Records:
    """Draws of z and the sampler's statistics, by chain."""
    kept = draws * effort.thinning
    blocks, records, windows = -(-kept // BLOCK), None, []
    for number, length in enumerate(effort.windows, 1):
        chains, window = run_chains(
            metric.target, chains, metric.root, length, effort.acceptance, advance
        )
        windows.append(window)
        chains = with_shared_step(chains, window)
        if number < len(effort.windows):
            metric, chains = metric.adapted(chains, window)
        if (number == effort.strides_after and chains[0].step > _NEARLY_NORMAL) and (
            records := _in_strides(metric, chains, blocks, advance)
        ):
            break
    # A smooth gradient would not diverge where the true one does, and so would hide the trouble.
    if not records and effort.surrogate and not window["diverging"].any():
        records = _by_surrogate(metric, chains, _joined(windows), blocks, advance)
    records = records or run_chains(metric.target, chains, metric.root, blocks, advance=advance)[1]
    del records["gradient"]
    # A thinned draw answers for the trouble and the work of every iteration that it stands for.
    merge: dict[str, Any] = {name: np.any for name, own in records.items() if own.dtype == bool}
    merge |= {"n_steps": np.sum, "tree_depth": np.max}
    for name, values in records.items():
        groups = values[:, :kept].reshape(len(chains), draws, effort.thinning, *values.shape[2:])
        records[name] = merge[name](groups, axis=2) if name in merge else groups[:, :, -1]
    return records | {"z": metric.located(records["z"])}
