"""The report: a fit as one HTML page."""

import math
import shlex
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi.errors import ConvergenceError, InputError
from jaxepi.inference.checks.convergence import why_no_findings
from jaxepi.inference.posterior.parameters import likelihood_parameters
from jaxepi.inference.priors.named import Prior
from jaxepi.inference.priors.terms import is_free
from jaxepi.inference.questions.oscillation import NoEndemicState, Oscillation, oscillation
from jaxepi.inference.questions.scenario import Changes
from jaxepi.inference.results.contact_split import as_tables
from jaxepi.inference.results.fit import Fit, elements
from jaxepi.models.arrays import array_name, by_element, entries, shape_of
from jaxepi.plot import posterior
from jaxepi.realtime.forecast import AutoForecast
from jaxepi.report import figures
from jaxepi.report.equations import equations
from jaxepi.report.findings import figure, findings, undetermined
from jaxepi.report.forecast_page import write_forecast_page
from jaxepi.report.html import write_page
from jaxepi.series.wording import listing

_MEANINGS = {
    "R0": "basic reproduction number",
    "mean_delay": "mean delay of information, days",
    "attack_rate": "infections per head",
}
_METHODS = {
    "nuts": "Bayesian MCMC, with the No-U-Turn sampler (NUTS)",
    "mcmc": "Bayesian MCMC, with a sampler of the user's own",
    "svi": "stochastic variational inference (SVI)",
    "map": "the posterior mode (MAP), with intervals from the curvature there",
    "mle": "maximum likelihood, with Laplace intervals",
}
_NOWCAST_ROWS = 10
_ENDS = (
    "No: as fitted, the outbreak ends, and there is no endemic state about which to swing. That "
    "takes births or waning, and an R0 above 1. To extrapolate, give the model one of them, as in "
    "--change mu=1/30000 or --change omega=1/365."
)


def _long_run(fit: Fit, changes: Changes | None) -> tuple[Oscillation | None, str]:
    """The stability analysis, or why it does not apply."""
    if not changes and (
        why_no_findings(fit.warnings, fit.method)
        or {"epsilon", "zeta"} & set(map(array_name, fit.not_findings))
    ):
        return None, "That rests on the feedback, which this fit has not shown."
    values = fit.estimates
    built_in = fit.model.declaration and fit.model.declaration.built_in
    closed = not (np.any(values.get("mu", 0)) or np.any(values.get("omega", 0)))
    if closed and not changes and built_in in ("sir", "seir"):
        return None, _ENDS
    try:
        return oscillation(fit, changes), ""
    except (InputError, ConvergenceError) as error:
        if changes:
            raise
        if isinstance(error, NoEndemicState):
            return None, _ENDS
        return None, f"The long run of this model was not analysed. {error}"


def _given(fit: Fit) -> dict[str, Any]:
    """The value or the prior of each element."""
    found: dict[str, Any] = {}
    for name, given in fit.priors.items():
        if name in fit.fixed:
            found |= by_element(fit.model.axes, {name: given})
            continue
        names = elements({name: fit.posterior["posterior"][name]}, 2)
        own = [
            x
            for each in entries(given)
            for x in ([each] * math.prod(shape_of(each)) if is_free(each) else np.ravel(each))
        ]
        # A prior that the file could not hold has lost its shape too.
        found |= zip(names, own if len(own) == len(names) else [None] * len(names), strict=True)
    return found


def _fixed(fit: Fit) -> list[str]:
    held: dict[str, list[str]] = {}
    for name, value in _given(fit).items():
        if name not in fit.parameters and value is not None:
            held.setdefault(array_name(name), []).append(f"{name} = {figure(float(value), 5)}")
    return [listing(own, 24) for own in held.values()]


def _prior_in_words(prior: Any) -> str:
    """One of numpyro's is written as it was made, with those arguments that are single numbers."""
    if isinstance(prior, Prior | str):
        return str(prior)
    while type(prior).__name__ in ("ExpandedDistribution", "Independent"):
        prior = prior.base_dist
    given = {name: getattr(prior, name, None) for name in prior.arg_constraints}
    words = [f"{k} {float(v):.4g}" for k, v in given.items() if v is not None and not np.ndim(v)]
    if hasattr(prior, "base_dist") and "Truncated" in type(prior).__name__:
        return f"{_prior_in_words(prior.base_dist)}, cut at {' and '.join(words)}"
    return type(prior).__name__ + f"({', '.join(words)})" * bool(words)


def _rows(fit: Fit) -> list[dict[str, Any]]:
    observation, unknown, rows = likelihood_parameters(fit.model, fit.data), undetermined(fit), []
    given = _given(fit)
    for name, row in (fit.parameters | fit.derived).items():
        whole = array_name(name)
        kinds = filter(None, (fit.model.parameter(whole), observation.get(whole)))
        meanings = (", ".join(filter(None, (kind.meaning, kind.unit))) for kind in kinds)
        meaning = " and ".join(dict.fromkeys(meanings)) or _MEANINGS.get(whole, "")
        prior = given.get(name) if name in fit.parameters else None
        described = _prior_in_words(prior) if prior else ""
        rows.append(
            row | {"name": name, "meaning": meaning, "prior": described, "unknown": name in unknown}
        )
    return rows


