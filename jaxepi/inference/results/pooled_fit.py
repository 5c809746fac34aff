"""The result of fitting many regions at once."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.checks.convergence import why_no_findings
from jaxepi.inference.checks.placebo import stated_placebo
from jaxepi.inference.density.hierarchy import Ties
from jaxepi.inference.density.log_density import log_priors
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.results.contact_split import as_tables, split_of
from jaxepi.inference.results.fit import Fit, Table
from jaxepi.support.tables import Reported, Summarised, distinct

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
    - `feedback`: with drift, the regions' gains over their null models, summed; with a common
      drift, the gain of the whole. `placebo` in it lists the gains with false news.
    - `log_likelihood`: of all regions, at their pooled optimum.
    - `pooling`: what the first of `fits` keeps of the whole.

    With a common drift, `alone` is empty, and each of `fits` is made when it is first asked for.
    """

    method: str
    fits: Mapping[str, Fit]
    failed: dict[str, str]
    pooled: dict[str, dict[str, Any]]
    shared: Table
    alone: dict[str, Table]
    posterior: "xr.DataTree"
    feedback: Mapping[str, Any] | None
    warnings: tuple[Notice, ...]
    log_likelihood: float
    pooling: Mapping[str, Any]

    @property
    def common(self) -> dict[str, dict[str, np.ndarray]]:
        """For each common drift, the `estimate`, `low` and `high` of its factor on the days `t`."""
        return dict(self.pooling.get("common", {}))

    def split(self) -> Summarised:
        """The change in measured activity, by its causes: in 100 times its log, over the regions.

        The table has each cause on each date, and `summary()` at the lowest point and on average.
        """
        return as_tables(split_of(self.pooling), self.warnings)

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
            alone = pd.DataFrame.from_dict(self.alone.get(region, {}), orient="index")
            alone = alone.drop(columns="sd", errors="ignore").add_prefix("alone_")
            return self.fits[region].summary().join(alone)

        return pd.concat({name: beside(name) for name in self.fits}, names=["group", "parameter"])

    def describe(self) -> str:
        words = (
            f"{len(self.fits)} fitted together by {self.method}, log-likelihood "
            f"{self.log_likelihood:.4f}; 95% intervals"
        )
        # One region that is missed does not void the whole.
        others = [each for each in self.warnings if each.code != "poor-fit"]
        if fault := why_no_findings(others, self.method):
            words = f"This fit {fault[1]}, so its numbers mean little: see {fault[0]}.\n{words}"
        elif test := self.feedback:
            words += (
                f"\nFeedback gains {test['gain']:.1f} in all, and {test['threshold']:.1f} is needed"
            ) + stated_placebo(test)
        formats = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format}
        table = self.summary().to_string(
            float_format="{:.4g}".format, formatters=formats, na_rep=""
        )
        return f"{words}\n{table}"


class LazyFits(Mapping[str, Fit]):
    """Each region's fit, made when it is first asked for."""

    def __init__(self, regions: Iterable[str], make: Callable[[str], Fit]) -> None:
        self._made, self._make = dict[str, Fit | None].fromkeys(regions), make

    def __getitem__(self, region: str) -> Fit:
        self._made[region] = fit = self._made[region] or self._make(region)
        return fit

    def __contains__(self, region: object) -> bool:
        return region in self._made

    def __iter__(self) -> Iterator[str]:
        return iter(self._made)

    def __len__(self) -> int:
        return len(self._made)

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)


def _normal(x: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return -((x / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))


def region_prior(
    density: Posterior, ties: Ties, z: np.ndarray, centre: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """The log prior of each coordinate of a region's draws, given the centres and the spreads."""
    densities, at = (
        log_priors(density.space, np.concatenate(z)).reshape(z.shape),
        ties.tied[: ties.pooled],
    )
    densities[..., at] = _normal(z[..., at] - centre[..., at], spread)
    return densities


def centres_tree(
    density: Posterior, ties: Ties, centre: np.ndarray, spread: np.ndarray, stats: dict, method: str
) -> "xr.DataTree":
    """`centre`, `spread` and the sampler's `stats` are by chain and draw."""
    import xarray as xr

    from jaxepi.inference.results.datatree import by_parameter, log_prior, variables

    space, shape = density.space, centre.shape[:2]
    tied = [block.name for block in space.blocks if block.span.start in ties.tied]
    pooled = [b.name for b in space.blocks if b.name in tied and b.span.start in ties.local]
    labels = distinct([*tied, *(f"{name}_spread" for name in pooled)])[len(tied) :]

    def group(of_centres: dict, of_spreads: np.ndarray) -> dict:
        numbers = np.zeros(centre.shape)
        numbers[..., ties.tied[: ties.pooled]] = of_spreads
        own = by_parameter(density, numbers)
        return {k: of_centres[k] for k in tied} | dict(
            zip(labels, map(own.get, pooled), strict=True)
        )

    centres = space.named(np.concatenate(centre))
    half_normal = np.log(2) + _normal(spread, ties.scale)
    groups = {
        "posterior": group(variables(density, {k: centres[k] for k in tied}, shape), spread),
        "log_prior": group(log_prior(density, centre), half_normal) if method != "mle" else {},
        "sample_stats": variables(density, {k: v.ravel() for k, v in stats.items()}, shape),
    }
    return xr.DataTree.from_dict({name: xr.Dataset(v) for name, v in groups.items() if v})
