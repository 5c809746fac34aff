"""Equivalences that need no reference, and a plan that crosses each with every feature."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from pair_cases import Case, study
from pair_features import (
    CHANCE,
    DRIFTS,
    FACTORS,
    FEATURES,
    GROUPS,
    has_meaning,
    is_refused,
    meets_filter_fault,
)

import jaxepi as je

# Relative, in the log-likelihood: for the adaptive solver, the filter's fixed steps, and particles.
SOLVER, FILTER, PARTICLES = 1e-6, 1e-3, 5e-3
DRAWS = range(3)


def tolerance(*cases):
    if any(case.level("chance") for case in cases):
        return PARTICLES
    return FILTER if any(case.drifts for case in cases) else SOLVER


@functools.lru_cache(maxsize=32)
def log_likelihoods(case, pace):
    return np.array([study(case).log_likelihood(draw, pace) for draw in DRAWS])


def same_likelihood(one, other):
    """The largest gap, as a multiple of the tolerance."""
    pace = study(one).pace
    gaps = np.abs(log_likelihoods(one, pace) / log_likelihoods(other, pace) - 1)
    return gaps.max() / tolerance(one, other)


def as_flows(case):
    return case.changed(["flows"], ["built-in"]) if "built-in" in case else case


def alike_groups(case):
    grouped = case.changed(["alike", case.level("groups") or "groups"])
    seen = case.shares[0] if "series by group" in case else 1.0
    return grouped, case.changed(drop=GROUPS, seen=seen)


def faint_drift(case):
    drifting = case.changed(case.drifts or ["random walk"], drift_sd=1e-9)
    return drifting, case.changed(drop=[*DRIFTS, "student-t steps", "logit link"])


def other_units(case):
    return case, case.changed(drop=["people"]) if "people" in case else as_flows(
        case.changed(["people"])
    )


def summed_days(case):
    """The chance of no report in a week is that of none on each of its days."""
    return case.changed(["zeros by day"]), case.changed(["zeros by week"])


def constant_policies(case):
    """One on every parameter, but for the kinds on which a policy is refused."""
    return case, case.changed(["policy on any other"])


def each_parameter_acts(one, other):
    """A parameter that both sides ignored would agree too."""
    base, found = study(one), same_likelihood(one, other)
    before = log_likelihoods(one, base.pace)[0]
    for name, value in base.at(base.pace).items() if not base.particles else ():
        moved = base.log_likelihood(0, base.pace, **{name: value * 0.8})
        assert not np.any(value) or moved != before, f"{name} does nothing"
    return found


def one_stage(case):
    return case, as_flows(case).changed(["one stage"])


def stages_by_hand(case):
    return as_flows(case).changed(["stages"]), as_flows(case).changed(
        ["stages by hand"], ["stages"]
    )


def many_particles(case):
    case = case.changed(["initial"] * ("flow noise" in case))
    random = case.changed(
        [case.level("chance") or "particles", *["short steps"] * ("chain" in case)]
    )
    sd = 0.002 if "chain" in case else 0.01
    return random, case.changed(drop=[*CHANCE, "flow noise"], drift_sd=sd)


def pooled_regions(case):
    return case, case.changed(["pooled"])


def same_optimum(case, _):
    """Two regions that share their one unknown have the optimum of their plain likelihoods' sum.

    One region alone is refused. The second has its own population, and other values.
    """
    own = study(case)
    sizes = {"first": case.population, "second": 1.5 * case.population}
    series = {name: own.series(draw) for draw, name in enumerate(sizes)}
    point = own.at(own.pace)
    params = point | {"rho": dist.LogNormal(np.log(point["rho"] / 2), 0.5)}
    options = {"method": "mle", "starts": 1, "draws": 20, "progress": False}
    fits = je.fit_pooled(
        own.model, series, params, share="rho", **own.setting | {"population": sizes}, **options
    ).fits
    assert list(fits) == list(sizes), "a region failed"
    best = fits["first"].parameters["rho"]["estimate"]
    # Fisher scoring stops once a step would gain under 0.2, and its runs need wider differences.
    reach, short = (0.1, 0.2) if own.particles else (0.01, 1e-3)
    # The same numbers, in a model that is declared for each region's population.
    plain = np.array(
        [
            [
                je.log_likelihood(
                    study(case.changed(population=sizes[name])).model,
                    series[name],
                    **own.setting | {"population": sizes[name]},
                )(point | {"rho": best * np.exp(move)})
                for move in (-reach, 0, reach)
            ]
            for name in sizes
        ]
    )
    below, at, above = plain.sum(axis=0)
    gain = (above - below) ** 2 / 8 / abs(above + below - 2 * at)
    gaps = np.abs([fit.log_likelihood for fit in fits.values()] / plain[:, 1] - 1)
    return max(gaps.max() / max(tolerance(case), 1e-5), gain / short)


class Equivalence(NamedTuple):
    sides: Callable[[Case], tuple[Case, Case]]
    gap: Callable[[Case, Case], float] = same_likelihood
    # Features under which the two sides are different models.
    apart: tuple[str, ...] = ()


EQUIVALENCES = {
    "alike groups": Equivalence(alike_groups),
    "faint drift": Equivalence(faint_drift, apart=("outliers",)),
    "pooled": Equivalence(pooled_regions, same_optimum, apart=("common drift",)),
    "people": Equivalence(other_units),
    "years": Equivalence(lambda case: (case, case.changed(["years"]))),
    "summed days": Equivalence(summed_days, apart=("outliers",)),
    "constant policies": Equivalence(
        constant_policies, each_parameter_acts, ("activity series", "activity power")
    ),
    "one stage": Equivalence(one_stage),
    "stages by hand": Equivalence(stages_by_hand),
    "many particles": Equivalence(many_particles),
}


def gap(name, case):
    """How far the two sides are apart, as a multiple of the tolerance. Neither may warn."""
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings(
            "ignore", "looks-cumulative|state-threshold|Error reading persistent"
        )
        equivalence = EQUIVALENCES[name]
        return float(equivalence.gap(*equivalence.sides(case)))


def obstacle(name, features):
    """Why the equivalence cannot be shown for a study with these features, if it cannot."""
    if not features.isdisjoint(EQUIVALENCES[name].apart):
        return "different models"
    sides = [side.features for side in EQUIVALENCES[name].sides(Case(frozenset(features)))]
    if any(map(is_refused, sides)):
        return "refused"
    return "filter fault" if any(map(meets_filter_fault, sides)) else None


def shown(name, features):
    """The features for which such a study shows the equivalence.

    Filters are less exact, so a study with one counts only for what cannot be had without it.
    """
    if obstacle(name, features):
        return frozenset()
    filtered = features & {
        *DRIFTS,
        *CHANCE,
        "outliers",
        "flow noise",
        "student-t steps",
        "logit link",
    }
    if filtered and name == "many particles":
        return filtered | features & {"bare function"}
    return filtered or features


def _best_case(wanted, rng):
    """Features that take in many of those that each equivalence still wants, and some at random."""
    extras = {name for name in FEATURES if rng.random() < 0.2} - {*DRIFTS, *CHANCE} | {"stages"}

    @functools.cache
    def worth(features):
        if not has_meaning(features) or is_refused(features):
            return -np.inf
        new = sum(
            len(shown(name, features) & own) for name, own in wanted.items() if own & features
        )
        return 100 * new + len(features & extras) - len(features - extras)

    def climb(features):
        for factor in [*rng.permutation(list(FACTORS))] * 2:
            rest = features - {*FACTORS[factor]}
            levels = [FACTORS[factor][i] for i in rng.permutation(len(FACTORS[factor]))]
            features = max([rest, *(rest | {level} for level in levels)], key=worth)
        return features

    starts = [{"exponential kernel", "groups", "births", "normal noise"}, {"bare function"}]
    starts += [{"random walk", "particles"}, {"random walk"}, {"particles"}]
    return max((climb(frozenset(each)) for each in starts), key=worth)


def plan(seed):
    """A covering array of (equivalence, case): each equivalence meets each feature that it can.

    A case serves many equivalences in turn, so that its own side is compiled once.
    """
    rng, checks = np.random.default_rng(seed), []
    wanted = {name: set(FEATURES) for name in EQUIVALENCES}
    while True:
        case = Case(_best_case(wanted, rng), int(rng.integers(10**6)))
        useful = [name for name in wanted if shown(name, case.features) & wanted[name]]
        if not useful:
            return checks
        for name in useful:
            checks.append((name, case))
            wanted[name] -= shown(name, case.features)
