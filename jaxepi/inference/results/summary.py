"""From a mode and its draws to a `Fit`: the summary, and what the data could not tell."""

import itertools
from importlib import metadata

import numpy as np

import jaxepi
from jaxepi.custom_types import Numbers, Params
from jaxepi.errors import Notice
from jaxepi.inference.checks import (
    adequacy,
    convergence,
    drift,
    feedback,
    identifiability,
    particles,
)
from jaxepi.inference.estimators.estimate import Options
from jaxepi.inference.estimators.lbfgs import climb
from jaxepi.inference.estimators.map import SEARCH_TOLERANCE, Mode, search
from jaxepi.inference.estimators.mcmc_diagnostics import mixing, sampler_notices
from jaxepi.inference.estimators.sampling import Sample, rough_notice
from jaxepi.inference.filters.draws import Draws, derive, first_draw
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.results.fit import Fit, Table
from jaxepi.inference.results.profiles import profile_group, profile_notices, profile_rows
from jaxepi.models.arrays import array_name, by_element
from jaxepi.models.model import Model
from jaxepi.models.policy import left_out
from jaxepi.series.wording import listing
from jaxepi.support.threads import in_background

_Z95 = 1.959963984540054
# Gains in log-likelihood beyond this, away from the prior, are worth telling.
_CONFLICT = 4.0


def _rows(draws: Draws, centres: Draws | None, shape: tuple[int, ...]) -> Table:
    """Summaries of draws, about the given centres or else about their means."""
    table = {}
    for name, values in draws.items():
        if not np.isfinite(values).all():
            table[name] = dict.fromkeys(("estimate", "sd", "low", "high"), np.nan)
            continue
        low, high = np.quantile(values, [0.025, 0.975]).tolist()
        centre = float(centres[name] if centres else values.mean())
        table[name] = {
            "estimate": centre,
            "sd": float(values.std(ddof=1)),
            "low": low,
            "high": high,
        }
        if not centres:
            table[name] |= mixing(values.reshape(shape))
    return table


def laplace_rows(density: Posterior, mode: Mode) -> Table:
    space, z = density.space, mode.point.z
    sd = np.where(mode.unbounded, np.inf, np.linalg.norm(mode.root, axis=1))
    with np.errstate(invalid="ignore"):
        low, high = np.sort(space.values(z + _Z95 * sd * np.array([[-1], [1]])), axis=0)
        spread = np.where(mode.unbounded, np.inf, sd * np.abs(space.slopes(z)))
    columns = {"estimate": space.values(z), "sd": spread, "low": low, "high": high}
    return {
        name: {key: float(v[i]) for key, v in columns.items()} for i, name in enumerate(space.names)
    }


def _open_ended(density: Posterior, mode: Mode, derived: Table, combinations: set[str]) -> None:
    """Unbound the intervals of whatever moves along a direction that the Laplace draws left out."""
    moves = np.concatenate([mode.flat.T, -mode.flat.T]) * 0.5
    params = density.draws(mode.point.z + moves)
    moved = by_element(density.model.axes, derive(density.model, params), 1)
    if not density.noisy:  # Whose own noise would pass for a move.
        moved["attack_rate"] = np.asarray(density.likelihood.predict(params).attack_rate)
    for name in derived.keys() & moved.keys() - combinations:
        row = derived[name]
        if np.abs(moved[name] - row["estimate"]).max() > max(0.05 * abs(row["estimate"]), 1e-12):
            row |= {"sd": np.inf, "low": -np.inf, "high": np.inf}


def _prior_dominated(density: Posterior, mode: Mode, sample: Sample, method: str) -> list[str]:
    z = sample.z.reshape(-1, len(mode.root))
    moments = (z.mean(axis=0), z.std(axis=0))
    if method == "map" and not sample.corrected:
        moments = (mode.point.z, np.linalg.norm(mode.root, axis=1))
    return [] if method == "mle" else identifiability.prior_dominated(density, *moments)


def _held_by_priors(density: Posterior, mode: Mode, dominated: list[str]) -> float:
    """About how many coordinates would follow noise without the priors, each gaining a half.

    Beside those that are all prior, each element of an array counts by its prior's share.
    """
    names, precision = np.array(density.space.names), density.prior.precision
    shares = np.diag(np.linalg.lstsq(mode.point.information + precision, precision)[0])
    elements = (names != density.space.owners) & ~np.isin(names, dominated)
    return len(dominated) + float(shares[elements].sum())


