"""Scores of quantile forecasts, beside those that a hub's baseline and ensemble got."""

import numpy as np
import pandas as pd


def relative_scores(
    quantiles: pd.DataFrame, baseline: pd.DataFrame, ensemble: pd.DataFrame, by: list[str]
) -> pd.DataFrame:
    """Relative WIS on both scales and 95% coverage, on the forecasts that the hub's two made.

    All have one index. `quantiles` has a column for each level, and the others have `truth`, `wis`,
    `wis_log` and `cov95`.
    """
    wanted = baseline.index.intersection(ensemble.index)
    rows = wanted.intersection(quantiles.index)
    wide, truth = quantiles.loc[rows], baseline.loc[rows, "truth"].to_numpy()[:, None]

    def wis(miss: np.ndarray) -> np.ndarray:
        return 2 * np.mean(miss * (wide.columns.to_numpy(float) - (miss < 0)), axis=1)

    ours = baseline.loc[rows].assign(
        wis=wis(truth - wide.to_numpy()),
        wis_log=wis(np.log1p(truth) - np.log1p(wide.to_numpy())),
        cov95=(wide[0.025] <= truth[:, 0]) & (truth[:, 0] <= wide[0.975]),
    )
    unit, tables = baseline.loc[rows].groupby(by)[["wis", "wis_log"]].sum(), {}
    for name, own in (("jaxepi", ours), ("ensemble", ensemble.loc[rows])):
        groups = own.groupby(by)
        relative = groups[["wis", "wis_log"]].sum() / unit
        tables[name] = relative.assign(covers=groups["cov95"].mean())
    counts = {"scored": ours, "of": baseline.loc[wanted]}
    tables["forecasts"] = pd.DataFrame({k: v.groupby(by).size() for k, v in counts.items()})
    return pd.concat(tables, axis=1).dropna()
