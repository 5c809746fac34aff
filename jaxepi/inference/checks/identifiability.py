"""What the data cannot tell, found from the sensitivities of the fitted series.

The Fisher information is taken in log coordinates. A direction with almost none is one along
which the data are silent; what stays constant along it is a product of powers of parameters, and
that product is what the data determine.
"""

from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.density.target import Point
from jaxepi.inference.estimators.lbfgs import MANY
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.models.arrays import array_name
from jaxepi.series.wording import listing

# The data are silent along a direction if they leave it this uncertain, as a standard deviation
# in log units: a 95% interval that spans a factor of over a hundred thousand.
_SILENT_SD = 3.0
# A parameter takes part in a silent direction if it moves at least this much of the most.
_SHARE = 0.15
# The prior dominates if the posterior keeps this share of its width, and stays within half of it.
_KEPT_WIDTH = 0.8
# Where more elements than this trade off, products of their powers would tell a reader nothing.
_MOST_COMBINED = 12


class Combination(NamedTuple):
    """A product of powers of parameters; those that are not positive enter as exp(power·value)."""

    powers: dict[str, float]
    linear: frozenset[str]

    def __str__(self) -> str:
        def factor(name: str, power: float) -> str:
            if name in self.linear:
                return f"exp({power:.3g}·{name})"
            return name if abs(power) == 1 else f"{name}^{abs(power):.3g}"

        under = [factor(n, p) for n, p in self.powers.items() if p < 0 and n not in self.linear]
        over = [factor(n, p) for n, p in self.powers.items() if p > 0 or n in self.linear]
        return "/".join(["·".join(over) or "1", *under])

    def evaluate(self, values: dict[str, np.ndarray]) -> np.ndarray:
        logs = {n: values[n] if n in self.linear else np.log(values[n]) for n in self.powers}
        with np.errstate(over="ignore"):
            return np.exp(sum(power * logs[name] for name, power in self.powers.items()))


class Silence(NamedTuple):
    """Parameters that the data leave free, and the combinations of them that they fix."""

    names: tuple[str, ...]
    combinations: tuple[Combination, ...]


