"""The result of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.inference.checks.convergence import why_no_findings
from jaxepi.inference.checks.feedback import FeedbackTest, stated_gain
from jaxepi.inference.checks.particles import ParticleRecord
from jaxepi.inference.checks.placebo import stated_placebo
from jaxepi.inference.filters.draws import Draws, for_each_draw
from jaxepi.inference.filters.state_space import StateSpaceModel
from jaxepi.inference.observations.channels import everyone, infected_people, people_in_one
from jaxepi.inference.observations.data import Data
from jaxepi.inference.posterior.parameters import as_it_stands
from jaxepi.inference.posterior.posterior import (
    Posterior,
    approximation_of,
    iterated,
    state_space_model,
)
from jaxepi.models.arrays import Axes, Shape, array_name, by_element, coordinates, entries
from jaxepi.models.groups.values import ByGroup
from jaxepi.models.model import Model
from jaxepi.support.tables import Reported, apart_from

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)

type Table = dict[str, dict[str, float]]


def _plain(value: Any) -> float | np.ndarray:
    return np.array(value, float) if np.ndim(value) else float(value)


def elements(variables: Mapping[Any, Any], leading: int) -> dict[str, np.ndarray]:
    """Each element of xarray's variables, by its labels. The `leading` dimensions stay."""

    def axes(name: str, _: Shape) -> Axes:
        own = variables[name]
        return {
            dimension: tuple(own[dimension].values.tolist()) for dimension in own.dims[leading:]
        }

    return by_element(axes, {name: own.values for name, own in variables.items()}, leading)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Reported):
    """A fitted model.

    - `posterior`: ArviZ's DataTree. After `mle` or `map` it holds Laplace draws, which
      with drift `map` corrects by importance sampling.
    - `parameters` and `derived` map names to `estimate`, `sd`, and the 95% interval `low` to
      `high`. After `nuts` the estimate is the posterior mean, and `ess`, `ess_tail` and
      `r_hat` are there too. Each element of an array has a row, such as `w[0]`.
    - `log_likelihood` is taken at the optimum, which for `nuts` is the posterior mode.
    - `warnings` lists what to know before using the numbers. `not_identifiable` holds the groups
      of parameters that the data do not separate, and `prior_dominated` those they do not inform.
    - `feedback`: with drift or particles, the test against a null model with none: its `gain` in
      log-likelihood, the `threshold`, and whether feedback was `found`. Otherwise None.
    - `particles`: for a fit by particles, their `count`, the Monte Carlo `error` of the
      log-likelihood, and the `least_ess` and `median_ess` over the values. Otherwise None.
      Its `parameters` have the intervals of the profiles in `posterior["profile"]`.
    - `pooling`: for one region of a `PooledFit`, what its report shows of the whole.
    """

    method: str
    seed: int
    starts: int
    posterior: "xr.DataTree"
    parameters: Table
    derived: Table
    log_likelihood: float
    warnings: tuple[Notice, ...]
    not_identifiable: tuple[tuple[str, ...], ...]
    prior_dominated: tuple[str, ...]
    versions: Mapping[str, str]
    # What the fit was made from, for the questions that are asked of it.
    data: Data
    priors: Mapping[str, Any]  # For each parameter its value, its prior, or a list of those.
    mode: np.ndarray  # In the coordinates of `problem().space`.
    known_model: Model | None  # None if a saved fit could not hold it.
    study: Mapping[str, Any] = field(default_factory=dict)
    feedback: FeedbackTest | None = None
    particles: ParticleRecord | None = None
    pooling: Mapping[str, Any] | None = None

    @property
    def model(self) -> Model:
        if self.known_model is None:
            raise InputError(
                "This fit used your own functions, which a file cannot hold. "
                "Pass the model: load_fit(path, model=...)."
            )
        model, values = self.known_model, self._values
        if model.current({name: values[name] for name in model.usage(values).read}) != model:
            raise InputError(
                "The model's function has changed since the fit, through a global or an attribute "
                "that it reads. Restore that value, or fit again."
            )
        return model

    @cached_property
    def _free(self) -> list[str]:
        """The parameters of which some element is estimated."""
        estimated = {*self.parameters, *map(array_name, self.parameters)}
        return [name for name in self.priors if name in estimated]

    @cached_property
    def _values(self) -> dict[str, Any]:
        """Every parameter, fixed or at its estimate."""
        values = self.fixed
        for name in self._free:
            draws = self.posterior["posterior"][name]
            own = [
                self.parameters[element]["estimate"] if element in self.parameters else held[0, 0]
                for element, held in elements({name: draws}, 2).items()
            ]
            values[name] = _plain(np.reshape(own, draws.shape[2:]))
        return values

    @property
    def sampled(self) -> bool:
        """Whether its draws are by MCMC: `nuts`, or your own sampler, which is called `mcmc`."""
        return self.method in ("nuts", "mcmc")

    @property
    def pareto_k(self) -> float | None:
        """After `svi`, the shape of the tail of its importance weights. Above 0.7 it has failed."""
        if self.method != "svi":
            return None
        return float(np.asarray(self.posterior["sample_stats"]["pareto_k"])[0, 0])

    @property
    def estimates(self) -> dict[str, Any]:
        """The model's parameters, fixed and estimated, ready for `simulate` or `hopf_points`."""
        read = self.model.usage(self._values).read
        return {name: _plain(value) for name, value in self._values.items() if name in read}

    @property
    def fitted(self) -> dict[str, np.ndarray]:
        """For each series, the expected value of each interval, given all the data."""
        bands = self.posterior["fitted"].to_dataset()
        return {key: bands[key].sel(quantile=0.5).values for key in self.data.keys}

    @property
    def drift(self) -> dict[str, dict[str, np.ndarray]]:
        """For each number that drifts, its `estimate`, `low` and `high` on the days `t`."""
        levels = {"estimate": 0.5, "low": 0.025, "high": 0.975}
        stored = self.posterior["drift"].data_vars if "drift" in self.posterior.children else {}
        return {
            name: {"t": np.asarray(self.posterior["drift"]["t"])}
            | {key: bands[QUANTILES.index(level)] for key, level in levels.items()}
            for name, bands in elements(stored, 2).items()
        }

    @property
    def not_findings(self) -> tuple[str, ...]:
        """What describes a feedback that the data do not show, or a delay longer than they are."""
        codes = {notice.code for notice in self.warnings}
        names: list[str] = []
        if self.feedback and not self.feedback["found"]:
            names += self.feedback["parameters"]
        if "feedback-untested" in codes:
            names += ["zeta", "fatigue_rate", "fatigue_recovery"]
        if codes & {"no-feedback", "feedback-untested", "long-delay"}:
            names += ["epsilon", "acquisition", "delay", "mean_delay"]
        return tuple(
            name for name in self.parameters | self.derived if {name, array_name(name)} & {*names}
        )

    def summary(self) -> "pd.DataFrame":
        """A row for each estimated parameter, R0, the mean delay in days and the attack rate."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.parameters | self.derived, orient="index")

    def draws(self, count: int | None = None) -> Draws:
        """Each estimated parameter as an array of draws, evenly thinned, and each fixed one.

        At most `count` are given; by default, all.
        The draw is the first axis. A fixed array is repeated along it, and a fixed number is not.
        """
        group = self.posterior["posterior"]
        total = group.sizes["chain"] * group.sizes["draw"]
        rows = np.linspace(0, total - 1, min(count or total, total)).astype(int)
        free = {name: np.concatenate(np.asarray(group[name]))[rows] for name in self._free}
        return for_each_draw(self.fixed, len(rows)) | free

    def trajectories(self) -> "xr.Dataset":
        """Quantiles of every state, output (M, `contact`, `Rt`) and drifting parameter.

        `by_feedback`, `by_policy`, `by_season` and `by_drift` are the factors by which each of
        those that the model has changes transmission, and `by_all` is their product. With groups,
        `I` is the total, and `I_by_group` has the dimension `group`. `infections` are those
        of a day, in people, and `attack_rate` is their sum so far, for each head.
        """
        return self._trajectories.copy(deep=True)

    @cached_property
    def _trajectories(self) -> "xr.Dataset":
        import xarray as xr

        days = np.linspace(0, self.data.end, min(int(np.ceil(self.data.end)), 2000) + 1)
        values = self.likelihood().paths(self.draws(400), days)
        spread = self._infections(values, days)
        if isinstance(values, ByGroup):
            parts = {f"{k}_by_group": v for k, v in values.parts.items() if k != "incidence"}
            values = values.wholes | parts
        values = {**values, **{k: v for k, v in spread.items() if k not in values}}
        model, index = self.model, {"quantile": list(QUANTILES), "time": self.data.dates(days)}
        bands = {
            name: xr.DataArray(
                np.nanquantile(draws, QUANTILES, axis=0),
                index | coordinates(model.axes(name, draws.shape[2:])),
            )
            for name, draws in values.items()
            if name != "incidence"
        }
        return xr.Dataset(apart_from([*index, *["group"] * bool(model.groups)], bands))

    @property
    def incomplete(self) -> bool:
        """Whether it allowed for reports that are still to come, and so has a `nowcast`."""
        return "nowcast" in self.posterior.children

    def nowcast(self) -> "pd.DataFrame":
        """A row for each value that is incomplete, with what it should come to in the end.

        Beside its `series` and `date` stand the value `reported` so far, its expected `share` of
        the final one, and that one's median `estimate` and 95% interval, `low` to `high`. `Rt`,
        `Rt_low` and `Rt_high` are those at the end of its interval, if the model has an Rt.
        """
        import pandas as pd

        if not self.incomplete:
            raise InputError(
                "This fit took every value as final. Read the series with known, from a table of "
                "versions that were revised, or state its completeness."
            )
        data, stored, parts = self.data, self.posterior["nowcast"], []
        Rt = self._trajectories.get("Rt") if self.known_model else None
        for key, each in zip(data.keys, data.observed, strict=False):
            if key not in stored:
                continue
            dates, levels = data.dates(data.stamps(each)), [0.5, 0.025, 0.975]
            at = np.isin(dates, np.asarray(stored[f"{key}_interval"]))
            columns = {"series": key, "date": dates[at], "reported": each.series.values[at]}
            columns["share"] = each.known_so_far[0][at]
            bands = np.quantile(stored[key], levels, axis=0, method="closest_observation")
            columns |= zip(("estimate", "low", "high"), bands, strict=True)
            if Rt is not None:
                days, ends = np.linspace(0, data.end, Rt.sizes["time"]), data.edges(each)[1:][at]
                bands = np.array([np.interp(ends, days, x) for x in Rt.sel(quantile=levels).values])
                columns |= zip(("Rt", "Rt_low", "Rt_high"), bands, strict=True)
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True)

    def _infections(self, paths: Draws, days: np.ndarray) -> Draws:
        if "incidence" not in paths:
            return {}
        seeded = np.asarray(infected_people(self.model, paths))[:, :1]
        total = np.cumsum(np.hstack([seeded, paths["incidence"]]), axis=1)
        return {
            "infections": people_in_one(self.model, self.data) * np.gradient(total, days, axis=1),
            "attack_rate": total / float(everyone(self.model, self.estimates)),
        }

    def save(self, path: str | Path) -> Path:
        """Write NetCDF to `path`, with the study, data, versions and seed. `load_fit` reads it."""
        from jaxepi.inference.results.file_format import write_fit

        stored = {each.name: getattr(self, each.name) for each in fields(self)}
        posterior, stored["model"] = stored.pop("posterior"), stored.pop("known_model")
        return write_fit(path, posterior, stored)

    @property
    def fixed(self) -> dict[str, Any]:
        """The numbers and arrays of which nothing is estimated."""
        return {k: _plain(v) for k, v in self.priors.items() if k not in self._free}

    @property
    def _particles(self) -> int:
        return self.particles["count"] if self.particles else 0

    @cached_property
    def _iterated(self) -> bool:
        """Whether it needs the iterated filter. One that was saved with no check is checked now."""
        if not self.model.drift or self.particles:
            return False
        if "filter" in (recorded := self.posterior["drift"].attrs):
            return recorded["filter"] == "iterated"
        likelihood = state_space_model(self.model, self.data, self.estimates, 1e-7)
        draw = for_each_draw(self.fixed, 1) | {k: np.array([self._values[k]]) for k in self._free}
        found = approximation_of(likelihood, draw, np.random.default_rng(self.seed))
        return bool(found and not found.is_close)

    def likelihood(self, data: Data | None = None) -> StateSpaceModel:
        """The model on its own data or on others, ready for draws to be sent through."""
        return self._likelihood(self.model, data or self.data, self.estimates)

    def _likelihood(self, model: Model, data: Data, values: Mapping[str, Any]) -> StateSpaceModel:
        given = model, data, values, 1e-7, self._particles
        return iterated(state_space_model(*given)) if self._iterated else state_space_model(*given)

    def problem(self) -> Posterior:
        """The model, data and priors, ready to be searched again."""
        if lost := [
            name
            for name, prior in self.priors.items()
            if any(each is None for each in entries(prior))
        ]:
            raise InputError(
                f"The prior of {lost[0]} could not be saved with this fit. Fit it again."
            )
        density = Posterior(self.model, self.data, self.priors, self._particles)
        return (self._iterated and density.refined()) or density

    def _heading(self) -> str:
        words = f"Fit by {self.method}, log-likelihood {self.log_likelihood:.4f}; 95% intervals"
        if self.pareto_k is not None:
            words += f"; Pareto k {self.pareto_k:.2f}"
        if filtered := self.particles:
            words = (
                f"Fit by {self.method} with particles, log-likelihood {self.log_likelihood:.2f} ± "
                f"{filtered['error']:.2f}; 95% intervals"
            ) + ", by profile" * ("profile" in self.posterior.children)
        if fault := why_no_findings(self.warnings, self.method):
            return f"This fit {fault[1]}, so its numbers mean little: see {fault[0]}.\n{words}"
        if test := self.feedback:
            words += (
                f"\nFeedback gains {stated_gain(test)} over a null model with {test['rival']}; "
                f"{test['threshold']:g} is needed{stated_placebo(test)}"
            )
        return words

    def _table(self, html: bool = False) -> str:
        formats = dict.fromkeys(("estimate", "sd", "low", "high"), "{:.5g}".format)
        formats |= dict.fromkeys(("ess", "ess_tail"), "{:.0f}".format) | {"r_hat": "{:.3f}".format}
        labels = {"mean_delay": "mean_delay (days)"}
        labels |= {name: f"{name} (no finding)" for name in self.not_findings}
        summary = self.summary().rename(index=labels)
        return (summary.to_html if html else summary.to_string)(formatters=formats, na_rep="")

    def describe(self) -> str:
        return f"{self._heading()}\n{self._table()}"

    def _html(self) -> str:
        return f"<p>{self._heading()}</p>{self._table(html=True)}"


def load_fit(path: str | Path, *, model: Model | None = None) -> Fit:
    """Open a saved fit. One of your own model needs that `model` for anything that solves it.

    `path` is the NetCDF file that `Fit.save` or a command wrote.
    """
    from jaxepi.inference.results.file_format import read_fit

    posterior, stored = read_fit(path)
    fit = Fit(posterior=posterior, known_model=stored.pop("model"), **stored)
    if model is None:
        return fit
    return replace(fit, known_model=as_it_stands(model, fit.data, fit._values))
