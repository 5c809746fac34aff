"""Counterfactuals: the same posterior, with some parameters changed."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxepi.custom_types import Scalar
from jaxepi.errors import ConvergenceError, InputError, Notice
from jaxepi.inference.filters.draws import Draws, count_of, first_draw
from jaxepi.inference.observations.channels import everyone, infected_people, people_in_one
from jaxepi.inference.observations.policies import policies_on
from jaxepi.inference.posterior.parameters import drift_parameters
from jaxepi.inference.questions.closed_loop import carried_news
from jaxepi.inference.results.fit import QUANTILES, Fit
from jaxepi.models.arrays import Shape, locate
from jaxepi.models.effects.doubts import doubts
from jaxepi.models.parameters import as_float
from jaxepi.support.tables import Summarised
from jaxepi.support.threads import on_cpu

type Changes = Mapping[str, Scalar | Sequence[float] | Callable[[Draws], Scalar]]


def _filled(name: str, values: np.ndarray, per_draw: bool, shape: Shape) -> np.ndarray:
    """`values` for each draw and element, one number standing for all of an array's."""
    own = values if per_draw else values[None]
    if own.ndim == 1:
        own = own.reshape(-1, *[1] * (len(shape) - 1))
    elif own.shape[1:] != shape[1:] or len(own) not in (1, shape[0]):
        raise InputError(
            f"The change to {name} has the shape {values.shape}. Give one number"
            + f", or an array of shape {shape[1:]}" * (len(shape) > 1)
            + "."
        )
    return np.broadcast_to(own, shape)


def changed_draws(fit: Fit, draws: Draws, changes: Changes) -> Draws:
    """The model's parameters for each draw, with the changes made and checked."""
    model, size = fit.model, count_of(draws)
    new: Draws = {}
    shapes = {name: np.shape(values)[1:] for name, values in draws.items()}
    for element, change in changes.items():
        name, index = locate(model.axes, shapes, element)
        values = as_float(element, change(draws) if callable(change) else change)
        per_draw = values.shape[:1] == (size,) and (callable(change) or not shapes.get(name))
        if index:
            new[name] = np.array(new.get(name, draws[name]))
            np.moveaxis(new[name], 0, -1)[index] = _filled(element, values, per_draw, (size,))
        elif values.ndim or np.ndim(draws.get(name, 0)):
            # A changed parameter keeps its shape, so that both scenarios run the same code.
            shape = shapes.get(name) or values.shape[per_draw:]
            new[name] = _filled(name, values, per_draw, (size, *shape))
        else:
            new[name] = values
    single = first_draw(draws | new)
    read, wander = model.usage(single).read, drift_parameters(model)
    own = {k: v for k, v in single.items() if k in read or k in new}
    model.bind(own, varying=new.keys() - wander, spared={*own, *fit.data.parameters()})
    for name, values in new.items():
        if known := model.parameter(name):
            known.check(name, values)
    return draws | new


def _totals(fit: Fit, params: Draws, run: Draws) -> dict[str, np.ndarray]:
    """Of each plain count of a flow, the events that are reported, however late."""
    found = {}
    for name, each in zip(fit.data.names, fit.data.observed, strict=True):
        plain = each.counts_people and not policies_on(fit.model, [each.reporting])
        if not (plain and each.is_summed(fit.model) and each.measures in run):
            continue
        flow, share = run[each.measures], each.reporting
        daily = flow if each.measures == "incidence" else (flow[:, 1:] + flow[:, :-1]) / 2
        if isinstance(share, str) and share in run:  # It drifts, and is that of the report's day.
            late = round(each.value_of(each.delay.mean, fit._values)) if each.delay else 0
            days = np.minimum(np.arange(daily.shape[1]) + late, daily.shape[1])
            daily = daily * run[share][:, days]
        else:
            daily = daily * np.reshape(params[share] if isinstance(share, str) else share, (-1, 1))
        found[f"total of {name}"] = daily.sum(axis=1)
    return found


