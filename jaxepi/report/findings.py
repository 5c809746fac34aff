"""A fit in plain words. A number is stated as a finding only if the data determined it."""

import math
import re
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.inference.checks.convergence import why_no_findings
from jaxepi.inference.checks.feedback import stated_gain
from jaxepi.inference.checks.placebo import stated_placebo
from jaxepi.inference.estimators.mcmc_diagnostics import FEW_DIVERGENCES
from jaxepi.inference.questions.oscillation import Oscillation
from jaxepi.inference.results.fit import Fit
from jaxepi.models.arrays import array_name, by_element
from jaxepi.models.flows.behaviour import ACTIVITY
from jaxepi.series.wording import listing

if TYPE_CHECKING:
    import xarray as xr

_UNSOUND = {"not-converged", "divergences", "search-uncertain", "impossible-values"}
_UNSOUND |= {"filter-inaccurate", "high-pareto-k"}
# What makes a fit hard to believe, though it follows the data.
_IMPLAUSIBLE = ("high-attack-rate", "far-in-prior", "large-drift", "sudden-change")


def figure(value: float, digits: int = 3) -> str:
    """A number to read: 7,920 rather than 7.92e+03."""
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 10 ** (digits - 1) <= abs(rounded) < 1e9 else f"{rounded:g}"


def _stated(row: dict[str, float], unit: str = "", scale: float = 1.0, digits: int = 3) -> str:
    numbers = [scale * row[key] for key in ("estimate", "low", "high")]
    while digits < 5 and len({figure(number, digits) for number in numbers}) < 3:
        digits += 1
    estimate, low, high = (figure(number, digits) for number in numbers)
    return f"{estimate}{unit} (95% interval {low} to {high}{unit})"


def undetermined(fit: Fit) -> list[str]:
    """The parameters of which the fit repeats the prior, or can give no value by itself."""
    names = list(fit.prior_dominated) + [
        n for n, row in fit.parameters.items() if math.isinf(row["sd"])
    ]
    names += [name for group in fit.not_identifiable if len(group) == 1 for name in group]
    # A group is pinned by the prior of one member only if that member is itself flagged.
    for group in fit.not_identifiable:
        names += group if not set(group) & set(names) else []
    names += fit.not_findings
    return [
        name
        for name in fit.parameters | fit.derived
        if name in names and not re.match("weekday_", name)
    ]


def _strength(fit: Fit, unknown: list[str]) -> list[str]:
    """Where people hear reports, zeta can be put in their units."""
    written = dict(fit.model.declaration.written) if fit.model.declaration else {}
    zeta = None if "zeta" in unknown else fit.parameters.get("zeta")
    if not (
        zeta and zeta["low"] > 0 and fit.data.heard and written.get("response") == "hyperbolic"
    ):
        return []
    halving = {"estimate": 1 / zeta["estimate"], "low": 1 / zeta["high"], "high": 1 / zeta["low"]}
    return [
        f"{'Before any fatigue, the' if written.get('fatigue') else 'The'} response would "
        f"halve activity if '{fit.data.heard.series.name}' stayed at "
        f"{_stated(halving, scale=1e5, digits=2)} a day in 100,000."
    ]