def _echelon(rows: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The same row space, each row with a 1 in a column where the others have 0."""
    if len(rows) > MANY:
        from scipy.linalg import qr

        chosen = qr(rows, mode="r", pivoting=True)[1][: len(rows)]
        return np.linalg.solve(rows[:, chosen], rows), chosen.tolist()
    rows, pivots = rows.copy(), []
    for index in range(len(rows)):
        row, column = divmod(int(np.abs(rows[index:]).argmax()), rows.shape[1])
        rows[[index, index + row]] = rows[[index + row, index]]
        pivot = rows[index] / rows[index, column]
        rows -= np.outer(rows[:, column], pivot)
        rows[index] = pivot
        pivots.append(int(column))
    return rows, pivots


def _tidy(power: float) -> float:
    simple = float(Fraction(power).limit_denominator(2))
    return simple if simple and abs(power - simple) < 0.05 else float(f"{power:.2g}")


def find_silences(density: Posterior, point: Point, skip: set[str]) -> list[Silence]:
    """The groups of parameters that the data do not determine, those in `skip` held fixed."""
    space = density.space
    keep = np.array([name not in skip for name in space.names])
    names = [name for name in space.names if name not in skip]
    values, positive = space.values(point.z), space.low >= 0
    stretch = (np.where(positive, values, density.unit) / space.slopes(point.z))[keep]
    sizes, directions = np.linalg.eigh(
        point.information[np.ix_(keep, keep)] * np.outer(stretch, stretch)
    )
    silent, pivots = _echelon(directions[:, sizes < _SILENT_SD**-2].T)
    silent[np.abs(silent) < _SHARE] = 0
    per_unit = np.where(positive, 1.0, 1 / density.unit)[keep]
    linear = frozenset(name for name, sign in zip(space.names, positive, strict=True) if not sign)
    groups: list[set[int]] = []
    for row in silent:
        members = set(np.flatnonzero(row).tolist())
        groups = [g for g in groups if not g & members] + [
            members.union(*(g for g in groups if g & members))
        ]
    found = []
    for group in groups:
        combinations = []
        for column in sorted(group - set(pivots)) if len(group) <= _MOST_COMBINED else ():
            exponents = np.zeros(len(names))
            exponents[pivots], exponents[column] = -silent[:, column], 1
            present = sorted(np.flatnonzero(exponents), key=lambda i: names[i].casefold())
            exponents *= per_unit / abs(exponents[present[0]])
            powers = {names[i]: _tidy(exponents[i]) for i in present}
            combinations.append(Combination(powers, linear & set(powers)))
        found.append(
            Silence(tuple(sorted((names[i] for i in group), key=str.casefold)), tuple(combinations))
        )
    return found


def amid_noise(density: Posterior, found: list[Silence], hidden: set[str]) -> list[Silence]:
    """For a fit by particles, whose products of powers would be mostly noise: names alone."""
    names = hidden.union(*(each.names for each in found))
    return [Silence((name,), ()) for name in density.space.names if name in names]


def by_array(elements: Iterable[str]) -> list[str]:
    """The elements of each parameter in one phrase, so that an array is told of once."""
    grouped: dict[str, list[str]] = {}
    for name in elements:
        grouped.setdefault(array_name(name), []).append(name)
    return [listing(own) for own in grouped.values()]


def silence_notices(
    silences: list[Silence], estimates: dict[str, float], noisy: bool = False
) -> list[Notice]:
    if noisy and silences:
        names = listing(by_array(each.names[0] for each in silences))
        message = (
            f"As far as the filter's noise lets one see, the data leave {names} unbounded on at "
            "least one side. Fix what they do not determine, or give it a prior."
        )
        return [Notice("not-identifiable", message)]
    alone = by_array(each.names[0] for each in silences if len(each.names) == 1)
    messages = [
        f"The data do not determine {names}. Fix it, or add data that bear on it."
        for names in alone
    ]
    messages += [_trade_off(each, estimates) for each in silences if len(each.names) > 1]
    return [Notice("not-identifiable", message) for message in messages]


def _trade_off(silence: Silence, estimates: dict[str, float]) -> str:
    remedy = "Fix one, give it an informative prior, or add a series that observes it."
    if not silence.combinations:
        return (
            f"The data do not separate {listing(silence.names)}, so read what they give together, "
            "and not each alone. Fix some, or give them informative priors."
        )
    combinations = [str(each) for each in silence.combinations]
    return (
        f"The data do not separate {' and '.join(silence.names)}: only "
        f"{' and '.join(combinations)} {'is' if len(combinations) == 1 else 'are'} determined "
        f"({', '.join(f'{name} = {estimates[name]:.4g}' for name in combinations)}). {remedy}"
    )


def prior_dominated(density: Posterior, centre: np.ndarray, sd: np.ndarray) -> list[str]:
    """The parameters whose posterior, with this centre and sd in z, is only their prior."""
    shift = np.abs(centre - density.prior.quantiles.mean(axis=0))
    same = (sd > _KEPT_WIDTH * density.prior.sd) & (shift < 0.5 * density.prior.sd)
    return [name for name, flagged in zip(density.space.names, same, strict=True) if flagged]


def on_bounds(
    density: Posterior, point: Point, z: np.ndarray, unbounded: np.ndarray
) -> dict[str, float]:
    """The parameters whose estimate `z` is pressed against an end of their range, with that end.

    That is, the end is within a small part of the uncertainty that the data alone would leave.
    """
    space, found = density.space, {}
    values, slopes = space.values(z), np.abs(space.slopes(point.z))
    typical = space.values(density.prior.median)
    for i, name in enumerate(space.names):
        sd = slopes[i] / np.sqrt(max(point.information[i, i], 1e-300))
        for end in (space.low[i], space.high[i]):
            gap, room = abs(values[i] - end), abs(typical[i] - end)
            ran_off = unbounded[i] and gap < 1e-3 * room and gap < 0.1 * sd
            cut_off = end != 0 and gap < 0.02 * room and gap < 2 * sd
            if np.isfinite(end) and (ran_off or cut_off):
                found[name] = float(end)
        if unbounded[i] and space.high[i] == np.inf and values[i] > 1e4 * typical[i] > 0:
            found[name] = np.inf
    return found


def far_out_notices(density: Posterior, z: np.ndarray) -> list[Notice]:
    """Estimates beyond all but one in a hundred of their prior's values, on that side."""
    below, values = (density.prior.quantiles < z).mean(axis=0), density.space.values(z)
    far = [
        f"{name} = {value:.3g} is {'above' if share > 0.5 else 'below'}"
        for name, value, share in zip(density.space.names, values, below, strict=True)
        if min(share, 1 - share) < 0.01 and name == array_name(name)
    ]
    message = (
        f"Far out in the prior: {listing(far)} 99% of it. Either the prior is wrong, or the fit "
        "is bending that parameter to make up for something that the model lacks."
    )
    return [Notice("far-in-prior", message)] if far else []
