"""Ranking fits of the same data, by PSIS-LOO (Vehtari, Gelman & Gabry 2017) and by AIC."""

import warnings
from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.errors import InputError, Notice
from jaxepi.inference.estimators.noisy_map import mode_at, surveyed
from jaxepi.inference.questions.compare_pooled import rank_pooled
from jaxepi.inference.questions.profile import best_likelihood, likelihood_summit
from jaxepi.inference.results.fit import Fit
from jaxepi.inference.results.pooled_fit import PooledFit
from jaxepi.models.arrays import array_name
from jaxepi.series.wording import listing
from jaxepi.support.tables import Summarised

_DOUBTS = (
    "poor-fit",
    "not-converged",
    "divergences",
    "multimodal",
    "search-uncertain",
    "correlated-residuals",
    "impossible-values",
    "noisy-likelihood",
)
_POOLED_DOUBTS = (*_DOUBTS, "fit-failed", "no-feedback", "heard-gaps", "heard-negative")


class Ranking(Summarised):
    """It prints a score that is one step ahead under that name alone."""

    def _shown(self) -> pd.DataFrame:
        if "elpd_one_step" not in self._summary:
            return self._summary
        names = {"elpd_loo": "elpd_one_step", "p_loo": "p_one_step"}
        return self._summary.drop(columns=list(names.values())).rename(columns=names)


def _series(fit: Fit) -> dict[str, tuple]:
    """What identifies each series of a fit, in an order that does not depend on its study."""
    counts = [each.law.counts for each in fit.data.observed] + [True]
    observed = fit.posterior["observed_data"]
    found = {}
    for key, discrete in zip(fit.data.keys, counts, strict=False):
        times = np.asarray(observed[f"{key}_time"]).astype(str)
        found[key] = (
            discrete,
            np.nan_to_num(np.asarray(observed[key]), nan=-np.inf).tolist(),
            [time[:19] for time in times],
        )
    return dict(sorted(found.items(), key=lambda item: item[1]))


