"""The result of fitting many regions at once."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.likelihood.problem import Problem
from jaxepi.inference.pooling.ties import Ties
from jaxepi.inference.results.fit import Fit, Table
from jaxepi.tables import Reported

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class PooledFit(Reported):
    """Regions fitted at once.

    - `fits`: a `Fit` for each region, given the data of all. `failed`: why a region has none.
    - `pooled`: for each pooled parameter, the `estimate` of the centre with its 95% interval `low`
      to `high`, and the `spread` with `spread_low` and `spread_high`. The spread is the regions' sd
      on the `scale` named: "log" for a positive parameter, "logit" for a bounded one, or "linear".
    - `shared`: the row of each shared parameter.
    - `alone`: each region's parameters from its own data only, with Laplace intervals.
    - `posterior`: ArviZ's DataTree of the centres, spreads and shared values. After `nuts`, a draw
      here goes with the same draw of every region.
    - `feedback`: with drift, the regions' gains over their rivals, summed. Otherwise None.
    """

    method: str
    fits: dict[str, Fit]
    failed: dict[str, str]
    pooled: dict[str, dict[str, Any]]
    shared: Table
    alone: dict[str, Table]
    posterior: "xr.DataTree"
    feedback: Mapping[str, Any] | None
    warnings: tuple[Notice, ...]

    @property
    def log_likelihood(self) -> float:
        """Of all regions, each at its pooled optimum."""
        return sum(fit.log_likelihood for fit in self.fits.values())

    @property
    def pooling(self) -> Mapping[str, Any] | None:
        """What each of `fits` keeps of the whole."""
        return next(iter(self.fits.values())).pooling

    def summary(self) -> "pd.DataFrame":
        """A row for each pooled or shared parameter."""
        import pandas as pd

        table = pd.DataFrame.from_dict(self.pooled | self.shared, orient="index")
        columns = ["estimate", "low", "high", "spread", "spread_low", "spread_high", "scale"]
        table = table[[name for name in (*columns, "ess", "r_hat") if name in table]]
        return table.rename(index={name: f"{name} (shared)" for name in self.shared})

    def to_pandas(self) -> "pd.DataFrame":
        """Every region's summary, with what it gives alone beside it."""
        import pandas as pd

        def beside(region: str) -> "pd.DataFrame":
            alone = pd.DataFrame.from_dict(self.alone[region], orient="index")
            return self.fits[region].summary().join(alone.drop(columns="sd").add_prefix("alone_"))

        return pd.concat({name: beside(name) for name in self.fits}, names=["group", "parameter"])

    def describe(self) -> str:
        words = (
            f"{len(self.fits)} fitted together by {self.method}, log-likelihood "
            f"{self.log_likelihood:.4f}; 95% intervals"
        )
        if test := self.feedback:
            words += (
                f"\nFeedback gains {test['gain']:.1f} in all, and {test['threshold']:.1f} is needed"
            )
        formats = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format}
        table = self.summary().to_string(
            float_format="{:.4g}".format, formatters=formats, na_rep=""
        )
        return f"{words}\n{table}"


def centres_tree(
    problem: Problem, ties: Ties, centre: np.ndarray, spread: np.ndarray, stats: dict
) -> "xr.DataTree":
    """`centre`, `spread` and the sampler's `stats` are by chain and draw."""
    import xarray as xr

    from jaxepi.inference.results.datatree import variables

    space, shape = problem.space, centre.shape[:2]
    centres = space.named(centre.reshape(-1, ties.size))
    spreads = np.zeros((shape[0] * shape[1], ties.size))
    spreads[:, ties.tied[: ties.pooled]] = spread.reshape(len(spreads), -1)
    draws = {}
    for block in (block for block in space.blocks if block.span.start in ties.tied):
        draws[block.name] = variables(problem, {block.name: centres[block.name]}, shape)[block.name]
        if block.span.start in ties.local:
            unheld = dataclasses.replace(block, held=None if block.held is None else 0 * block.held)
            values = unheld.whole(spreads[:, block.span], np).reshape(draws[block.name].shape)
            draws[f"{block.name}_spread"] = draws[block.name].copy(data=values)
    groups = {
        "posterior": draws,
        "sample_stats": variables(problem, {k: v.ravel() for k, v in stats.items()}, shape),
    }
    return xr.DataTree.from_dict({name: xr.Dataset(v) for name, v in groups.items() if v})