def _series(fit: Fit) -> list[dict[str, Any]]:
    return [
        {
            "name": series.name,
            "first": fit.data.label(each, 0),
            "last": fit.data.label(each, -1),
            "step": "at uneven steps"
            if series.spacing == "uneven"
            else "every "
            + ("day" if series.step_days == 1 else f"{figure(series.step_days)} days"),
            "total": np.nansum(series.values),
            "missing": int(np.isnan(series.values).sum()),
            "rows": [(fit.data.label(each, i), value) for i, value in enumerate(series.values)],
        }
        for each, series in ((each, each.series) for each in fit.data.observed)
    ]


def _nowcast(fit: Fit) -> list[dict[str, Any]]:
    """The newest rows of each series, newest first."""
    if not fit.incomplete:
        return []
    table = fit.nowcast().groupby("series").tail(_NOWCAST_ROWS)
    names = dict(zip(fit.data.keys, fit.data.names, strict=False))
    return [
        row | {"series": names[row["series"]], "date": str(row["date"]).removesuffix(" 00:00:00")}
        for key in dict.fromkeys(table["series"])
        for row in table[table["series"] == key].to_dict("records")[::-1]
    ]


def _sampler(fit: Fit) -> dict[str, Any] | None:
    if not fit.sampled:
        return None
    sizes = fit.posterior["posterior"].sizes
    stats: Any = fit.posterior.children.get("sample_stats", {})
    rows = [row for row in (fit.parameters | fit.derived).values() if np.isfinite(row["r_hat"])]
    if not rows:  # Chains that never moved.
        return None
    failed = stats.get("failed_solve", np.False_)
    return {
        "chains": sizes["chain"],
        "draws": sizes["draw"],
        "divergences": int((stats["diverging"] & ~failed).sum()) if "diverging" in stats else None,
        "failed": int(failed.sum()) if "failed_solve" in stats else None,
        "ess": np.min([min(row["ess"], row.get("ess_tail", np.inf)) for row in rows]),
        "r_hat": np.max([row["r_hat"] for row in rows]),
    }


def _method(fit: Fit) -> str:
    if "metropolis" in dict(fit.warnings):
        return "Bayesian MCMC, with independence Metropolis chains"
    if "profile" in fit.posterior.children:
        return _METHODS[fit.method].partition(",")[0] + ", with Monte Carlo adjusted profiles"
    return _METHODS[fit.method]


def _command(fit: Fit) -> str:
    study, sizes = fit.study, fit.posterior["posterior"].sizes
    words = ["jaxepi", "fit", study["file"], "--method", fit.method, "--seed", fit.seed]
    words += ["--draws", sizes["draw"], "--starts", fit.starts]
    words += ["--particles", fit.particles["count"]] if fit.particles else []
    words += ["--chains", sizes["chain"]] if fit.method == "nuts" else []
    words += [
        word for name, value in study["overrides"].items() for word in ("--set", f"{name}={value}")
    ]
    words += ["--each", study["selection"][0]] if study["selection"] else []
    if fit.pooling:
        for name, scale in fit.pooling["pool"]:
            words += ["--pool", f"{name}={scale}" if scale else name]
        words += [word for name in fit.pooling["share"] for word in ("--share", name)]
    test = (fit.pooling or {}).get("feedback") or fit.feedback or {}
    words += ["--placebo", len(test["placebo"])] if "placebo" in test else []
    return shlex.join(map(str, words))


def write_report(
    fit: Fit | AutoForecast, path: str | Path, *, changes: Changes | None = None
) -> Path:
    """Write a fit as one self-contained HTML page. `changes` are those of `oscillation`.

    `path` is the file, which is written whole or not at all. The result of `auto_forecast` gives a
    page of fan charts.
    """
    if isinstance(fit, AutoForecast):
        if changes:
            raise InputError("changes are for a fit. Drop them, or fit one of the saved studies.")
        return write_forecast_page(fit, path)
    long_run, no_long_run = _long_run(fit, changes)
    paths, split = fit.trajectories(), (fit.pooling or {}).get("split")
    pictures = figures.pictures(fit, paths)
    if long_run and long_run.map is not None:
        draw = partial(posterior.oscillation, long_run)
        pictures["stability"] = [
            figures.picture(draw, "The posterior on the stability map.", (6.4, 4.4))
        ]
    return write_page(
        "fit.html",
        path,
        fit=fit,
        title=fit.study.get("title") or "A jaxepi fit",
        method=_method(fit),
        findings=findings(fit, paths, long_run),
        fault=why_no_findings(fit.warnings, fit.method),
        equations=equations(fit),
        rows=_rows(fit),
        fixed=_fixed(fit),
        split=split and as_tables(split).summary().reset_index().to_dict("records"),
        data=fit.data,
        time_zero=f"day {fit.data.start:g}"
        if isinstance(fit.data.start, int | float)
        else str(fit.data.start).removesuffix(" 00:00:00"),
        series=_series(fit),
        nowcast=_nowcast(fit),
        pictures=pictures,
        sampler=_sampler(fit),
        long_run=long_run and long_run.describe(),
        long_run_notes=[w for w in long_run.warnings if w not in fit.warnings] if long_run else [],
        no_long_run=no_long_run,
        command=fit.study and fit.method != "mcmc" and _command(fit),
    )
