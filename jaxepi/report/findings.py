"""A fit in plain words. A number is stated as a finding only if the data determined it."""

import math
import re

from jaxepi.inference.questions.oscillation import Oscillation
from jaxepi.inference.results.fit import Fit

_UNSOUND = {"not-converged", "poor-fit", "divergences", "search-uncertain"}


def figure(value: float, digits: int = 3) -> str:
    """A number to read: 7,920 rather than 7.92e+03."""
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 10 ** (digits - 1) <= abs(rounded) < 1e9 else f"{rounded:g}"


def _stated(row: dict[str, float], unit: str = "", scale: float = 1.0, digits: int = 3) -> str:
    estimate, low, high = (figure(scale * row[key], digits) for key in ("estimate", "low", "high"))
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
    return [name for name in fit.parameters if name in names and not re.match("weekday_", name)]


def findings(fit: Fit, long_run: Oscillation | None) -> list[str]:
    unknown, derived, sentences = undetermined(fit), fit.derived, []
    if doubts := sorted(_UNSOUND & {code for code, _ in fit.warnings}):
        sentences.append(f"Do not rely on this fit as it stands: see {' and '.join(doubts)} below.")
    timing = {"epsilon", "acquisition", "delay"} & set(fit.parameters)
    if timing & set(unknown):
        sentences.append("These data do not tell how quickly people react to news.")
    elif timing and "mean_delay" in derived:
        delay = _stated(derived["mean_delay"], " days", digits=2)
        sentences.append(f"In this model, people react to news with a mean delay of {delay}.")
    if (R0 := derived.get("R0")) and 0 < R0["sd"] < math.inf and "beta" not in unknown:
        sentences.append(f"Before any reaction, one case leads to R0 = {_stated(R0)} others.")
    if attack := derived.get("attack_rate"):
        leaning = {each.reporting for each in fit.data.observed} & set(unknown)
        if math.isinf(attack["sd"]):
            sentences.append("These data do not tell what share of the population was infected.")
        else:
            caveat = f", which rests on the prior of {min(map(str, leaning))}" if leaning else ""
            sentences.append(
                f"Infections came to {_stated(attack, '%', 100, 2)} of the population{caveat}."
            )
    if unknown:
        verb = "is" if len(unknown) == 1 else "are"
        sentences.append(f"{', '.join(unknown)} {verb} not determined by these data.")
    if long_run:
        assumed = any(code == "extrapolation" for code, _ in long_run.warnings)
        sentences.append(
            ("As an extrapolation to the long run: " if assumed else "") + long_run.describe()
        )
    return sentences
