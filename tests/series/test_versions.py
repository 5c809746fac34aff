"""Versions, triangles and line lists of one simulated outbreak, against counts made directly."""

import numpy as np
import pandas as pd
import pytest

from jaxepi.errors import InputError
from jaxepi.series.completeness import learn_completeness
from jaxepi.series.read import column_values, read_series

FIRST, DAYS, TODAY = pd.Timestamp("2024-03-04"), 42, pd.Timestamp("2024-04-14")
rng = np.random.default_rng(0)
onset = FIRST + pd.to_timedelta(np.append(0, rng.integers(0, DAYS, 4000)), "D")
CASES = pd.DataFrame({"onset": onset, "age": rng.choice(["young", "old"], len(onset))})
CASES["report"] = onset + pd.to_timedelta(rng.geometric(0.4, len(onset)).clip(max=9) - 1, "D")
CASES = CASES[CASES.report <= TODAY]
DATES = pd.date_range(FIRST, TODAY)


def counted(day, cases=CASES):
    known = cases[cases.report <= day]
    return known.groupby("onset").size().reindex(DATES[day >= DATES], fill_value=0)


def snapshots(cases=CASES):
    parts = [counted(day, cases).rename("n").rename_axis("onset").reset_index() for day in DATES]
    return pd.concat([x.assign(as_of=day) for x, day in zip(parts, DATES, strict=True)])


SNAPSHOTS = snapshots()
CHANGES = SNAPSHOTS.drop_duplicates(["onset", "n"])
ADDED = SNAPSHOTS.assign(n=SNAPSHOTS.n - SNAPSHOTS.groupby("onset").n.shift(fill_value=0))
ADDED = ADDED.assign(delay=(ADDED.as_of - ADDED.onset).dt.days).query("delay < 9")
TRIANGLE = ADDED.pivot(index="onset", columns="delay", values="n")
BY_AGE = pd.concat([snapshots(own).assign(age=age) for age, own in CASES.groupby("age")])
LAYOUTS = {
    "snapshots": (SNAPSHOTS, {"known": "as_of"}),
    "changes": (CHANGES.sample(frac=1, random_state=0), {"known": "as_of"}),
    "parts": (BY_AGE.drop_duplicates(["onset", "age", "n"]), {"known": "as_of", "sum_over": "age"}),
    "additions": (ADDED.drop(columns="delay"), {"known": "as_of", "sum_over": "as_of"}),
    "sparse": (
        ADDED.drop(columns="as_of").query("n > 0"),
        {"known": "delay", "sum_over": "delay", "blank": "zero"},
    ),
    "triangle": (TRIANGLE.add_prefix("d").reset_index(), {"known": "header", "sum_over": "header"}),
    "filled triangle": (
        TRIANGLE.fillna(0).reset_index(),
        {"known": "header", "sum_over": "header"},
    ),
    "totals by delay": (TRIANGLE.cumsum(axis=1).reset_index(), {"known": "header"}),
    "a column a version": (
        SNAPSHOTS.pivot(index="onset", columns="as_of", values="n").reset_index(),
        {"known": "header"},
    ),
    "a row a version": (
        SNAPSHOTS.pivot(index="as_of", columns="onset", values="n").reset_index(),
        {"known": "as_of"},
    ),
    "line list": (CASES, {"known": "report", "count_rows": True}),
}


