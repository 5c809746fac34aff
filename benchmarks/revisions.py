"""How well the learnt completeness foretells FluSight's final counts, with no model.

python benchmarks/revisions.py FOLDER/versions.csv.gz
"""

import sys
from datetime import date

import numpy as np
import pandas as pd

import jaxepi as je
from jaxepi.series.read import column_values

# The first and the last day of publication, and the day whose counts are taken as final.
PERIODS = {
    "2023-24": (date(2023, 10, 18), date(2024, 4, 10), date(2024, 5, 6)),
    "2024-25 to 12 February": (date(2024, 11, 21), date(2025, 2, 12), date(2025, 6, 30)),
    "2024-25 after that": (date(2025, 2, 13), date(2025, 5, 14), date(2025, 6, 30)),
}


def scores(regions: list[je.Series], period: tuple[date, ...], pooled: bool) -> dict[str, float]:
    """Of each region's newest value, on each day of publication."""
    first, last, settled = period
    finals, rows = [each.as_of(settled).values for each in regions], []
    for day in map(date.fromordinal, regions[0].versions.published.astype(int)):
        if first <= day <= last:
            known = [each.as_of(day) for each in regions]
            learnt = je.learn_completeness(known) if pooled else map(je.learn_completeness, known)
            for series, own, final in zip(known, learnt, finals, strict=True):
                rows.append(
                    (series.values[-1], *np.ravel(own.by_interval(1)), final[len(series) - 1])
                )
    values, share, sd, final = np.array(rows).T
    nowcast, width = values / share, 1.96 * np.sqrt(sd**2 + abs(1 - share) / (values + 0.5))
    low, high = np.rint(nowcast * np.exp([-width, width]))
    return {
        "values": len(values),
        "first / final": values.sum() / final.sum(),
        "nowcast / final": nowcast.sum() / final.sum(),
        "log error, first": abs(np.log1p(values) - np.log1p(final)).mean(),
        "log error, nowcast": abs(np.log1p(nowcast.round()) - np.log1p(final)).mean(),
        "95% covers": np.mean((low <= final) & (final <= high)),
    }


if __name__ == "__main__":
    (file,) = sys.argv[1:]
    states = [
        je.read_series(file, known="as_of", where={"location": code}, dated_by="end")
        for code in column_values(file, "location")
        if code != "US"
    ]
    table = {
        (name, "pooled" if pooled else "alone"): scores(states, period, pooled)
        for name, period in PERIODS.items()
        for pooled in (True, False)
    }
    print(pd.DataFrame(table).T.round(3).to_string())