def _leave_one_out(fit: Fit) -> tuple[np.ndarray, dict[str, float]]:
    from arviz_stats import loo

    terms = np.concatenate(
        [fit.posterior["log_likelihood"][key].values for key in _series(fit)], axis=2
    )
    groups = {
        "posterior": fit.posterior["posterior"].to_dataset()[
            list(dict.fromkeys(map(array_name, fit.parameters)))
        ],
        "log_likelihood": xr.Dataset({"all": (("chain", "draw", "point"), terms)}),
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")  # Reported as a notice.
        result = loo(xr.DataTree.from_dict(groups), pointwise=True)
    shapes = result.pareto_k.values
    row = {
        "elpd_loo": float(result.elpd),
        "elpd_se": float(result.se),
        "p_loo": float(result.p),
        "max_pareto_k": float(shapes.max()),
        "bad_points": int((shapes > result.good_k).sum()),
    }
    return result.elpd_i.values, row


def _highest(fit: Fit) -> tuple[float, float]:
    """The maximum of the log-likelihood, and its Monte Carlo error."""
    if fit.method == "mle":
        return fit.log_likelihood, fit.particles["error"] if fit.particles else 0.0
    if not fit.particles:
        return float(best_likelihood(fit)[1][0].log_likelihood), 0.0
    rng = np.random.default_rng([fit.seed, 3])
    density, summit = likelihood_summit(fit, rng)
    found = mode_at(density, surveyed(density, summit, (), rng)[0], rng).assessment
    assert found
    return found.log_likelihood, found.error


def _noise_notices(table: pd.DataFrame) -> list[Notice]:
    """The fits that Monte Carlo error could have put behind the best."""
    best = table["aic"].idxmin()
    doubt = 2 * np.hypot(table["mc_error"], table["mc_error"][best])
    close = table.index[(table["aic_diff"] < 2 * doubt) & (table.index != best)]
    message = (
        f"{listing(close)} and {best} differ by less than twice their Monte Carlo error, so their "
        "order is not settled. Raise particles."
    )
    return [Notice("too-close", message)] if len(close) else []


def compare(fits: Mapping[str, Fit] | Mapping[str, PooledFit]) -> Summarised:
    """Rank named fits of the same data, best first.

    Fits by `nuts` get PSIS-LOO: `elpd_loo` (higher is better), `elpd_diff` from the best with its
    standard error `diff_se`, and the count of `bad_points` whose Pareto k is too high. All get
    `aic` (lower is better), from a fresh search for the maximum likelihood. With drift, each value
    is scored by its prediction from those before it. That is not leave-one-out, so the score is
    printed as `elpd_one_step`, and `elpd_loo` holds the same. Fits by particles get the `mc_error`
    of their log-likelihood.

    Pooled fits are ranked among themselves, by the `aic` of their `log_likelihood` at the optimum.

    `fits` maps a label to each fit.
    """
    if len(fits) < 2:
        raise InputError("A comparison needs at least two fits. Add another.")
    pooled = {name: fit for name, fit in fits.items() if isinstance(fit, PooledFit)}
    if not pooled:
        return _ranked(cast(Mapping[str, Fit], fits))
    if len(pooled) < len(fits):
        raise InputError("Only some of these fits are pooled. Compare fits of one kind.")
    table, notices = rank_pooled(pooled, lambda fit: [*_series(fit).values()], _POOLED_DOUBTS)
    return Ranking(table, table, tuple(notices))


def _ranked(fits: Mapping[str, Fit]) -> Ranking:
    first, *others = fits
    for name in others:
        if list(_series(fits[name]).values()) != list(_series(fits[first]).values()):
            raise InputError(
                f"'{first}' and '{name}' are not fits of the same data. Give both the same series, "
                "dates and serosurveys, and do not mix a noise for counts with a continuous one."
            )
    rows, pointwise, errors, notices = {}, {}, {}, []
    sampled = all(fit.sampled for fit in fits.values())
    for name, fit in fits.items():
        (best, errors[name]), count = _highest(fit), len(fit.parameters)
        rows[name] = {"parameters": count, "max_log_likelihood": best, "aic": 2 * (count - best)}
        if sampled:
            pointwise[name], row = _leave_one_out(fit)
            rows[name] = row | rows[name]
            if row["bad_points"]:
                message = (
                    f"{name}: {row['bad_points']} points sway the fit too much for PSIS (Pareto k "
                    f"up to {row['max_pareto_k']:.2f}), so its elpd is optimistic. Weigh AIC and "
                    "a backtest too."
                )
                notices.append(Notice("pareto-k", message))
        notices += [
            Notice(code, f"{name}: {message}") for code, message in fit.warnings if code in _DOUBTS
        ]
    table = pd.DataFrame.from_dict(rows, orient="index")
    table["aic_diff"] = table["aic"] - table["aic"].min()
    if any(fit.particles for fit in fits.values()):
        table.insert(2, "mc_error", pd.Series(errors))
        notices += _noise_notices(table)
    if sampled:
        gaps = {name: pointwise[name] - pointwise[table["elpd_loo"].idxmax()] for name in fits}
        table.insert(1, "elpd_diff", [gap.sum() for gap in gaps.values()])
        table.insert(2, "diff_se", [np.sqrt(len(gap) * gap.var()) for gap in gaps.values()])
    elif any(fit.sampled for fit in fits.values()):
        notices.append(
            Notice("no-loo", "Not every fit is by nuts, so they are ranked by AIC alone.")
        )
    table = table.sort_values("elpd_loo" if sampled else "aic", ascending=not sampled)
    if sampled and any(fit.drift for fit in fits.values()):
        # Without drift the values are independent given the parameters, and the two are one.
        table = table.assign(elpd_one_step=table["elpd_loo"], p_one_step=table["p_loo"])
    return Ranking(table, table, tuple(notices))
