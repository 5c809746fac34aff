"""The result of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.inference.checks.feedback import FeedbackTest
from jaxepi.inference.likelihood.histories import paths
from jaxepi.inference.likelihood.log_likelihood import as_it_stands, build_likelihood
from jaxepi.inference.likelihood.predict import Draws
from jaxepi.inference.likelihood.problem import Problem
from jaxepi.inference.observe.channels import Likelihood
from jaxepi.inference.observe.checked_data import Data
from jaxepi.models.model import Model
from jaxepi.tables import Reported

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)

type Table = dict[str, dict[str, float]]


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Reported):
    """A fitted model.

    - `posterior`: ArviZ's DataTree. After `mle` or `map` it holds Laplace draws.
    - `parameters` and `derived` map names to `estimate`, `sd`, and the 95% interval `low` to
      `high`. After `nuts` the estimate is the posterior mean, and `ess`, `ess_tail` and
      `r_hat` are there too.
    - `log_likelihood` is taken at the optimum, which for `nuts` is the posterior mode.
    - `warnings` lists what to know before using the numbers. `not_identifiable` holds the groups
      of parameters that the data do not separate, and `prior_dominated` those they do not inform.
    - `feedback`: with drift, the test against a rival with no feedback: its `gain` in
      log-likelihood, the `threshold`, and whether feedback was `found`. Otherwise None.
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
    priors: Mapping[str, Any]  # A number for each fixed parameter, and a prior for each free one.
    mode: np.ndarray  # In the coordinates of `problem().space`.
    known_model: Model | None  # None if a saved fit could not hold it.
    study: Mapping[str, Any] = field(default_factory=dict)
    feedback: FeedbackTest | None = None

    @property
    def model(self) -> Model:
        if self.known_model is None:
            raise InputError(
                "This fit used your own functions, which a file cannot hold. "
                "Pass the model: load_fit(path, model=...)."
            )
        model, values = self.known_model, dict.fromkeys(self.priors, 1.0)
        if model.current(dict.fromkeys(model.usage(values).read, 1.0)) != model:
            raise InputError(
                "The model's function has changed since the fit, through a global or an attribute "
                "that it reads. Restore that value, or fit again."
            )
        return model

    @property
    def estimates(self) -> dict[str, float]:
        """The model's parameters, fixed and estimated, ready for `simulate` or `hopf_points`."""
        values = self.fixed | {name: row["estimate"] for name, row in self.parameters.items()}
        read = self.model.usage(values).read
        return {name: value for name, value in values.items() if name in read}

    @property
    def fitted(self) -> dict[str, np.ndarray]:
        """For each series, the expected value of each interval, given all the data."""
        bands = self.posterior["fitted"].to_dataset()
        return {key: bands[key].sel(quantile=0.5).values for key in self.data.keys}

    @property
    def drift(self) -> dict[str, dict[str, np.ndarray]]:
        """For each parameter that drifts, its `estimate`, `low` and `high` on the days `t`."""
        levels = {"estimate": 0.5, "low": 0.025, "high": 0.975}
        stored = self.posterior["drift"].data_vars if "drift" in self.posterior.children else {}
        return {
            str(name): {"t": bands["t"].values}
            | {key: bands.sel(quantile=level).values for key, level in levels.items()}
            for name, bands in stored.items()
        }

    @property
    def not_findings(self) -> tuple[str, ...]:
        """What describes a feedback that the data do not show, or a delay longer than they are."""
        codes = {notice.code for notice in self.warnings}
        names: list[str] = []
        if self.feedback and not self.feedback["found"]:
            names += self.feedback["parameters"]
        if "feedback-untested" in codes:
            names += ["zeta"]
        if codes & {"no-feedback", "feedback-untested", "long-delay"}:
            names += ["epsilon", "acquisition", "delay", "mean_delay"]
        return tuple(name for name in self.parameters | self.derived if name in names)

    def summary(self) -> "pd.DataFrame":
        """A row for each estimated parameter, R0, the mean delay in days and the attack rate."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.parameters | self.derived, orient="index")

    def draws(self, count: int | None = None) -> Draws:
        """Each estimated parameter as an array of draws, evenly thinned, and each fixed one."""
        group = self.posterior["posterior"]
        total = group.sizes["chain"] * group.sizes["draw"]
        rows = np.linspace(0, total - 1, min(count or total, total)).astype(int)
        fixed = {name: np.asarray(value) for name, value in self.fixed.items()}
        return fixed | {name: np.ravel(group[name])[rows] for name in self.parameters}

    def trajectories(self) -> "xr.Dataset":
        """Quantiles of every state, output (M, `contact`, `Rt`) and drifting parameter.

        `by_feedback`, `by_policy`, `by_season` and `by_drift` are the factors by which each of
        those that the model has changes transmission, and `by_all` is their product.
        """
        import xarray as xr

        days = np.linspace(0, self.data.end, min(int(np.ceil(self.data.end)), 2000) + 1)
        values = paths(self.likelihood(), self.draws(400), days)
        bands = {
            name: (("quantile", "time"), np.nanquantile(draws, QUANTILES, axis=0))
            for name, draws in values.items()
            if name != "incidence"
        }
        return xr.Dataset(bands, {"quantile": list(QUANTILES), "time": self.data.dates(days)})

    def save(self, path: str | Path) -> Path:
        """Write the fit to NetCDF, with its study, data, versions and seed. `load_fit` reads it."""
        from jaxepi.inference.results.file_format import write_fit

        stored = {each.name: getattr(self, each.name) for each in fields(self)}
        posterior, stored["model"] = stored.pop("posterior"), stored.pop("known_model")
        return write_fit(path, posterior, stored)

    @property
    def fixed(self) -> dict[str, float]:
        return {k: float(v) for k, v in self.priors.items() if k not in self.parameters}

    def likelihood(self, data: Data | None = None) -> Likelihood:
        """The model on its own data or on others, ready for draws to be sent through."""
        return build_likelihood(self.model, data or self.data, self.estimates, 1e-7)

    def problem(self) -> Problem:
        """The model, data and priors, ready to be searched again."""
        if lost := [name for name, prior in self.priors.items() if prior is None]:
            raise InputError(
                f"The prior of {lost[0]} could not be saved with this fit. Fit it again."
            )
        return Problem(self.model, self.data, self.priors)

    def _heading(self) -> str:
        words = f"Fit by {self.method}, log-likelihood {self.log_likelihood:.4f}; 95% intervals"
        if any(notice.code == "poor-fit" for notice in self.warnings):
            return f"This fit misses the data, so its numbers mean little: see poor-fit.\n{words}"
        if test := self.feedback:
            words += (
                f"\nFeedback gains {test['gain']:.1f} over a rival with {test['rival']}; "
                f"{test['threshold']:g} is needed"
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
    """Open a saved fit. One of your own model needs that `model` for anything that solves it."""
    from jaxepi.inference.results.file_format import read_fit

    posterior, stored = read_fit(path)
    saved_model = stored.pop("model")
    if model is not None:
        values = stored["priors"] | {
            name: row["estimate"] for name, row in stored["parameters"].items()
        }
        model = as_it_stands(model, stored["data"], values)
    return Fit(posterior=posterior, known_model=model or saved_model, **stored)
