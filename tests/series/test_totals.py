"""A sum over rows must not count the same cases twice."""

import numpy as np
import pandas as pd
import pytest

from jaxepi.errors import InputError
from jaxepi.series.read import read_series


def towns(count, days, seed=0):
    random = np.random.default_rng(seed)
    wave = 1 + np.sin(np.linspace(0, 3, days))
    counts = random.poisson(random.lognormal(4, 0.7, (count, 1)) * wave)
    return {f"t{i:03}": row for i, row in enumerate(counts)}


def summed(rows, **options):
    frame = pd.DataFrame(rows).rename_axis("day").reset_index()
    long = frame.melt("day", var_name="place", value_name="n")
    if level := options.pop("level", None):
        long["level"] = long["place"].map(level)
    return read_series(long, sum_over="place", **options)


def districts(rows, size):
    values = list(rows.values())
    return {f"d{i:03}": sum(values[i : i + size]) for i in range(0, len(values), size)}


@pytest.mark.parametrize(("count", "days"), [(6, 6), (24, 8), (40, 60), (12, 900)])
@pytest.mark.parametrize("cumulative", [False, True])
def test_the_same_places_at_two_levels(count, days, cumulative):
    rows = {k: v.cumsum() if cumulative else v for k, v in towns(count, days).items()}
    with pytest.raises(InputError, match=r"'d000'.*twice"):
        summed(rows | districts(rows, 3), cumulative=cumulative)


def test_several_totals_are_all_named():
    rows = towns(4, 5)
    mainland = rows["t000"] + rows["t001"] + rows["t002"]
    with pytest.raises(InputError, match=r"'realm', 'mainland' in column 'place'"):
        summed(rows | {"mainland": mainland, "realm": mainland + rows["t003"]})


def test_totals_that_hold_cases_of_unknown_place():
    rows = towns(9, 30)
    whole = sum(rows.values())
    twice = summed(rows | {"land": whole + 5, "realm": whole + 9})
    assert "'realm', 'land'" in dict(twice.warnings)["total-among-parts"]
    upper = {name: row + 1 + np.arange(30) % 2 for name, row in districts(rows, 3).items()}
    levels = summed(rows | upper, level=lambda name: name[0])
    assert "'level' is 'd'" in dict(levels.warnings)["total-among-parts"]


@pytest.mark.parametrize(("count", "days"), [(3, 5), (8, 4), (25, 3), (25, 10), (60, 100)])
def test_true_parts_are_summed_in_peace(count, days):
    for seed in range(8):
        rows = towns(count, days, seed)
        for parts in (rows, {name: row // 60 for name, row in rows.items()}):
            series = summed(parts)
            assert series.values.tolist() == sum(parts.values()).tolist()
            assert count == 3 or not series.warnings