def _behaviour(fit: Fit, unknown: list[str]) -> list[str]:
    sentences, test = [], fit.feedback
    if test:
        gain = (
            f"Feedback gains {stated_gain(test)} in log-likelihood, where {test['threshold']:g} is "
            f"needed, over a model that has {test['rival']} instead"
            f"{stated_placebo(test)}."
        )
        if not test["found"]:
            remedy = ' For R0 and the rest, fit again with no feedback (response = "none").'
            remedy *= "R0" in fit.derived
            return [f"These data do not show a reaction to the outbreak. {gain}{remedy}"]
        rival = np.nanmax([test["threshold"], *test.get("placebo", ())])
        clear = test["gain"] >= rival + 6 and "sudden-change" not in dict(fit.warnings)
        strength = "good" if clear else "weak"
        who = "people" if any(x.quantity == ACTIVITY for x in fit.data.observed) else "transmission"
        sentences.append(
            f"There is {strength} evidence that {who} reacted to the outbreak. {gain} "
            "Measures taken in response count as feedback, unless the model names them."
        )
        sentences += _strength(fit, unknown)
        if who == "people" and "common" not in (fit.pooling or {}):
            sentences.append(
                "Not shown: whether this is a response to local news or to what other places "
                "shared, such as national news and holidays. That can make it several times too "
                "strong. Many regions with a common drift tell them apart."
            )
    elif "feedback-untested" in (told := dict(fit.warnings)):
        sentences.append(told["feedback-untested"])
    elif (
        not fit.drift
        and "mean_delay" in fit.derived
        and "correlated-residuals" in dict(fit.warnings)
    ):
        sentences.append(
            "Without drift, any slow change in transmission passes for behaviour: add it."
        )
    timing = {"epsilon", "acquisition", "delay"} & set(map(array_name, fit.parameters))
    if timing & set(map(array_name, unknown)):
        sentences.append("These data do not tell how quickly people react to news.")
    elif timing and "mean_delay" in fit.derived:
        delay = _stated(fit.derived["mean_delay"], " days", digits=2)
        sentences.append(f"In this model, people react to news with a mean delay of {delay}.")
    return sentences


def _among_regions(fit: Fit, unknown: list[str]) -> list[str]:
    """What all the regions show together, and then what they cannot."""
    if not (record := fit.pooling):
        return []
    count, sentences = len(record["regions"]), []
    if (test := record.get("feedback")) and "common" in record:
        sentences.append(f"That is the test of all {count} regions, beside a path common to them.")
    elif test:
        sentences.append(
            f"Together the {count} regions {'show' if test['found'] else 'do not show'} feedback: "
            f"it gains {test['gain']:.1f}, where {test['threshold']:.1f} is needed"
            f"{stated_placebo(test)}."
        )
    if not (test and test["found"] and (split := record.get("split"))):
        return sentences
    rate = fit.parameters.get("fatigue_rate")
    if rate and "fatigue_rate" not in unknown and "fatigue" not in fit.model.states:
        sentences.append(
            f"The response faded at {_stated(rate, scale=365.25, digits=2)} a year. More testing, "
            "or milder illness, would look the same."
            if rate["low"] > 0
            else "These data do not show that the response faded."
        )
    keys, parts = ("estimate", "low", "high"), split["on average"]
    causes = [
        f"{cause} {_stated(dict(zip(keys, own, strict=True)), scale=100, digits=2)}"
        for cause, own in parts.items()
        if cause != "measured"
    ]
    sentences.append(
        f"On average, activity differed from the usual by {100 * parts['measured'][0]:.0f} log "
        f"points: {listing(causes)}."
    )
    if "common" in record:
        sentences.append(
            "Not shown: how much of the common path is itself a response, to national news or "
            "orders. Only the differences between regions tell the causes apart."
        )
    return sentences


def _drift(fit: Fit) -> list[str]:
    sentences = []
    for each in fit.model.drift:
        if each.common and any(x.on == each.on and not x.common for x in fit.model.drift):
            continue  # The path is that of both.
        name = next(name for name in fit.drift if array_name(name) == each.on)
        path, alike = fit.drift[name]["estimate"], f" The rest of {each.on} moved in proportion."
        pace = (
            f", by about {100 * fit.parameters[each.sd]['estimate']:.0f}% a week"
            if isinstance(each.sd, str) and each.sd in fit.parameters
            else ""
        )
        if pace and any(x.common and x is not each and x.on == each.on for x in fit.model.drift):
            pace += " beside the common path"
        sentences.append(
            f"For reasons that the model does not name, {name} drifted between "
            f"{figure(path.min(), 2)} and {figure(path.max(), 2)}{pace}."
            + alike
            * (name != each.on)
        )
    return sentences


