"""Hopf points along one parameter, against values computed with SciPy and SymPy."""

import numpy as np
import pytest

import jaxepi as je
from jaxepi.plot.style import canvas

ERLANG2, MEASLES = je.preset("dm09")
ZETA, REMOVAL, RATES = MEASLES["zeta"], MEASLES["mu"] + MEASLES["gamma"], (1e-5, 1)
LEAST_ALPHA = 0.0385971197496


def values(points):
    return [value for point in points for value in point.parameters.values()]


@pytest.mark.parametrize(
    ("parts", "changes", "rates", "periods"),
    [
        ({}, {"zeta": ZETA / 2}, [8.136030561252e-4, 0.02571942348608], [782.1533116, 239.722067]),
        ({}, {}, [4.955711074005e-4, 0.03632914501989], [913.305026, 171.3461791]),
        (
            {"kernel": je.Erlang(3)},
            {},
            [1.393965242998e-3, 0.08132070886183],
            [951.6584432, 133.0940669],
        ),
        (
            {"kernel": je.Erlang(20)},
            {},
            [4.665066470238e-3, 0.8592222318792],
            [5662.136651, 92.62567424],
        ),
        (
            {"kernel": "acquisition-fading"},
            {"acquisition": 1 / 30},
            [1.972873235597e-4, 0.03933263480401],
            [808.4323424, 171.9038262],
        ),
        (
            {"message": "incidence"},
            {"zeta": ZETA / REMOVAL},
            [4.979401678719e-4, 0.02414669592409],
            [912.089033, 208.5896352],
        ),
    ],
    ids=["erlang2-half", "erlang2", "erlang3", "erlang20", "acquisition-fading", "incidence"],
)
def test_the_measles_setting(parts, changes, rates, periods):
    found = je.hopf_points(
        je.SIR(**{"kernel": je.Erlang(2)} | parts), MEASLES | changes, epsilon=RATES
    )
    points = [point for point in found if point.changes_stability]
    assert values(points) == pytest.approx(rates, rel=1e-7)
    assert [point.period for point in points] == pytest.approx(periods, rel=1e-7)
    assert not found.warnings and all(point.residual < 1e-9 for point in found)


def test_the_exponential_and_instant_kernels_never_destabilise():
    rng = np.random.default_rng(0)
    for _ in range(10):
        changes = {"zeta": 10 ** rng.uniform(1, 7), "beta": rng.uniform(0.2, 5), "k": rng.random()}
        found = je.hopf_points(je.SIR(), MEASLES | changes, epsilon=RATES)
        assert not found and not found.warnings and found.branches[0].stable.all()
    found = je.hopf_points(je.SIR(kernel="instant"), MEASLES, zeta=(0, 1e7))
    assert not found and found.branches[0].stable.all()


def test_a_fixed_delay_solves_the_transcendental_equation_and_chains_approach_it():
    first = je.hopf_points(je.SIR(kernel="fixed"), MEASLES, delay=(0.1, 100))[0]
    assert first.parameters["delay"] == pytest.approx(21.85099721726, rel=1e-7)
    assert first.period == pytest.approx(87.14843503, rel=1e-7)
    orders = np.array([2, 3, 20])
    rates = [
        je.hopf_points(je.SIR(kernel=je.Erlang(int(n))), MEASLES, epsilon=(1e-2, 10))[-1]
        for n in orders
    ]
    excess = orders / values(rates) - first.parameters["delay"]
    assert (np.diff(excess) < 0).all() and 0 < excess[-1] < 1.5


@pytest.mark.parametrize(
    ("changes", "prevalence", "rates"),
    [
        ({}, 2.005218255655e-5, [1.005072742016e-4, 0.04073710396713]),
        ({"zeta": 1000}, 1.974697810239e-5, [1.160080675923e-4, 7.728615152294e-4]),
        (
            {"p0": 0.5, "p_max": 0.9, "phi0": 0.1, "phi_slope": 5000},
            4.530195523208e-5,
            [1.646750603802e-4, 0.05617138234358],
        ),
    ],
)
def test_voluntary_vaccination(changes, prevalence, rates):
    model, params = je.preset("dm20")
    points = je.hopf_points(model, params | {"phi0": 0, "phi_slope": 0} | changes, epsilon=RATES)
    assert values(points) == pytest.approx(rates, rel=1e-7)
    assert points[0].state["I"] == pytest.approx(prevalence, rel=1e-7)


