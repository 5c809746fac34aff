"""The warnings of a fit: about the sampler, the optima, and how well the model meets the data."""

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.data import Data
from jaxepi.inference.descent import Point
from jaxepi.inference.modes import Mode, growing_windows
from jaxepi.inference.nuts import MAX_DEPTH
from jaxepi.inference.problem import Problem
from jaxepi.models.policy import resolve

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


def contrast(problem: Problem, point: Point, reference: Point) -> str:
    """The parameters in which `point` differs most from `reference`, and its attack rate."""
    order = np.argsort(-np.abs(point.z - reference.z) / problem.unit)[:3]
    values = problem.space.values(point.z)
    words = ", ".join(f"{problem.space.names[i]} = {values[i]:.3g}" for i in order)
    return words + (
        f"; attack rate {point.attack_rate:.1%}" if np.isfinite(point.attack_rate) else ""
    )


def optimum_notices(problem: Problem, mode: Mode, method: str) -> list[Notice]:
    notices = []
    if not mode.converged and method != "nuts":
        message = (
            "The optimiser stopped short of an optimum. Fix weakly determined parameters, or use "
            "priors."
        )
        notices.append(Notice("not-converged", message))
    if mode.rivals:
        others = " and ".join(
            f"({contrast(problem, rival, mode.point)}), lower by "
            f"{max(rival.value - mode.point.value, 0):.2f}"
            for rival in mode.rivals
        )
        message = (
            f"There are distinct optima. Beside the one reported is {others} in log density. "
            "The intervals may describe the best one alone."
        )
        notices.append(Notice("multimodal", message))
    return notices


def data_notices(
    data: Data,
    estimates: dict[str, float],
    expected: list[np.ndarray],
    replicates: list[np.ndarray],
) -> list[Notice]:
    """Signs that the model does not describe the series."""
    notices = []
    for each, mean, replicated in zip(data.observed, expected, replicates, strict=False):
        name, values = each.series.name, each.series.values
        seen = ~np.isnan(values)
        low, first, third, high = np.nanquantile(
            replicated[:, seen], [0.025, 0.16, 0.84, 0.975], axis=0
        )
        outside = float(np.mean((values[seen] < low) | (values[seen] > high)))
        if outside > 0.15 + 1 / np.sqrt(seen.sum()):
            message = (
                f"{outside:.0%} of '{name}' lies outside the 95% predictive band, so the intervals "
                "are too narrow. Check the model, the population and the noise."
            )
            notices.append(Notice("poor-fit", message))
        residuals = (values[seen] - mean[seen]) / np.where(third > first, third - first, 1.0)
        if seen.sum() >= 20 and np.ptp(residuals) > 0:
            lagged = float(residuals[1:] @ residuals[:-1] / (residuals @ residuals))
            if lagged > max(0.4, 4 / np.sqrt(seen.sum())):
                message = (
                    f"The residuals of '{name}' run in streaks (autocorrelation {lagged:.2f}). The "
                    "model misses some structure, and the intervals are narrower than they "
                    "should be."
                )
                notices.append(Notice("correlated-residuals", message))
        if each.delay and (lead := data.edges(each)[0]) < (
            delay := resolve(each.delay.mean, estimates)
        ):
            message = (
                f"'{name}' begins {lead:g} days after time 0, within its reporting delay of "
                f"{delay:.3g} days, and nobody is infected before time 0. Move start earlier."
            )
            notices.append(Notice("no-lead-in", message))
    return notices


def search_notice(problem: Problem, misfits: list[Notice], starts: int) -> list[Notice]:
    """Over many waves, only residuals with no pattern show that the best optimum was found."""
    patterned = any(code in ("poor-fit", "correlated-residuals") for code, _ in misfits)
    message = (
        "A series of many waves has many optima, and this one leaves a pattern in the residuals, "
        f"so a better one may exist. Try other seeds, and more than {starts} starts."
    )
    uncertain = patterned and growing_windows(problem.target)
    return [Notice("search-uncertain", message)] if uncertain else []


def attack_notice(data: Data, rate: float) -> list[Notice]:
    """Counts barely constrain depletion, so a fit that leans on it should be checked."""
    reported = [e.reporting for e in data.observed if e.measures == "incidence"]
    if data.serosurveys or not rate > 0.3 or not any(isinstance(share, str) for share in reported):
        return []
    message = (
        f"This fit implies that {rate:.0%} of the population was infected, which rests on the "
        "estimated share reported. Check it against a serosurvey, and add that to the fit."
    )
    return [Notice("high-attack-rate", message)] if data.end < 730 else []
