"""Users' names that become keys, columns or file names, and must stay apart there."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxepi as je
from jaxepi.support.tables import apart_from, distinct

CASES = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29.0])
QUICK = {"method": "map", "starts": 1, "draws": 50, "progress": False}
YOUNG, OLD = "cases <65", "cases 65+"


def fitted(name, size=1):
    table = pd.DataFrame({"date": pd.date_range("2021-01-04", periods=12), "n": size * CASES})
    series = dataclasses.replace(je.read_series(table), name=name)
    seen = je.Observed(series, measures="I", noise="poisson")
    params = {"beta": "estimate", "gamma": 0.5, "I0": 3 / 763}
    return je.fit(je.SIR(response="none"), seen, params, population=763 * size, **QUICK)


@pytest.fixture(scope="module")
def fits():
    return [fitted(YOUNG, 100), fitted(OLD)]


def medians(table, by):
    levels = table["output_type_id" if by == "target" else "quantile"]
    return table[levels == 0.5].groupby(by)["value"].first().to_dict()


def test_a_hub_gets_the_name_and_the_tables_keep_the_key(fits):
    ahead = je.forecast(fits[0], 1)
    assert {*ahead.to_hubverse("XX")["target"]} == {YOUNG}
    assert {*ahead.to_pandas()["series"]} == {*fits[0].fitted} == {"cases_65"}


def test_series_with_one_key_are_forecast_apart(fits):
    alone = [medians(je.forecast(fit, 1).to_hubverse("XX"), "target") for fit in fits]
    both = je.forecast(fits, 1)
    assert medians(both.to_hubverse("XX"), "target") == pytest.approx(alone[0] | alone[1], rel=0.2)
    assert medians(both.to_pandas(), "series") == medians(both.to_hubverse("XX"), "target")
    drawn = je.plot.forecast(fits[1], both, ax=Figure().subplots()).lines[-1].get_ydata()
    assert drawn.tolist() == [medians(both.to_pandas(), "series")[OLD]]


def test_they_are_scored_apart(fits):
    table = je.backtest(fits, 1, origins=["2021-01-15"], progress=False).to_pandas()
    assert table.groupby("series")["observed"].first().to_dict() == {YOUNG: 2900, OLD: 29}


def test_the_command_keeps_them_apart(fits, command):
    saved = [fit.save(f"{number}.nc") for number, fit in enumerate(fits)]
    rows = command("forecast", *saved, "--days", 1, "--hubverse", "XX", "--json").json["quantiles"]
    assert {row["series"] for row in rows} == {YOUNG, OLD}
    assert {*pd.read_csv("jaxepi-out/0-combined-hubverse.csv")["target"]} == {YOUNG, OLD}


def test_studies_whose_names_make_one_file_name_each_keep_their_fit(command, tmp_path):
    table = pd.DataFrame({"date": pd.date_range("2021-01-04", periods=12), "n": CASES})
    table.to_csv("n.csv", index=False)
    rates = {"a b.toml": 0.5, "A+b.toml": 0.4}
    for name, gamma in rates.items():
        (tmp_path / name).write_text(
            '[model]\nresponse = "none"\npopulation = 763\n'
            f'[parameters]\nbeta = "estimate"\ngamma = {gamma}\nI0 = "3/763"\n'
            '[[series]]\nfile = "n.csv"\nmeasures = "I"\nnoise = "poisson"\n'
        )
    files = command("compare", *rates, "--method", "mle", "--json").json["files"][:2]
    assert len({file.casefold() for file in files}) == 2
    assert [je.load_fit(file).fixed["gamma"] for file in files] == [*rates.values()]


def model_with(state, parameter):
    flows = [je.Flow("infection", "S", "I", f"{parameter} * S * I")]
    flows += [je.Flow("cure", "I", state, "0.5 * I"), je.Flow("waning", state, "S", f"0.1*{state}")]
    return je.from_flows(["S", "I", state], flows, infected=["I"])


def test_a_parameter_named_as_a_dimension_of_a_fit_is_refused():
    seen = je.Observed(CASES, measures="I")
    with pytest.raises(je.InputError, match="dimension called draw"):
        je.fit(model_with("R", "draw"), seen, {"draw": "estimate", "I0": 0.01}, population=763)


def test_a_state_named_as_a_column_is_kept_beside_it():
    row = je.equilibria(model_with("stable", "beta"), {"beta": 1.0}).to_pandas().iloc[-1]
    assert row["stable"] and row["stable_2"] == pytest.approx(5 / 12)


def test_a_new_name_is_nobodys():
    assert distinct(["a", "a", "a_2", "a"]) == ("a", "a_2_2", "a_2", "a_2_2_2")
    assert apart_from(["a"], {"a": 1, "a_2": 2}) == {"a_2_2": 1, "a_2": 2}