@on_cpu()
def counterfactual(fit: Fit, changes: Changes, *, days: float | None = None) -> Summarised:
    """What would have happened with other parameters, such as `{"zeta": 0}`.

    Each of the `changes` is a number, or a function of the draws:
    `{"epsilon": lambda p: 2 * p["epsilon"]}` halves the delay.
    One number changes all of an array, and `{"w[2]": 0}` one element.

    The table holds quantiles of daily infections (all of them, reported or not)
    from time 0 for `days`, by default to the end of the data. `summary()` compares the scenarios,
    draw by draw. Any drift stays as it was fitted; `{"drift_beta": 0}` takes it away.
    With particles, each fitted path is run again with the random numbers that it had.
    With `hears`, people hear its own reports, times the fit's ratio of observed to expected;
    and the summary has the total of each series of events, such as deaths.
    """
    days = fit.data.end if days is None else days
    if not changes or not 1 <= days <= 36_525:
        raise InputError("A counterfactual needs a change, such as zeta = 0, and 1 to 36,525 days.")
    fit.model.require_epidemic("A counterfactual")
    model, likelihood = fit.model, fit.likelihood(fit.data.published_until(fit.data.end))
    ts, count = (
        np.arange(np.ceil(days) + 1),
        200 if days >= 2000 or likelihood.approximate else 1000,
    )
    draws = fit.draws(count)
    scenarios = {"fitted": draws, "counterfactual": changed_draws(fit, draws, changes)}
    news = carried_news(likelihood, fit.data, draws)
    runs = {name: likelihood.paths(draws, ts, own | news) for name, own in scenarios.items()}
    if "incidence" not in runs["fitted"]:
        raise InputError("A counterfactual counts infections. Pass new_infections to the Model.")
    solved = np.all([np.isfinite(run["incidence"]).all(axis=1) for run in runs.values()], axis=0)
    if not solved.any():
        raise ConvergenceError(
            "No draw could be solved with these changes. Make them less extreme."
        )
    message = f"{(~solved).sum()} of {len(solved)} draws could not be solved, and are left out."
    notices = [] if solved.all() else [Notice("failed-solves", message)]
    changed = first_draw(scenarios["counterfactual"])
    kept = [k for k, v in first_draw(draws).items() if np.array_equal(v, changed[k])]
    notices += doubts(model, changed, spared={*kept, *fit.data.parameters()})
    people, parts, outcomes = people_in_one(model, fit.data), [], {}
    whole = float(everyone(model, fit.estimates))
    for name, run in runs.items():
        daily = run["incidence"][solved]
        seeded = np.asarray(infected_people(model, run))[solved, 0]
        outcomes["attack_rate", name] = (seeded + daily.sum(axis=1)) / whole
        outcomes["peak_infections", name] = people * daily.max(axis=1)
        outcomes["peak_day", name] = daily.argmax(axis=1)
        totals = _totals(fit, scenarios[name], run) if model.reports else {}
        outcomes |= {(outcome, name): people * own[solved] for outcome, own in totals.items()}
        if (rising := np.mean(daily.argmax(axis=1) == daily.shape[1] - 1)) > 0.025:
            message = (
                f"In {rising:.0%} of the {name} runs, infections are at their highest on the last "
                f"of the {ts[-1]:g} days, so the peak is yet to come. Raise days (--days)."
            )
            notices.append(Notice("ongoing", message))
        bands = pd.DataFrame(
            people * np.quantile(daily, QUANTILES, axis=0).T, columns=list(QUANTILES)
        )
        bands = bands.assign(scenario=name, date=fit.data.dates(ts[:-1]))
        parts.append(bands.melt(["scenario", "date"], var_name="quantile", value_name="infections"))
    rows = {}
    for outcome in dict.fromkeys(outcome for outcome, _ in outcomes):
        fitted, other = outcomes[outcome, "fitted"], outcomes[outcome, "counterfactual"]
        for name, values in (
            ("fitted", fitted),
            ("counterfactual", other),
            ("difference", other - fitted),
        ):
            rows[outcome, name] = np.quantile(values, [0.5, 0.025, 0.975])
    index = pd.MultiIndex.from_tuples(rows, names=["outcome", "scenario"])
    summary = pd.DataFrame(list(rows.values()), index, ["median", "low", "high"])
    table = pd.concat(parts, ignore_index=True).astype({"quantile": float})
    return Summarised(table, summary, (*fit.warnings, *notices))
