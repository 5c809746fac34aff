"""Small runs of the benchmarks of both hubs."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hubverse_rules import accepted

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
pytestmark = [pytest.mark.xdist_group("hub"), pytest.mark.slow]


def test_the_forecasts_beat_the_last_value_on_a_simulated_country(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    hub, simulated = (runpy.run_path(BENCHMARKS / f"{n}.py") for n in ("hub", "drifting_series"))
    rng = np.random.default_rng(0)
    truth = simulated["KINDS"]["season"] | {"beta": 0.2, "seasonality": 0.4}
    series = simulated["simulate"](truth, rng)
    deaths = rng.poisson(0.02 * np.convolve(series["means"], [0, 0.2, 0.4, 0.3, 0.1])[:104])
    saturdays = pd.date_range("2020-03-07", periods=104, freq="7D", name="target_end_date")
    weekly = pd.DataFrame({"case": series["counts"], "death": deaths}, saturdays)
    known = weekly.melt(ignore_index=False, var_name="target").reset_index()
    forecasts, scores = [], []
    for week in range(44, 100, 14):
        # At the first origin the last week is late.
        origin, last = saturdays[week] + pd.Timedelta(days=2), week - (week == 44)
        rows = known[known["target_end_date"] <= saturdays[last]]
        day = str(origin.date())
        found = hub["forecast_one"](rows.assign(location="XX", origin=day), day, None)
        forecasts.append(hub["as_hubverse"](found.to_pandas(), day))
        ends = forecasts[-1].groupby("horizon")["target_end_date"].first()
        assert ends.to_dict() == {h: saturdays[week + h] for h in (1, 2, 3, 4)}
        for (target, values), horizon in ((each, h) for each in weekly.items() for h in ends.index):
            then, now = values.iloc[week + horizon], values.iloc[last]
            row = {"target": target, "location": "XX", "origin": str(origin.date())}
            row |= {"horizon": horizon, "truth": then, "wis": abs(then - now), "anomaly": 0}
            row |= {"wis_log": abs(np.log1p(then) - np.log1p(now)), "cov95": 0}
            scores += [row | {"model": f"EuroCOVIDhub-{name}"} for name in ("baseline", "ensemble")]
    table = hub["score"](pd.concat(forecasts), pd.DataFrame(scores), ["target"])["jaxepi"]
    assert table.index.tolist() == ["case", "death"]
    assert (table[["wis", "wis_log"]] < 0.7).all(axis=None) and (table["covers"] > 0.8).all()


def test_flusight_writes_a_file_for_each_round_of_a_season(
    shared_data, tmp_path, monkeypatch, capsys
):
    monkeypatch.syspath_prepend(BENCHMARKS)
    folder = shared_data / "flusight"
    words = [folder, tmp_path, 2024, "--without", "models", "--every", 9]
    monkeypatch.setattr("sys.argv", ["flusight.py", *map(str, words)])
    runpy.run_path(BENCHMARKS / "flusight.py", run_name="__main__")
    files = sorted(tmp_path.iterdir())
    assert [x.name[:10] for x in files] == ["2024-11-16", "2025-01-18", "2025-03-22", "2025-05-24"]
    for path in files:
        accepted(path, folder / "tasks.json")
    assert float(re.search(r"(?m)^2024 +(\S+)", capsys.readouterr().out)[1]) < 1
