"""What is learnt from simulated revisions, against the shares that made them."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.series.versions import Versions


def revised(rng, shares, size=40, mean=400, step=7, sd=0.0):
    """A series and its final counts. `shares(i)` are those of interval i, at lags from 0."""
    final, rows = rng.poisson(mean, size), []
    for at, count in enumerate(final):
        own = np.append(shares(at), 1.0)
        own[0] = min(own[0] * np.exp(sd * rng.normal()), own[1])
        totals = np.cumsum(rng.multinomial(count, np.diff(own, prepend=0)))
        rows += [(step * at, step * (at + lag + 1), x) for lag, x in enumerate(totals)]
    starts, known, values = np.array(sorted(rows, key=lambda row: row[1]), float).T
    versions = Versions(starts, known, values, np.unique(known))
    series = je.Series(final * 1.0, step * np.arange(size + 1.0), versions=versions)
    return series.as_of(step * size), final


def test_shares_and_their_spread_are_recovered_and_intervals_cover():
    rng = np.random.default_rng(0)
    series, finals = zip(*(revised(rng, lambda _: [0.5, 0.85], sd=0.15) for _ in range(200)))  # noqa: B905
    learnt = je.learn_completeness(series)
    share, sd = (np.array([x.by_interval(3)[i] for x in learnt]) for i in (0, 1))
    assert share.mean(axis=0) == pytest.approx([1, 0.85, 0.5 * np.exp(0.15**2 / 2)], abs=0.01)
    assert sd[:, -1].mean() == pytest.approx(0.15, rel=0.1)
    assert sd[:, -2].mean() < 0.02  # Counting alone made these differ.
    newest, share = np.array([x.values[-1] for x in series]), share[:, -1]
    misses = np.log(newest / share / np.array(finals)[:, -1])
    assert 0.9 < np.mean(abs(misses) < 1.96 * np.sqrt(sd[:, -1] ** 2 + (1 - share) / newest)) < 0.99


def test_regions_keep_what_differs_and_a_small_one_borrows():
    rng = np.random.default_rng(1)
    truths = np.linspace(0.6, 0.9, 12)
    regions = {p: revised(rng, lambda _, p=p: [p])[0] for p in truths}
    regions["empty"] = revised(rng, lambda _: [0.75], mean=0)[0]
    learnt = je.learn_completeness(regions)
    assert [learnt[p].share[0] for p in truths] == pytest.approx(truths, abs=0.025)
    assert learnt["empty"].share[0] == pytest.approx(0.75, abs=0.02)


def test_recent_revisions_count_most_and_later_ones_not_at_all():
    series = revised(np.random.default_rng(2), lambda at: [0.9 if at < 20 else 0.6])[0]
    assert je.learn_completeness(series).share[0] == pytest.approx(0.6, abs=0.04)
    assert je.learn_completeness(series.as_of(140)).share[0] == pytest.approx(0.9, abs=0.02)


def test_a_restatement_of_history_is_no_late_report():
    days = 7 * np.arange(40)
    rows = [(x, day, 1000 * (0.8 if day - x == 7 else 1) * (1.5 if day > 250 else 1))
            for day in days + 7 for x in days[days < day]]  # fmt: skip
    series = je.read_series(pd.DataFrame(rows, columns=["day", "as_of", "n"]), known="as_of")
    assert je.learn_completeness(series).share == pytest.approx([0.8])


def test_weekdays_long_delays_and_days_of_which_nothing_is_known():
    rng = np.random.default_rng(3)
    weekly = revised(rng, lambda at: [0.2 if at % 7 == 6 else 0.7], 140, step=1)[0]
    for day, share in ((140, 0.2), (139, 0.7)):
        assert je.learn_completeness(weekly.as_of(day)).share[0] == pytest.approx(share, abs=0.03)
    slow = revised(rng, lambda _: np.arange(12) / 12, 60)[0]
    share = je.learn_completeness(slow).by_interval(12)[0][::-1]
    assert share == pytest.approx(np.arange(12) / 12, abs=0.03)


@pytest.mark.parametrize("given", [[90, 97], [0], {"share": [0.9], "sd": [1, 2]}, "high", True])
def test_bad_statements_are_refused(given):
    with pytest.raises(je.InputError, match="completeness"):
        je.Observed([1, 2, 3], completeness=given)
