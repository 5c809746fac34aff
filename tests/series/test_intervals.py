"""Which days a value covers: dates at the end, uneven reports, blanks, and counted cases."""

import re
from dataclasses import replace
from datetime import date, datetime, timedelta

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from jaxepi.errors import InputError
from jaxepi.series.read import read_series
from jaxepi.series.select.checks import check_for_fit


def dated(first, step, cells, header="date,n"):
    days = (date.fromisoformat(first) + timedelta(step * i) for i in range(len(cells)))
    return header + "\n" + "".join(f"{d},{c}\n" for d, c in zip(days, cells, strict=True))


def listed(header, times):
    return f"{header},n\n" + "".join(
        f"{t},{n}\n" for t, n in zip(times, [4, 9, -6, 2], strict=True)
    )


MONTH_ENDS = ["2023-12-31", "2024-01-31", "2024-02-29", "2024-03-31"]
UNEVEN = listed("date", ["2022-01-03", "2022-01-07", "2022-01-10", "2022-01-15"])


@pytest.mark.parametrize(
    ("text", "options", "named"),
    [
        (dated("2022-01-08", 7, [4, 9, -6, 2]), {"dated_by": "end"}, "2022-01-22"),
        (dated("2022-01-08", 7, [4, 9, -6, 2]), {"dated_by": "start"}, "2022-01-22"),
        (listed("day", [7, 14, 21, 28]), {"dated_by": "start"}, "day 21"),
        (UNEVEN, {"step": "uneven"}, "2022-01-10"),
        (UNEVEN, {"step": "uneven", "dated_by": "start"}, "2022-01-10"),
        (listed("date", MONTH_ENDS), {"dated_by": "end"}, "2024-02-29"),
        (listed("date", MONTH_ENDS), {}, "2024-02-29"),
        (listed("date", [f"2024-0{m}-15" for m in (1, 2, 3, 4)]), {}, "2024-03-15"),
        (listed("day", [7, 14, 21, 28]), {"dated_by": "end"}, "day 21"),
        (listed("day", [0.5, 1, 1.5, 2]), {"dated_by": "end"}, "day 1.5"),
        (listed("week", [f"2020-W{w}" for w in (10, 11, 12, 13)]), {}, "2020-03-16 (week 12)"),
        (listed("week", [f"2020-EW{w}" for w in (10, 11, 12, 13)]), {}, "2020-03-15 (week 12)"),
        (listed("week", [1, 2, 3, 4]), {}, "day 14 (week 3)"),
    ],
)  # fmt: skip
def test_a_message_names_the_date_that_the_table_has(read, text, options, named):
    series = read(text, **options)
    assert f"-6 on {named}." in dict(series.warnings)["negative-count"]
    with pytest.raises(InputError, match=re.escape(f"is 0.5 on {named},")):
        halves = replace(series, values=np.where(series.values < 0, 0.5, series.values))
        check_for_fit(halves, counts=True, incidence=True, population=None)


def test_the_interval_that_no_report_bounds_is_named_by_its_report(read):
    for dated_by, named in {"end": "4 day(s) up to 2022-01-03", "start": "from 2022-01-15"}.items():
        series = read(UNEVEN, step="uneven", dated_by=dated_by)
        assert named in dict(series.warnings)["guessed-dates"]


def test_weeks_dated_by_their_last_day(read):
    saturdays = dated("2022-01-08", 7, [4, 9, 6, 2])
    assert '"end"' in dict(read(saturdays).warnings)["dated-by-end"]
    series = read(saturdays, dated_by="end")
    assert (series.start, series.edges.tolist()) == (datetime(2022, 1, 2), [0, 7, 14, 21, 28])
    assert (series.origin.dated_by, series.warnings) == ("end", ())
    window = read(saturdays, dated_by="end", start="2022-01-09", end="2022-01-22")
    assert (window.values.tolist(), window.warnings) == ([9, 6], ())
    stated = read(saturdays, dated_by="start")
    assert (stated.start, stated.warnings) == (datetime(2022, 1, 8), ())
    totals = read(saturdays, dated_by="end", cumulative=True, start="2022-01-09")
    assert (totals.start, totals.values.tolist()) == (datetime(2022, 1, 9), [5, -3, -4])


@pytest.mark.parametrize(
    ("header", "first", "step", "warned"),
    [
        ("Date_reported,n", "2022-01-09", 7, True),
        ("target_end_date,n", "2022-01-07", 14, True),
        ("week_start,n", "2022-01-08", 7, False),
        ("date,n", "2022-01-10", 7, False),
        ("end_date,n", "2022-01-08", 1, False),
    ],
)
def test_what_suggests_the_last_day(read, header, first, step, warned):
    assert ("dated-by-end" in dict(read(dated(first, step, [1, 2, 3], header)).warnings)) == warned