def _prior_notices(
    density: Posterior, mode: Mode, names: list[str], options: Options
) -> list[Notice]:
    notices = [
        Notice(
            "prior-dominated",
            f"The posterior of {name} is only its prior: the data add almost nothing.",
        )
        for name in identifiability.by_array(names)
    ]
    if names and not (density.noisy or options.is_lean(density)):
        rng, free = np.random.default_rng([options.seed, 1]), density.with_prior(False)
        # Drift can mimic almost anything, so far from the priors there is always some optimum.
        best = (
            climb(free.at_tolerance(SEARCH_TOLERANCE), mode.point.z, rounds=2)
            if density.approximate
            else search(free, options.starts // 2, rng, mode.point.z, most=2)[0]
        )
        gain = best.log_likelihood - mode.point.log_likelihood
        if gain > _CONFLICT + _held_by_priors(density, mode, names) / 2:
            message = (
                f"The priors are holding this fit: without them the log-likelihood is {gain:.1f} "
                f"higher, at {convergence.contrast(density, best, mode.point)}. Only outside "
                "evidence, such as a serosurvey, can rule that out."
            )
            notices.append(Notice("prior-conflict", message))
    return notices


def _covariate_notices(model: Model, params: Draws) -> list[Notice]:
    def r0(values: Params) -> np.ndarray:
        draw = {name: np.reshape(value, np.shape(params[name])) for name, value in values.items()}
        return derive(model, draw)["R0"]

    return left_out(model.policy, first_draw(params), "R0", r0)


def conclude(
    density: Posterior,
    mode: Mode,
    sample: Sample,
    null: feedback.Null | None,
    options: Options,
    prior_of_z: np.ndarray | None = None,
) -> Fit:
    """`prior_of_z` is the log prior of each of `sample.z`, where that is not the density's own."""
    import xarray as xr

    from jaxepi.inference.results.datatree import build_tree, log_prior

    space, shape, sampled, seed = density.space, sample.z.shape[:2], options.sampled, options.seed
    draws, axes, notices = density.draws(sample.z), density.model.axes, list(density.warnings)
    dominated, early = _prior_dominated(density, mode, sample, options.method), None
    if not (density.model.drift or density.noisy):  # None will be set aside, so it can begin now.
        early = in_background(lambda: _prior_notices(density, mode, dominated, options))
    predictive = density.likelihood.at_tolerance(sample.tolerance).posterior_predictive(draws, seed)
    predictive = predictive.cut([len(values) for *_, values in density.data.columns()])
    prediction, replicates, smoothed, attack, dropped = predictive

    variational = options.method == "svi"
    centre = np.median(sample.z, axis=(0, 1)) if sampled or variational else mode.point.z
    bounds = identifiability.on_bounds(density, mode.point, centre, mode.unbounded)
    if density.approximate and not mode.approximation:
        check = density.checked(mode.point.z, np.random.default_rng([seed, 7]))
        mode = mode._replace(approximation=check)
    test, verdict, null_fit = feedback.judge(density, mode, null, options)
    # These are told of elsewhere, and would only blur what is said of the others.
    aside = {each.timescale for each in density.model.drift if isinstance(each.timescale, str)}
    aside.update(test["parameters"] if test and not test["found"] else ())
    silences = identifiability.find_silences(density, mode.point, {*bounds, *aside})
    if density.noisy:
        # A profile knows better than the curvature at one point.
        loose = [np.isinf(x.ends[x.sure]).any() for x in mode.curves] or mode.unbounded
        hidden = set(itertools.compress(space.names, loose)) - {*bounds, *aside}
        silences = identifiability.amid_noise(density, [] if mode.curves else silences, hidden)
    combinations = {str(each): each for silence in silences for each in silence.combinations}

    free = {block.name: draws[block.name] for block in space.blocks}

    def derived_from(z: np.ndarray, attack_rate: Numbers) -> tuple[Draws, Draws]:
        """The model's quantities; and each element of those, with the combinations."""
        found = derive(density.model, density.draws(z))
        if density.model.new_infections:
            found["attack_rate"] = np.atleast_1d(attack_rate)
        found, own = {k: v for k, v in found.items() if k not in free}, density.by_coordinate(z)
        combined = {name: each.evaluate(own) for name, each in combinations.items()}
        return found, by_element(axes, found, 1) | {
            k: v for k, v in combined.items() if k not in own
        }

    quantities, extra = derived_from(sample.z, attack)
    # With drift it is the paths that tell the attack rate, and not the parameters.
    attack_at_peak = np.nanmedian(attack) if density.approximate else mode.point.aux
    at_peak = first_draw(derived_from(mode.point.z, attack_at_peak)[1])
    parameters = (
        _rows(density.by_coordinate(sample.z), None, shape)
        if sampled
        else laplace_rows(density, mode)
    )
    if mode.curves:
        parameters = profile_rows(density, mode.point.z, mode.curves)
    if sample.corrected:
        parameters = _rows(
            density.by_coordinate(sample.z), first_draw(density.by_coordinate(centre)), shape
        )
    derived = _rows(extra, None if sampled else at_peak, shape)
    if variational:
        parameters, derived = (
            _rows(own, {name: np.asarray(values.mean()) for name, values in own.items()}, shape)
            for own in (density.by_coordinate(sample.z), extra)
        )
    elif mode.unbounded.any() and not sampled:
        _open_ended(density, mode, derived, set(combinations))
    estimates = {k: float(v) for k, v in by_element(axes, space.named(centre)).items()} | {
        name: row["estimate"] for name, row in (parameters | derived).items()
    }

    notices += [*mode.notices, *sample.notices]
    if sampled:
        varying = {k: row for k, row in derived.items() if np.isfinite(row.get("r_hat", np.nan))}
        notices += sampler_notices(parameters | varying, sample.statistics)
    notices += convergence.optimum_notices(density, mode, options.method)
    if filtered := mode.assessment:
        notices += particles.filter_notices(density.data, filtered, bool(density.model.drift))
        notices += (
            profile_notices(density, mode.curves, dropped) if mode.curves else rough_notice(dropped)
        )
    notices += identifiability.silence_notices(silences, estimates, bool(density.noisy))
    told = [name for name in dominated if name not in aside]
    notices += early.result() if early else _prior_notices(density, mode, told, options)
    notices += [
        Notice(
            "on-bound",
            f"The estimate of {name} is at the end of its range, {end:g}, so its interval is "
            "one-sided at best.",
        )
        for name, end in bounds.items()
    ]
    notices += identifiability.far_out_notices(density, centre) * options.with_prior
    notices += adequacy.attack_notice(
        density.data, estimates.get("attack_rate", np.nan), bool(density.model.drift)
    )
    medians = [np.nanmedian(mean, axis=0) for mean in smoothed.expected]
    misfits = adequacy.data_notices(density.model, density.data, estimates, medians, replicates)
    delays = [row for name, row in derived.items() if array_name(name) == "mean_delay"]
    longest = max(delays, key=lambda row: row["estimate"], default=None)
    notices += adequacy.delay_notice(density.data, longest)
    if "R0" in quantities:
        notices += _covariate_notices(density.model, density.draws(centre))
    notices += verdict + drift.approximation_notices(mode.approximation)
    notices += drift.drift_notices(
        density, prediction, estimates, by_element(axes, smoothed.drift, 2)
    )
    notices += misfits + convergence.search_notice(density, misfits, options.starts)
    if lost := [name for name, row in derived.items() if np.isnan(row["estimate"])]:
        notices.append(
            Notice("not-computed", f"{listing(lost)} could not be computed for every draw.")
        )

    stored = free | quantities
    tree = build_tree(density, shape, stored, predictive, sample.statistics, null_fit)
    if checked := mode.approximation:
        kind = "iterated" if density.costly else "one pass"
        tree["drift"].attrs |= {"filter": kind, "error": checked.error, "doubt": checked.doubt}
    if mode.curves:
        tree["profile"] = profile_group(density, mode.point.z, dict(enumerate(mode.curves)))
    if options.with_prior:
        tree["log_prior"] = xr.Dataset(log_prior(density, sample.z, prior_of_z))
    libraries = ("jax", "diffrax", "numpyro", "optax", "numpy")
    versions = {"jaxepi": jaxepi.__version__} | {name: metadata.version(name) for name in libraries}
    return Fit(
        method=options.method,
        seed=int(seed),
        starts=int(options.starts),
        posterior=tree,
        parameters=parameters,
        derived=derived,
        log_likelihood=float(mode.point.log_likelihood) + (checked.correction if checked else 0.0),
        warnings=tuple(sorted(notices, key=lambda notice: notice.code != "poor-fit")),
        feedback=test,
        particles=particles.record(filtered, density.particles) if filtered else None,
        not_identifiable=tuple(silence.names for silence in silences),
        prior_dominated=tuple(dominated),
        versions=versions,
        data=density.data,
        priors=density.parameters,
        mode=mode.point.z,
        known_model=density.model,
    )
