"""Build the tables of the US states from their publishers' files.

    python fitting/us/build_table.py FOLDER

It writes weekly.csv, populations.csv and serology.csv there. The sources are kept in
FOLDER/sources, and one that is there already is not downloaded. Their terms are in SOURCES.
"""

import sys
from pathlib import Path
from urllib.parse import quote

import pandas as pd
import pooch

from jaxepi.support.files import atomic_path

_TRACKER = "OpportunityInsights/EconomicTracker/cd7f8182e7313133c2944ffd00f1285b3ea2af57/data"
# For each file: its place on GitHub, and whose it is.
SOURCES = {
    "states": (f"{_TRACKER}/GeoIDs - State.csv", "Opportunity Insights; free to use, with credit"),
    "mobility": (
        f"{_TRACKER}/Google Mobility - State - Daily.csv",
        "Google's Community Mobility Reports and Opportunity Insights; free to use, with credit",
    ),
    "counts": (
        "nytimes/covid-19-data/master/us-states.csv",
        "The New York Times; for non-commercial use, with credit",
    ),
    "orders": (
        "OxCGRT/covid-policy-dataset/e7f66ee39654293b5c068efd2f195bd591dc27f6"
        "/data/timeseries_indices/OxCGRT_timeseries_StringencyIndex_v1.csv",
        "Oxford COVID-19 Government Response Tracker; CC BY 4.0",
    ),
    "serology": (
        "UF-IDD/US_seroprevalence/0886bf173f847d00cfd95d51a05db9aeabbdc35b/data/supporting_data.csv",
        "US CDC, as packaged by García-Carreras et al. 2023",
    ),
}
SATURDAYS = pd.date_range("2020-02-29", "2022-03-26", freq="7D", name="week_ending")
PLACES = ["gps_retail_and_recreation", "gps_transit_stations", "gps_workplaces"]


def source(folder: Path, name: str) -> pd.DataFrame:
    place, credit = SOURCES[name]
    print(f"{name}: {credit}")
    if not (path := folder / "sources" / Path(place).name).is_file():
        url = f"https://raw.githubusercontent.com/{quote(place)}"
        try:
            pooch.retrieve(url, None, path.name, path.parent)
        except OSError as error:
            sys.exit(f"{url} could not be downloaded ({error}). Save it as {path}.")
    return pd.read_csv(path, na_values=["."], low_memory=False)


def weekly_counts(counts: pd.DataFrame, codes: pd.Series, column: str) -> pd.DataFrame:
    """The Times gives running totals, from each state's first case."""
    totals = counts.assign(region=counts["fips"].map(codes), date=pd.to_datetime(counts["date"]))
    totals = totals.dropna(subset="region").pivot(index="date", columns="region", values=column)
    days = SATURDAYS.insert(0, SATURDAYS[0] - pd.Timedelta(days=7))
    return totals.ffill().reindex(days, method="ffill").fillna(0).diff().iloc[1:].astype(int)


def weekly_activity(mobility: pd.DataFrame, codes: pd.Series) -> pd.DataFrame:
    """Each value is already the mean of the seven days up to its date."""
    rows = mobility.assign(
        region=mobility["statefips"].map(codes),
        date=pd.to_datetime(mobility[["year", "month", "day"]]),
        activity=1 + mobility[PLACES].mean(axis=1, skipna=False),
    )
    return rows.pivot(index="date", columns="region", values="activity")


def weekly_stringency(orders: pd.DataFrame) -> pd.DataFrame:
    states = orders[
        orders["RegionCode"].str.startswith("US_", na=False) & orders["CityCode"].isna()
    ]
    daily = states.set_index(states["RegionCode"].str[3:]).filter(regex=r"^\d\d\w{3}\d{4}$").T
    daily.index = pd.to_datetime(daily.index, format="%d%b%Y")
    return daily.astype(float).rolling(7).mean() / 100


def build(folder: Path) -> dict[str, pd.DataFrame]:
    states, surveys, counts = (source(folder, name) for name in ("states", "serology", "counts"))
    codes = states.set_index("statefips")["stateabbrev"]
    by_week = surveys.assign(week=pd.to_datetime(surveys["week"])).set_index(["week", "state"])
    columns = {
        "cases": weekly_counts(counts, codes, "cases"),
        "deaths": weekly_counts(counts, codes, "deaths"),
        "activity": weekly_activity(source(folder, "mobility"), codes),
        "stringency": weekly_stringency(source(folder, "orders")),
        "vaccinated": by_week["vaccinated_cumulative_perc"].groupby(level=[0, 1]).mean().unstack()
        / 100,
    }
    regions = pd.Index(sorted(codes), name="region")
    weekly = pd.DataFrame(
        {k: v.reindex(index=SATURDAYS, columns=regions).unstack() for k, v in columns.items()}
    )
    for name, gaps in weekly.isna().groupby("region").any().items():
        if gaps.any():
            print(f"{name} has gaps in {', '.join(gaps.index[gaps])}")
    names = {"state": "region", "survey_midpoint": "date", "n_total": "tested"}
    names |= {"n_positive": "positive"}
    rounds = surveys[[*names]].rename(columns=names).dropna()
    people = {"stateabbrev": "region", "state_pop2019": "population"}
    return {
        "weekly": weekly.round(4).reset_index(),
        "populations": states[[*people]].rename(columns=people).sort_values("region"),
        "serology": rounds.astype({"tested": int, "positive": int}),
    }


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for name, table in build(Path(sys.argv[1])).items():
        with atomic_path(Path(sys.argv[1], f"{name}.csv")) as scratch:
            table.to_csv(scratch, index=False)
