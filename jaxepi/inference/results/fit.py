"""The result of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.inference.likelihood.predict import Draws, paths
from jaxepi.inference.likelihood.problem import Problem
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
      `high`. After `nuts` the estimate is the posterior mean, and `ess` and `r_hat` are there too.
    - `log_likelihood` is taken at the optimum, which for `nuts` is the posterior mode.
    - `warnings` lists what to know before using the numbers. `not_identifiable` holds the groups
      of parameters that the data do not separate, and `prior_dominated` those they do not inform.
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

    @property
    def model(self) -> Model:
        if self.known_model is None:
            raise InputError(
                "This fit used your own functions, which a file cannot hold. "
                "Pass the model: load_fit(path, model=...)."
            )
        return self.known_model

    @property
    def estimates(self) -> dict[str, float]:
        """The model's parameters, fixed and estimated, ready for `simulate` or `hopf_points`."""
        values = self.fixed | {name: row["estimate"] for name, row in self.parameters.items()}
        read = self.model.usage(values).read
        return {name: value for name, value in values.items() if name in read}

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
        """Quantiles of every state and output (M, `contact`, `Rt`) over the fitted period."""
        import xarray as xr

        days = np.linspace(0, self.data.end, min(int(np.ceil(self.data.end)), 2000) + 1)
        values = paths(self.model, self.draws(400), days)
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

    def problem(self) -> Problem:
        """The model, data and priors, ready to be searched again."""
        if lost := [name for name, prior in self.priors.items() if prior is None]:
            raise InputError(
                f"The prior of {lost[0]} could not be saved with this fit. Fit it again."
            )
        return Problem(self.model, self.data, self.priors)

    def _heading(self) -> str:
        return f"Fit by {self.method}, log-likelihood {self.log_likelihood:.4f}; 95% intervals"

    def _table(self, html: bool = False) -> str:
        formats = dict.fromkeys(("estimate", "sd", "low", "high"), "{:.5g}".format)
        formats |= {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format}
        summary = self.summary().rename(index={"mean_delay": "mean_delay (days)"})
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
    return Fit(posterior=posterior, known_model=model or saved_model, **stored)
