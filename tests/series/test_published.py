"""Files as agencies publish them, against figures computed apart from this project."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from jaxepi.errors import InputError
from jaxepi.series.read import column_values, read_series, read_totals

REGIONS = "italy/dpc-covid19-ita-regioni-2020-concatenated.csv"
JHU = "jhu/time_series_covid19_confirmed_global.csv"
ECDC = "agencies/ecdc_COVID-19-geographic-disbtribution-worldwide"
RKI = "agencies/rki_IfSG_Influenzafaelle.tsv"
WAVE = {"start": "2020-02-24", "end": "2020-05-18"}
ECDC_ITALY = {"value": "cases", "where": {"countriesAndTerritories": "Italy"}}
ECDC_ITALY |= {"start": "2020-03-01", "end": "2020-03-31"}


@pytest.mark.parametrize(
    ("file", "options", "start", "step", "points", "total", "first"),
    [
        (REGIONS,
         {"value": "nuovi_positivi", "where": {"denominazione_regione": "Lombardia"}, **WAVE},
         "2020-02-24", 1, 85, 85_013, 166),
        (JHU, {"where": {"Country/Region": "Italy"}, "cumulative": True, **WAVE},
         "2020-02-24", 1, 85, 225_731, 74),
        (f"{ECDC}.csv", ECDC_ITALY, "2020-03-01", 1, 31, 100_851, 240),
        (f"{ECDC}.xlsx", ECDC_ITALY, "2020-03-01", 1, 31, 100_851, 240),
        ("agencies/cdc_ILINet_hhs_regions.csv",
         {"value": "ILITOTAL", "where": {"REGION": "Region 1"},
          "start": "2014-W40", "end": "2015-W20"},
         "2014-09-28", 7, 34, 24_010, 352),
        (RKI,
         {"value": "Fallzahl", "where": {"Region": "Deutschland", "Altersgruppe": "00+"},
          "start": "2020-W40", "end": "2021-W10"},
         "2020-09-28", 7, 24, 478, 6),
        ("agencies/spf_covid_hospit.csv",
         {"value": "dc", "where": {"dep": 75, "sexe": 0}, "cumulative": True,
          "start": "2020-03-19", "end": "2020-04-30"},
         "2020-03-19", 1, 43, 1_452, 8),
        ("agencies/flusight_target-hospital-admissions.csv",
         {"value": "value", "where": {"location": "US"}, "dated_by": "end",
          "start": "2023-10-01", "end": "2023-12-30"},
         "2023-10-01", 7, 13, 79_383, 1_111),
        ("agencies/ebola_country_timeseries.csv",
         {"value": "Cases_Guinea", "cumulative": True, "step": "uneven"},
         "2014-03-23", pytest.approx(289 / 92), 92, 2_727, 37),
        ("agencies/ebola_sierraleone_2014.RData",
         {"date": "date_of_onset", "count_rows": True, "start": "2014-05-18"},
         "2014-05-18", 1, 483, 11_903, 1),
        ("measles/twentymeas.RData", {"value": "cases", "sheet": "London"},
         "1944-01-07", 14, 548, 517_024, 180),
        ("measles/london.csv", {"value": "cases"}, "1944-01-07", 14, 548, 517_024, 180),
    ],
)  # fmt: skip
def test_reference_selections(shared_data, file, options, start, step, points, total, first):
    series = read_series(shared_data / file, **options)
    assert (series.start, series.step_days) == (datetime.fromisoformat(start), step)
    assert (len(series), series.values.sum(), series.values[0]) == (points, total, first)
    assert {notice.code for notice in series.warnings} <= {"negative-count"}


def test_real_corrections_are_kept_and_reported(shared_data):
    where = {"denominazione_regione": "calabria"}
    calabria = read_series(shared_data / REGIONS, value="nuovi_positivi", where=where, **WAVE)
    assert calabria.to_pandas()["2020-04-17"] == -18
    italy = read_series(shared_data / JHU, where={"Country/Region": "Italy"}, cumulative=True)
    assert italy.to_pandas()["2020-06-19"] == -148
    assert "-148 on 2020-06-19" in dict(italy.warnings)["negative-count"]


def test_australia_needs_a_state_or_a_sum(shared_data):
    where = {"Country/Region": "Australia"}
    with pytest.raises(InputError, match=r"8 rows.*Province/State.*New South Wales.*sum_over"):
        read_series(shared_data / JHU, where=where)
    assert len(column_values(shared_data / JHU, "Province/State", where=where)) == 8
    rows = pd.read_csv(shared_data / JHU, index_col=1).loc["Australia"].iloc[:, 3:]
    whole = read_series(shared_data / JHU, where=where, sum_over="Province/State")
    np.testing.assert_array_equal(whole.values, rows.sum())


def test_all_ages_are_not_summed_with_their_parts(shared_data):
    with pytest.raises(InputError, match=r"'00\+'.*twice"):
        read_series(
            shared_data / RKI,
            value="Fallzahl",
            where={"Region": "Deutschland"},
            sum_over="Altersgruppe",
        )


def test_regional_populations(shared_data):
    file = shared_data / "italy/popolazione-istat-regione-range.csv"
    totals = read_totals(file, "denominazione_regione", "totale_generale")
    assert (len(totals), totals["Lazio"]) == (21, 5_755_700)