@pytest.mark.parametrize(
    ("message", "m", "n", "b", "c", "expected", "kind"),
    [
        ("prevalence", 10, 20, 1.5, 2, [], None),
        ("prevalence", 10, 20, 1.5, 10, [2.057550613, 14.32625351], "supercritical"),
        ("prevalence", 3 / 34000, 1 / 30, 1.5, 0, [0.01191233113, 250.5136278], "supercritical"),
        ("prevalence", 3 / 34000, 1 / 30, 1.5, 10, [10.23216062, 247.4529824], "subcritical"),
        ("incidence", 10, 20, 1.5, 10, [2.414785141, 13.71535094], "supercritical"),
        ("incidence", 1e-4, 0.1, 6, 10, [10.85395616, 147.1292045], "subcritical"),
    ],
)
def test_overexposure(message, m, n, b, c, expected, kind):
    params = je.from_scaled(a=1, b=b, c=c, m=m, n=n, message=message)
    points = je.hopf_points(je.SIR(message=message), params, alpha=(0, 1000 * n / m))
    assert np.array(values(points)) * m / n == pytest.approx(expected, rel=1e-7)
    assert [point.criticality for point in points] == [kind] * len(expected)


@pytest.mark.parametrize("excess", [1e-4, 1e-6])
def test_a_narrow_window_is_found_in_six_decades(excess):
    def window(alpha):
        return values(je.hopf_points(ERLANG2, MEASLES | {"zeta": alpha * ZETA}, epsilon=(1e-6, 1)))

    low, high = window(LEAST_ALPHA * (1 + excess))
    assert low < 2 / 332.983 < high < 1.05 * low
    assert window(LEAST_ALPHA * (1 - excess)) == []


def test_the_answer_is_the_same_in_people_and_years():
    people, year = 6e7, 365.0

    def field(t, y, p):
        S, I, first, M = y
        new = p["beta"] * S * I / (people + p["zeta"] * M)
        memory = [p["rate"] * (I - first), p["rate"] * (first - M)]
        return [p["mu"] * (people - S) - new, new - (p["mu"] + p["gamma"]) * I, *memory]

    params = {name: year * MEASLES[name] for name in ("beta", "gamma", "mu")} | {"zeta": ZETA}
    model = je.Model(field, ("S", "I", "first", "M"), initial=lambda p: [people, 0, 0, 0])
    points = je.hopf_points(model, params, rate=(1e-3, 1e3))
    assert np.array(values(points)) / year == pytest.approx([4.955711074e-4, 0.036329145], rel=1e-7)
    assert [point.criticality for point in points] == ["supercritical"] * 2


def test_a_neutral_saddle_is_not_a_hopf_point():
    # At the one equilibrium the roots are (s ± √(s² + 4))/2: real, with a sum of 0 at s = 0.
    def field(t, y, p):
        return [y[0] * (p["s"] * (y[0] - 1) + y[1] - 1), y[0] - 1 + 1e-3 * (1 - y[1])]

    found = je.hopf_points(je.Model(field, ("I", "M")), {}, s=(-1, 1))
    assert len(found.branches) == 1 and not found.branches[0].stable.any() and not found


@pytest.mark.parametrize(
    ("ranges", "changes", "message"),
    [
        ({"epsilon": (1, 1e-5)}, {}, "the lower first"),
        ({"k": (0.1, 2)}, {}, "at most 1"),
        ({"epsilom": RATES}, {}, "Did you mean 'epsilon'"),
        ({"epsilon": RATES, "k": (0.1, 1)}, {}, "use hopf_curve"),
        ({"epsilon": RATES}, {"seasonality": 0.3}, "changes with time"),
    ],
)
def test_a_search_that_makes_no_sense_is_refused(ranges, changes, message):
    with pytest.raises(je.InputError, match=message):
        je.hopf_points(ERLANG2, MEASLES | changes, **ranges)


def test_the_picture_is_solid_just_where_the_state_is_stable():
    ax = je.plot.hopf_points(je.hopf_points(ERLANG2, MEASLES, epsilon=RATES), ax=canvas()[0])
    lines = [line for line in ax.lines if line.get_label().endswith("endemic state")]
    assert [line.get_linestyle() for line in lines] == ["-", "--", "-"]
    for line, sign in zip(lines, (-1, 1, -1), strict=True):
        assert (sign * line.get_ydata()).min() > -1e-9
