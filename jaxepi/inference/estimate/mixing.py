"""Whether the chains of NUTS mixed, and the warnings if they did not."""

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.estimate.nuts import MAX_DEPTH

R_HAT_LIMIT = 1.01
LEAST_ESS = 400


def mixing(draws: np.ndarray) -> dict[str, float]:
    """Bulk effective sample size and rank R-hat (Vehtari et al. 2021) of draws by chain."""
    from arviz_stats.base import array_stats

    if not np.isfinite(draws).all() or np.ptp(draws) == 0:
        return {"ess": np.nan, "r_hat": np.nan}
    return {"ess": float(array_stats.ess(draws)), "r_hat": float(array_stats.rhat(draws))}


def sampler_notices(
    mixed: dict[str, dict[str, float]], records: dict[str, np.ndarray]
) -> list[Notice]:
    notices, total = [], records["lp"].size
    if apart := [f"{n} {m['r_hat']:.3f}" for n, m in mixed.items() if not m["r_hat"] < R_HAT_LIMIT]:
        message = (
            f"The chains disagree (R-hat: {', '.join(apart)}), so the summary is not to be "
            "trusted. Ask for more draws, or fix parameters that the data do not determine."
        )
        notices.append(Notice("not-converged", message))
    if few := [f"{n} {m['ess']:.0f}" for n, m in mixed.items() if not m["ess"] >= LEAST_ESS]:
        message = (
            f"The effective sample size is under {LEAST_ESS} ({', '.join(few)}). Ask for more "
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
