"""Whether the chains of NUTS mixed, and the warnings if they did not."""

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.estimate.nuts import MAX_DEPTH
from jaxepi.series.wording import listing

R_HAT_LIMIT = 1.01
LEAST_ESS = 400
FEW_DIVERGENCES = 0.005


def varies(draws: np.ndarray) -> bool:
    """Whether the draws are numbers that differ by more than rounding."""
    return bool(np.isfinite(draws).all() and np.ptp(draws) > 1e-9 * np.abs(draws).max())


def mixing(draws: np.ndarray) -> dict[str, float]:
    """Bulk and tail effective sample size, and rank R-hat (Vehtari et al. 2021), by chain."""
    from arviz_stats.base import array_stats

    if not varies(draws):
        return dict.fromkeys(("ess", "ess_tail", "r_hat"), np.nan)
    return {
        "ess": float(array_stats.ess(draws)),
        "ess_tail": float(array_stats.ess(draws, method="tail", prob=(0.05, 0.95))),
        "r_hat": float(array_stats.rhat(draws)),
    }


def sampler_notices(
    mixed: dict[str, dict[str, float]], records: dict[str, np.ndarray]
) -> list[Notice]:
    notices, total = [], records["lp"].size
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
    troubles = {
        f"its chains were far apart (R-hat of {worst} {mixed[worst]['r_hat']:.2f})": mixed[worst][
            "r_hat"
        ]
        > 1.1,
        f"{records['diverging'].mean():.1%} of its transitions diverged": (
            records["diverging"] & ~records["failed_solve"]
        ).mean()
        > 0.02,
        f"the solver failed in {records['failed_solve'].sum()} of its transitions": records[
            "failed_solve"
        ].mean()
        > 0.002,
    }
    met = " and ".join(words for words, serious in troubles.items() if serious)
    message = (
        f"These draws are from a second, more careful run. In the first, {met}. Try another seed, "
        "in case part of the posterior is missed."
    )
    return [Notice("first-run", message)] if met else []
