"""Whether the chains of NUTS mixed, and the warnings if they did not."""

import functools
from statistics import NormalDist

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.estimators.nuts_kernel import MAX_DEPTH
from jaxepi.series.wording import listing

R_HAT_LIMIT = 1.01
LEAST_ESS = 400
FEW_DIVERGENCES = 0.005


def varies(draws: np.ndarray) -> bool:
    """Whether the draws are numbers that differ by more than rounding."""
    return bool(np.isfinite(draws).all() and np.ptp(draws) > 1e-9 * np.abs(draws).max())


@functools.lru_cache(maxsize=4)
def _normal_scores(count: int) -> np.ndarray:
    """Blom's, for each rank from 1 to `count` in halves, since ties share theirs."""
    shares = (np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4)
    return np.array([*map(NormalDist().inv_cdf, shares.tolist())])


def _by_rank(draws: np.ndarray) -> np.ndarray:
    _, which, ties = np.unique(draws, return_inverse=True, return_counts=True)
    return _normal_scores(draws.size)[2 * np.cumsum(ties) - ties - 1][which].reshape(draws.shape)


def _r_hat(chains: np.ndarray) -> float:
    within, between = chains.var(axis=1, ddof=1).mean(), chains.mean(axis=1).var(ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.sqrt(between / within + 1 - 1 / chains.shape[1]))


def _ess(chains: np.ndarray) -> float:
    """By Geyer's sequence of pairs of autocorrelations, which must be positive and falling."""
    length, means = chains.shape[1], chains.mean(axis=1)
    if chains.min() == chains.max():
        return chains.size
    power = np.abs(np.fft.rfft(chains - means[:, None], 2 * length)) ** 2
    covariance = np.fft.irfft(power.mean(axis=0))[:length] / length
    within, total = covariance[0] * length / (length - 1), covariance[0] + means.var(ddof=1)
    rho = np.append(1.0, 1 - (within - covariance[1:]) / total)
    pairs = rho[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    count = np.append(pairs[:-1] > 0, False).argmin()
    last = max(rho[2 * count], 0.0) if pairs[count] < 0 else rho[2 * count]
    time = 2 * np.minimum.accumulate(pairs[:count]).sum() - 1 + last
    return float(chains.size / max(time, 1 / np.log10(chains.size)))


def mixing(draws: np.ndarray) -> dict[str, float]:
    """Bulk and tail effective sample size, and rank R-hat (Vehtari et al. 2021), by chain.

    They are ArviZ's numbers. Importing it would add a quarter to the wait for a small fit.
    """
    if not varies(draws):
        return dict.fromkeys(("ess", "ess_tail", "r_hat"), np.nan)
    half = draws.shape[1] // 2
    split = np.vstack([draws[:, :half], draws[:, -half:]])
    scores, folded = _by_rank(split), _by_rank(np.abs(split - np.median(split)))
    return {
        "ess": _ess(scores),
        "ess_tail": min(_ess(1.0 * (split <= end)) for end in np.quantile(draws, [0.05, 0.95])),
        "r_hat": max(_r_hat(scores), _r_hat(folded)),
    }


def sampler_notices(
    mixed: dict[str, dict[str, float]], records: dict[str, np.ndarray]
) -> list[Notice]:
    """`records` are those of NUTS, or what another sampler keeps of them."""
    notices = []
    if apart := [f"{n} {m['r_hat']:.3f}" for n, m in mixed.items() if not m["r_hat"] < R_HAT_LIMIT]:
        message = (
            f"The chains disagree (R-hat: {listing(apart, 12)}), so the summary is not to be "
            "trusted. Ask for more draws, or fix parameters that the data do not determine."
        )
        notices.append(Notice("not-converged", message))
    sizes = {
        name: min((row["ess"], ""), (row["ess_tail"], " in its tails"))
        for name, row in mixed.items()
    }
    if few := [
        f"{n} {size:.0f}{part}" for n, (size, part) in sizes.items() if not size >= LEAST_ESS
    ]:
        message = (
            f"The effective sample size is under {LEAST_ESS} ({listing(few, 12)}). Ask for more "
            "draws."
        )
        notices.append(Notice("low-ess", message))
    if not records:
        return notices
    total, none = records["diverging"].size, np.zeros_like(records["diverging"])
    records = {"failed_solve": none, "tree_depth": none} | records
    if diverged := int((records["diverging"] & ~records["failed_solve"]).sum()):
        message = (
            f"{diverged} of {total} transitions diverged, so part of the posterior may be missed. "
            "Tighter priors on weakly determined parameters usually cure it."
        )
        notices.append(Notice("divergences", message))
    if failed := int(records["failed_solve"].sum()):
        message = (
            f"The solver failed in {failed} of {total} transitions, and those proposals were "
            "rejected. Keep the priors away from very fast rates and impossible states."
        )
        notices.append(Notice("failed-solves", message))
    if (capped := float((records["tree_depth"] >= MAX_DEPTH).mean())) > 0.05:
        message = (
            f"{capped:.0%} of trajectories were cut short: the posterior is a long, bent ridge."
        )
        notices.append(Notice("tree-depth", message))
    return notices


def first_run_notices(
    mixed: dict[str, dict[str, float]], records: dict[str, np.ndarray]
) -> list[Notice]:
    """What a quick run met that a careful one, starting again at the mode, may only have missed."""
    worst = max(mixed, key=lambda name: mixed[name]["r_hat"])
    r_hat, failed = mixed[worst]["r_hat"], records["failed_solve"]
    diverged = (records["diverging"] & ~failed).mean()
    troubles = {
        f"its chains were far apart (R-hat of {worst} {r_hat:.2f})": r_hat > 1.1,
        f"{records['diverging'].mean():.1%} of its transitions diverged": diverged > 0.02,
        f"the solver failed in {failed.sum()} of its transitions": failed.mean() > 0.002,
    }
    met = " and ".join(words for words, serious in troubles.items() if serious)
    message = (
        f"These draws are from a second, more careful run. In the first, {met}. Try another seed, "
        "in case part of the posterior is missed."
    )
    return [Notice("first-run", message)] if met else []