@pytest.mark.parametrize(
    ("dates", "start"),
    [
        ("2021-03-31 2021-06-30 2021-09-30", datetime(2021, 1, 1)),
        ("2021-01-31 2021-02-28 2021-03-31", datetime(2021, 1, 1)),
        ("2021-W05 2021-W06 2021-W07", datetime(2021, 2, 1)),
        ("2021-02 2021-03 2021-04", datetime(2021, 2, 1)),
        ("2021-02-03 2021-02-04 2021-02-05", datetime(2021, 2, 3)),
        ("7 14 21", 1),
    ],
)
def test_the_end_of_other_intervals(dates, start):
    series = read_series((dates.split(), [1, 2, 3]), dated_by="end")
    assert (series.start, series.values.tolist(), series.warnings) == (start, [1, 2, 3], ())


REPORTS = "date,total\n2018-08-01,4\n2018-08-05,13\n2018-08-06,\n2018-08-07,13\n2018-08-14,40\n"


def test_running_totals_at_uneven_dates(read):
    series = read(REPORTS, cumulative=True, step="uneven")
    assert (series.start, series.edges.tolist()) == (datetime(2018, 8, 2), [0, 4, 6, 13])
    assert (series.values.tolist(), series.spacing, series.warnings) == ([9, 0, 27], "uneven", ())
    window = read(REPORTS, cumulative=True, step="uneven", start="2018-08-03", end="2018-08-08")
    assert (window.start, window.values.tolist()) == (datetime(2018, 8, 6), [0, 27])
    for options in ({}, {"step": 1}):
        with pytest.raises(InputError, match="--step uneven"):
            read(REPORTS, cumulative=True, **options)


def test_new_counts_at_uneven_dates(read):
    text = "day,n\n10,3\n12,5\n17,8\n18,1\n"
    series = read(text, step="uneven")
    assert (series.start, series.edges.tolist()) == (9, [0, 2, 4, 9, 10])
    assert "2 day(s) up to day 10" in dict(series.warnings)["guessed-dates"]
    forward = read(text, step="uneven", dated_by="start", end=17)
    assert (forward.start, forward.edges.tolist(), forward.warnings) == (10, [0, 2, 7, 8], ())
    weeks = read("week,n\n2021-W01,5\n2021-W02,9\n2021-W05,30\n", step="uneven", cumulative=True)
    assert (weeks.start, weeks.edges.tolist()) == (datetime(2021, 1, 11), [0, 7, 28])


def test_a_withheld_count_is_not_given_to_the_next_report(read):
    series = read("day,n\n1,9\n2,8\n3,\n4,<5\n6,7\n", step="uneven", missing="<5", start=2)
    assert_array_equal(series.values, [8, nan, 7])
    assert series.edges.tolist() == [0, 1, 3, 5]


@pytest.mark.parametrize("pause", [0, nan])
def test_one_long_pause(pause):
    counts = [40, 44, 38, 41, 45, pause, pause, pause, 170, 43]
    assert "uneven-dates" in dict(read_series(counts).warnings)
    assert np.diff(read_series(counts, step="uneven").edges).tolist() == [1, 1, 1, 1, 1, 4, 1]


def test_spacing():
    assert read_series([1, 2, 3], step=7).spacing == "regular"
    assert read_series((["2021-01", "2021-02", "2021-03"], [1, 2, 3])).spacing == "monthly"


@pytest.mark.parametrize("pause", ["", 0])
@pytest.mark.parametrize(
    ("week", "lengths"),
    [([None] * 6 + [350], [7]), ([52, 47, 55, 49, None, None, 151], [1, 1, 1, 1, 3])],
    ids=["weekly", "weekends"],
)
def test_a_daily_file_that_pauses(read, pause, week, lengths):
    counts = [48, 53, 50, 46, 51] + 4 * week
    cells = [pause if count is None else count for count in counts]
    totals = np.cumsum([count or 0 for count in counts]) + 1000
    reported = [count for count in counts if count]
    for text, options, skip in [
        (dated("2023-05-04", 1, cells), {}, 0),
        (dated("2023-05-04", 1, cells), {"blank": "zero"}, 0),
        (dated("2023-05-04", 1, totals), {"cumulative": True}, 1),
    ]:
        assert "--step uneven" in dict(read(text, **options).warnings)["uneven-dates"]
        series = read(text, step="uneven", **options)
        assert (series.start, series.warnings) == (datetime(2023, 5, 4 + skip), ())
        assert series.values.tolist() == reported[skip:]
        assert np.diff(series.edges).tolist() == ([1] * 5 + 4 * lengths)[skip:]


def test_chance_zeros_and_plain_gaps_are_no_pause():
    random = np.random.default_rng(0)
    for mean in np.geomspace(0.2, 50, 30):
        counts = random.negative_binomial(2, 2 / (2 + mean), 400)
        assert not read_series(counts).warnings
    assert not read_series(np.tile([50, 52, 49, 51, 48, nan, nan], 8)).warnings


SPARSE = (
    "date,place,n\n2021-06-07,A,3\n2021-06-14,A,\n2021-06-14,B,1\n2021-06-21,A,6\n"
    "2021-06-28,A,NA\n2021-06-28,B,5\n2021-07-05,A,2\n"
)