def _reproduction(paths: "xr.Dataset") -> list[str]:
    """Rt is what the data show most directly, whatever the cause of its changes."""
    if (
        "Rt" not in paths
        or not np.isfinite(rt := paths["Rt"].sel(quantile=[0.5, 0.025, 0.975]).values).all()
    ):
        return []
    last = _stated(dict(zip(("estimate", "low", "high"), rt[:, -1], strict=True)), digits=2)
    lowest, highest = figure(rt[0].min(), 2), figure(rt[0].max(), 2)
    course = f"ranged from {lowest} to {highest}, and ended at {last}"
    return [f"The effective reproduction number Rt {course}."]


def _share_counted(fit: Fit, unknown: list[str]) -> str:
    """What the number of infections rests on."""
    for each in fit.data.observed:
        if str(each.reporting) in map(array_name, unknown):
            return f", which rests on the prior of {each.reporting}"
    for each in () if fit.data.surveyed else fit.data.observed:
        if str(each.reporting) in map(array_name, fit.parameters):
            return f", which rests on the estimate of {each.reporting}"
        if each.quantity == "incidence":
            fixed = {k: float(v) for k, v in by_element(fit.model.axes, fit.fixed).items()}
            share = figure(100 * each.value_of(each.reporting, fixed), 2)
            whose = f"those in {each.group}" if each.group else "them"
            return f", if {share}% of {whose} were counted"
    return ""


def findings(fit: Fit, paths: "xr.Dataset", long_run: Oscillation | None) -> list[str]:
    if fault := why_no_findings(fit.warnings, fit.method):
        told = [message for code, message in fit.warnings if code == fault[0]]
        return [*told, "Until that is mended, the estimates below are not findings."]
    unknown, derived, sentences = undetermined(fit), fit.derived, []
    codes = {code for code, _ in fit.warnings}
    if (
        "divergences" in codes
        and fit.posterior["sample_stats"]["diverging"].mean() < FEW_DIVERGENCES
    ):
        codes.remove("divergences")
    if doubts := sorted(_UNSOUND & codes):
        sentences.append(f"Do not rely on this fit as it stands: see {' and '.join(doubts)} below.")
    tested, *more = _behaviour(fit, unknown) or [""]
    sentences += filter(None, [tested, *_among_regions(fit, unknown), *more])
    if fit.drift:
        sentences += _reproduction(paths)
    # Both are what is left once the feedback is taken out, so they stand or fall with it.
    shown = "no-feedback" not in codes
    if (
        (R0 := derived.get("R0"))
        and 0 < R0["sd"] < math.inf
        and "beta" not in map(array_name, unknown)
        and shown
    ):
        when = "At the start, before" if fit.drift else "Before"
        assumed = (
            f", if people are infectious for {figure(1 / gamma, 2)} days"
            if isinstance(gamma := fit.fixed.get("gamma"), float)
            and gamma
            and fit.model.parameter("gamma")
            else ""
        )
        sentences.append(
            f"{when} any reaction, one case leads to R0 = {_stated(R0)} others{assumed}."
        )
    sentences += _drift(fit) if shown else []
    if attack := derived.get("attack_rate"):
        if math.isinf(attack["sd"]):
            sentences.append("These data do not tell what share of the population was infected.")
        elif math.isnan(attack["estimate"]):
            sentences.append("The share of the population that was infected could not be computed.")
        else:
            caveat = _share_counted(fit, unknown)
            sentences.append(
                f"Infections came to {_stated(attack, '%', 100, 2)} of the population{caveat}."
            )
    if unknown := [name for name in unknown if name in fit.parameters]:
        verb = "is" if len(unknown) == 1 else "are"
        sentences.append(f"{listing(unknown, 12)} {verb} not determined by these data.")
    if fit.drift and (odd := [code for code in _IMPLAUSIBLE if code in codes]):
        sentences.append(f"Before you believe this, see {listing(odd)} below.")
    if long_run:
        assumed_values = any(code == "extrapolation" for code, _ in long_run.warnings)
        sentences.append(
            "As an extrapolation to the long run: " * assumed_values + long_run.describe()
        )
    return sentences