def saved(tmp_path, table, **options):
    table.to_csv(tmp_path / "table.csv", index=False, **options)
    return tmp_path / "table.csv"


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("weekly", [False, True])
def test_every_layout_gives_what_was_known(tmp_path, layout, weekly):
    table, options = LAYOUTS[layout]
    file, step = saved(tmp_path, table), 7 if weekly else 1
    latest = read_series(file, weekly=weekly, **options)
    for day in DATES[[16, 27, -1]]:
        truth = counted(day).to_numpy()
        truth = truth[: len(truth) // step * step].reshape(-1, step).sum(axis=1)
        then = read_series(file, weekly=weekly, as_of=day, **options)
        assert then.start == FIRST
        assert then.values.tolist() == latest.as_of(day).values.tolist() == truth.tolist()
        assert then.as_of(DATES[14]).values.tolist() == latest.as_of(DATES[14]).values.tolist()
    assert latest.values.tolist() == truth.tolist()
    assert not latest.warnings


def test_running_totals_means_and_a_window():
    totals = SNAPSHOTS.assign(n=SNAPSHOTS.groupby("as_of").n.cumsum())
    options = {"cumulative": True, "weekly": True, "aggregate": "mean", "start": DATES[7]}
    series = read_series(totals, known="as_of", **options).as_of(DATES[29])
    assert series.values == pytest.approx(counted(DATES[29])[7:28].values.reshape(3, 7).mean(1))


def test_a_line_list_runs_to_the_last_report_and_drops_a_part_of_a_step():
    late = CASES[CASES.report - CASES.onset >= pd.Timedelta(days=2)]
    options = {"known": "report", "count_rows": True, "start": FIRST}
    assert read_series(late, **options).values.tolist() == counted(TODAY, late).tolist()
    weeks = counted(DATES[30])[:28].values.reshape(4, 7).sum(1).tolist()
    assert read_series(CASES, step=7, as_of=DATES[30], **options).values.tolist() == weeks
    assert read_series(CASES, step=7, **options).as_of(DATES[30]).values.tolist() == weeks


@pytest.mark.parametrize("names", [("0", "1"), ("0w", "1w"), ("0", "7"), ("value_0w", "value_>0w")])
def test_delays_of_weekly_counts(tmp_path, names):
    rows = "2024-01-06,5,2\n2024-01-13,6,3\n2024-01-20,7,\n"
    (file := tmp_path / "t.csv").write_text(f"date,{','.join(names)}\n{rows}")
    series = read_series(file, known="header", sum_over="header", dated_by="end")
    assert series.values.tolist() == [7, 9, 7]
    assert series.as_of("2024-01-13").values.tolist() == [7, 6]
    assert series.as_of("2024-01-12").values.tolist() == [5]


def test_times_of_day_order_versions_and_a_missing_value_replaces_nothing():
    rows = [(1, "09:00", 4), (1, "17:00", 6), (2, "17:00", None), (2, "09:00", 5), (1, "08:00", 3)]
    rows = [(f"2024-01-0{day}", f"2024-01-03T{time}", n) for day, time, n in rows]
    series = read_series(pd.DataFrame(rows, columns=["date", "as_of", "n"]), known="as_of")
    assert series.values.tolist() == series.as_of("2024-01-03").values.tolist() == [6, 5]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (CHANGES, {}, "known = "),
        (CHANGES, {"date": "onset"}, 'known = "as_of"'),
        (CHANGES, {"date": "onset", "sum_over": "as_of"}, 'known = "as_of"'),
        (CHANGES.rename(columns={"as_of": "x"}), {"date": "onset", "sum_over": "x"}, 'known = "x"'),
        (TRIANGLE.reset_index(), {}, 'known = "header"'),
        (TRIANGLE.reset_index(), {"known": "header"}, 'sum_over = "header"'),
        (SNAPSHOTS, {"known": "as_of", "sum_over": "as_of"}, "Leave 'as_of' out of sum_over"),
        (SNAPSHOTS, {"known": "onset"}, "Swap date and known"),
        (SNAPSHOTS, {"known": "as_of", "as_of": "2020-01-01"}, "first version is of 2024-03-04"),
        (SNAPSHOTS, {"as_of": "2024-04-01"}, "as_of needs"),
        (SNAPSHOTS, {"known": "as_of", "step": "uneven"}, "even steps"),
        (SNAPSHOTS.assign(as_of=SNAPSHOTS.as_of.shift()), {"known": "as_of"}, "not known when"),
        (BY_AGE, {"known": "as_of"}, "differ in 'age'"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, table, options, message):
    with pytest.raises(InputError, match=message):
        read_series(saved(tmp_path, table), **options)


def test_additions_are_still_summed_without_known():
    added = ADDED.rename(columns={"as_of": "report"})
    series = read_series(added, date="onset", value="n", sum_over="report", blank="zero")
    assert series.values.tolist() == counted(TODAY).tolist()


def test_series_that_take_turns_are_not_quietly_taken_for_versions():
    turns = BY_AGE[(BY_AGE.as_of.dt.day_of_year % 2 == 0) == (BY_AGE.age == "old")]
    assert "mixed-versions" in dict(read_series(turns, known="as_of").warnings)


def test_flusight(shared_data):
    file = shared_data / "flusight/versions.csv.gz"
    assert column_values(file, "location")[:2] == ["01", "02"]
    series = read_series(file, known="as_of", where={"location": "06"}, dated_by="end")
    days = ("2025-01-08", "2025-01-15")
    assert [series.as_of(day).to_pandas()["2024-12-29"] for day in days] == [3276, 3598]
    assert not series.warnings


@pytest.mark.parametrize("layout", ["parts", "sparse", "line list"])
@pytest.mark.parametrize("weekly", [False, True])
def test_a_short_window_learns_from_the_revisions_before_it(layout, weekly):
    table, options = LAYOUTS[layout]
    whole, short = (
        read_series(table, weekly=weekly, start=start, **options) for start in DATES[[0, -14]]
    )
    assert short.as_of(TODAY).values.tolist() == whole.values[-len(short) :].tolist()
    assert learn_completeness(short).share == pytest.approx(learn_completeness(whole).share)


def test_a_hole_in_a_triangle_is_told_of():
    table, options = LAYOUTS["triangle"]
    holed = table.assign(d1=table.d1.mask(table.index == 3))
    assert "incomplete-sum" in dict(read_series(holed, **options).warnings)
    assert not read_series(holed, blank="zero", **options).warnings