def test_blanks_and_absent_rows_as_zeros(read):
    alone = read(SPARSE, where={"place": "B"}, blank="zero")
    assert (alone.start, alone.values.tolist()) == (datetime(2021, 6, 7), [0, 1, 0, 5, 0])
    assert_array_equal(read(SPARSE, sum_over="place", blank="zero").values, [3, 1, 6, nan, 2])
    with pytest.raises(InputError, match="--blank zero"):
        read(SPARSE, sum_over="place")
    window = read(SPARSE, where={"place": "B"}, blank="zero", start="2021-06-29")
    assert window.values.tolist() == [0]
    lone = read("day,n\n1,4\n3,1\n10,2\n31,7\n", blank="zero")
    assert (len(lone), lone.values.sum(), lone.warnings) == (31, 14, ())
    assert read("day,n\n0,3\n7,\n21,4\n", blank="zero").values.tolist() == [3, 0, 0, 4]
    reports = read("day,n\n1,5\n4,\n9,17\n11,3\n", blank="zero", step="uneven", start=2)
    assert (reports.values.tolist(), reports.edges.tolist()) == ([0, 17, 3], [0, 3, 8, 10])
    wide = "place,3/13/20,3/14/20,3/15/20\nA,1,,2\nB,,,\n"
    assert read(wide, where={"place": "B"}, blank="zero").values.tolist() == [0, 0, 0]


def test_a_running_total_that_starts_late(read):
    text = "day,place,n\n1,A,10\n2,A,12\n3,A,15\n3,B,2\n4,A,19\n5,A,20\n5,B,7\n6,A,26\n6,B,\n"
    options = {"cumulative": True, "blank": "zero"}
    assert read(text, where={"place": "B"}, **options).values.tolist() == [0, 0, 2, 0, 5, 0]
    assert_array_equal(read(text, sum_over="place", **options).values, [nan, 2, 5, 4, 6, 6])
    assert read(text, sum_over="place", start=5, **options).values.tolist() == [6, 6]
    late = read(text, where={"place": "B"}, step="uneven", **options)
    assert (late.values.tolist(), late.edges.tolist()) == ([0, 2, 5], [0, 1, 2, 4])


CASES = (
    "id,onset,ward\n1,2019-01-30,a\n2,2019-02-02,b\n3,,a\n4,2019-02-02,a\n5,late January,b\n"
    "6,2019-02-06,b\n7,2019-02-14,a\nSource: a simulated list\n"
)


def test_a_line_list(read):
    series = read(CASES, count_rows=True)
    assert (series.start, len(series)) == (datetime(2019, 1, 30), 16)
    assert series.values[[0, 3, 7, 15]].tolist() == [1, 2, 1, 1] and series.values.sum() == 5
    assert dict(series.warnings)["skipped-rows"].startswith("2 of 7 rows have no date")
    ward = {"count_rows": True, "where": {"ward": "b"}}
    assert read(CASES, **ward).values.tolist() == [1, 0, 0, 0, 1]
    padded = read(CASES, start="2019-02-01", end="2019-02-07", **ward)
    assert padded.values.tolist() == [0, 1, 0, 0, 0, 1, 0]
    assert read(CASES, count_rows=True, weekly=True).values.tolist() == [3, 1]
    weeks = read(CASES, count_rows=True, step=7)
    assert weeks.values.tolist() == [3, 1, 1] and "lacks 5 days" in str(weeks.warnings)
    assert read(CASES, count_rows=True, step="month").values.tolist() == [1, 4]
    for text in ("onset\n", "A title\nonset\n", ""):
        only_dates = read(text + "2019-01-30\n2019-02-01\n2019-02-01\n", count_rows=True)
        assert only_dates.values.tolist() == [1, 0, 2]


def test_doubts_about_a_line_list(read):
    assert "mostly-missing" in dict(read(CASES + "8,2091-02-03,a\n", count_rows=True).warnings)
    unknown = read("onset\n" + 10 * "13/01/2020\n" + "99/99/9999\n", count_rows=True)
    assert unknown.values.tolist() == [10] and "1 of 11" in unknown.warnings[0].message
    counts = dated("2020-01-01", 1, [3, 5, 8], "date,cases")
    assert "rows-hold-counts" in dict(read(counts, count_rows=True).warnings)
    with pytest.raises(InputError, match="takes no cumulative"):
        read(CASES, count_rows=True, cumulative=True)


@pytest.mark.parametrize("header", ["onset,x,edad", "onset,x,case_id", "onset,x,days_in_bed"])
def test_the_traits_of_cases_are_not_taken_for_counts(read, header):
    text = dated("2020-01-01", 1, ["F,31", "M,7", "M,64", "F,22"], header)
    with pytest.raises(InputError, match="--count-rows"):
        read(text)
    assert read(text, value=header.split(",")[-1]).values.sum() == 124
