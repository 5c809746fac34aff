"""The built-in sweeps, against reference values and closed forms."""

import collections
import importlib
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq

import jaxepi as je
from jaxepi.sweep import kernel
from jaxepi.sweep.engine import FailedPoints

MODEL, MEASLES = je.preset("dm09")
ZETA = MEASLES["zeta"]
# Overexposure with a backward bifurcation: in these units R0 is beta, and the fold is known.
BACKWARD = je.from_scaled(a=5, b=1, c=1, m=0.5, n=1)
FOLD = 0.7402530733520


def measles_is_unstable(zeta, e):
    """By the Hurwitz determinant of the closed-form characteristic polynomial."""
    mu, nu = MEASLES["mu"], MEASLES["mu"] + MEASLES["gamma"]
    I = 0.95 * mu / (nu + mu * zeta / 20)
    B, C = 20 * nu * I / (1 + zeta * I), nu * zeta * I / (1 + zeta * I)
    a1, a2 = mu + B + 2 * e, B * nu + 2 * e * (mu + B) + e**2
    a3, a4 = 2 * e * B * nu + e**2 * (mu + B + C), e**2 * (B * nu + C * mu)
    return a1 * a2 * a3 - a3**2 - a1**2 * a4 < 0


@pytest.fixture
def searched(monkeypatch):
    """The number of points given to the full search, call by call."""
    counts, call = [], kernel.Kernel.__call__

    def counting(self, columns, *others):
        if "_state" in self.outputs:
            counts.append(len(next(iter(columns.values()))))
        return call(self, columns, *others)

    monkeypatch.setattr(kernel.Kernel, "__call__", counting)
    return counts


def test_stability_changes_at_the_hopf_points():
    rates = np.outer([4.955711074005e-4, 0.03632914501989], [1 - 1e-7, 1 + 1e-7]).ravel()
    result = je.stability_map(MODEL, MEASLES, zeta=[0, ZETA], epsilon=rates)
    assert result["unstable"].values.tolist() == [[False] * 4, [False, True, True, False]]
    assert (result["stable"] == ~result["unstable"]).all()
    assert result["epsilon"].attrs["units"] == "per day"


def test_a_fine_map_is_right_everywhere_from_few_searches(searched, compilations):
    for side in (400, 500):
        compilations.clear()
        zetas, rates = np.linspace(0, 2 * ZETA, side), np.geomspace(1e-4, 1, 300)
        axes = {"zeta": zetas, "epsilon": rates}
        result = je.stability_map(MODEL, MEASLES | {"I0": 1e-3}, **axes, expected_calls=4)
        np.testing.assert_array_equal(
            result["unstable"], measles_is_unstable(zetas[:, None], rates)
        )
        assert (result["stable"] == ~result["unstable"]).all()
    assert sum(searched) < 1500
    assert not compilations


def test_a_map_across_a_fold_agrees_with_the_search_at_few_searches(searched):
    model, params = je.preset("bg23-set1")
    # R0 is exactly 1 at beta = 20, and the fold leaves that line in a wedge thinner than a cell.
    axes = {"beta": np.linspace(4, 60, 421), "alpha": np.linspace(0, 160, 260)}
    quick = je.stability_map(model, params, **axes, expected_calls=np.inf)
    assert sum(searched) < quick.points / 20
    xr.testing.assert_identical(quick, je.stability_map(model, params, **axes))
    assert sum(searched) > quick.points
    assert quick["stable"].any() and quick["unstable"].any() and not quick["endemic"].all()


def test_a_strip_of_infection_that_no_node_meets_is_found():
    def field(t, y, p):
        beta = p["a"] * (0.1 + jnp.exp(-(((p["b"] - 0.51) / 0.002) ** 2)))
        return [0.01 * (1 - y[0]) - beta * y[0] * y[1], (beta * y[0] - 0.25) * y[1]]

    a, b = np.linspace(0.3, 2, 120), np.linspace(0, 1, 1001)
    result = je.stability_map(je.Model(field, ("S", "I")), {}, a=a, b=b, expected_calls=np.inf)
    invades = np.outer(a, 0.1 + np.exp(-(((b - 0.51) / 0.002) ** 2))) > 0.25
    assert 0 < invades.any(axis=0).sum() < 10
    np.testing.assert_array_equal(result["stable"], invades)


def test_a_larger_model_across_a_fold_agrees_with_closed_forms(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    peer = importlib.import_module("fold_maps")
    model, params, axes = peer.setting(peer.FLOWS, 220)
    result = je.stability_map(model, params, **axes, expected_calls=np.inf)
    expected = peer.by_numpy(peer.FLOWS, params, *axes.values())
    np.testing.assert_array_equal(result["stable"] + 2 * result["unstable"], expected)
    assert len(np.unique(expected)) == 3


def test_equilibria_growth_and_spectral_type():
    betas = [FOLD * (1 - 1e-7), FOLD * (1 + 1e-7), 0.95, 1.5]
    measures = ["equilibria", "growth-rate", "spectral_type"]
    result = je.sweep_model(je.SIR(), BACKWARD, measures, beta=betas)
    assert result["endemic_states"].values.tolist() == [0, 2, 2, 1]
    labels = [result["spectral_type"].labels[code] for code in result["spectral_type"].values]
    assert labels[0] == "no endemic state" and np.isnan(result["growth_rate"][0])
    for at in (2, 3):
        beta, found = betas[at], result.isel(beta=at)
        # S = (1 + I·zeta)/(beta·(1 + alpha·I)) = 1 − 2·I, with zeta = 2 and alpha = 10.
        levels = np.roots([-20 * beta, 8 * beta - 2, beta - 1])
        spectra = []
        for I in np.sort(levels[levels > 0]):
            S, worry, crowding = 1 - 2 * I, 2 * I / (1 + 2 * I), 10 * I / (1 + 10 * I)
            rows = [[-0.5 - I / S, -1 - crowding, worry], [I / S, crowding, -worry], [0, 1, -1]]
            spectra.append(np.linalg.eigvals(rows))
        leading = max(spectra[-1], key=np.real)
        assert found["growth_rate"] == pytest.approx(leading.real, rel=1e-9)
        assert found["linear_period"] == pytest.approx(2 * np.pi / abs(leading.imag), rel=1e-9)
        assert found["stable_endemic_states"] == sum(s.real.max() < 0 for s in spectra)
        assert labels[at] == ("n_1 f_1" if leading.real < 0 else "n_1 f^1")
    assert je.plot.sweep(result, "spectral_type").get_xlabel() == "β (per day)"


def test_cycles_have_the_reference_periods_and_extremes():
    samples = {"zeta": ZETA * np.array([1, 0.5, 1, 1]), "epsilon": [1 / 30, 1 / 90, 1 / 90, 1]}
    result = je.sweep_model(MODEL, MEASLES, "cycle", samples=samples)
    periods = [189.04144802, 700.0430170, 744.4654240, np.nan]
    np.testing.assert_allclose(result["period"], periods, rtol=1e-6)
    relative = result.isel(sample=[0, 2, 3]) / 2.300781535315e-4
    np.testing.assert_allclose(relative["cycle_max"], [2.45399207, 17.637850, 1], rtol=1e-6)
    np.testing.assert_allclose(relative["cycle_min"], [0.25422198, 1.146765e-9, 1], rtol=1e-5)
    assert result["amplitude"][3] == 0 and not result["unsettled"].any()


def test_cycles_by_series_are_those_of_diffrax_though_some_settle_slowly(monkeypatch):
    taken, call = collections.Counter(), kernel.Kernel.__call__

    def counting(self, columns, *others):
        taken[int(self.params.get("(tries)", 0))] += len(columns["zeta"])
        return call(self, columns, *others)

    def cycles(zeta):
        samples = {"zeta": zeta, "epsilon": np.full(len(zeta), 1 / 30)}
        return je.sweep_model(MODEL, MEASLES, "cycle", samples=samples, expected_calls=np.inf)

    zeta = np.linspace(3000, 4500, 32)  # Across the Hopf point.
    expected = cycles(zeta[::2])
    monkeypatch.setattr(kernel.Kernel, "__call__", counting)
    found = cycles(zeta).isel(sample=slice(None, None, 2))
    assert taken[1] == 32 and 0 < taken[2] < 16 and not taken[0]
    assert (found["unsettled"] == expected["unsettled"]).all()
    for name in ("period", "cycle_min", "cycle_max"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-4)


def test_an_outbreak_has_the_classical_peak_and_final_size():
    betas, start = np.array([0.101, 0.2, 0.5, 3.0]), 1e-6
    model, params = je.SIR(response="none"), {"gamma": 0.1, "I0": start}
    result = je.sweep_model(model, params, "outbreak", beta=betas)
    assert result["ongoing"].values.tolist() == [True, False, False, False]
    R0 = 10 * betas[1:]
    sizes = [brentq(lambda z, R=R: 1 - z - (1 - start) * np.exp(-R * z), 0.1, 1) for R in R0]
    np.testing.assert_allclose(result["final_size"][1:], sizes, rtol=1e-6)
    peaks = 1 - (1 + np.log(R0 * (1 - start))) / R0
    np.testing.assert_allclose(result["peak"][1:], peaks, rtol=1e-6)


def test_a_model_of_ones_own_is_mapped_and_its_failures_are_never_stable():
    def field(t, y, p):
        new = jnp.sqrt(p["square"]) * y[0] * y[1]
        return [0.01 * (1 - y[0]) - new, new - 0.25 * y[1]]

    model = je.Model(field, ("X", "Y"), infected=["Y"], initial=lambda p: [1.0, 0.0])
    with pytest.warns(FailedPoints, match="1 of 4"):
        result = je.stability_map(model, {}, square=[-1, 0.06, 0.065, 4])
    assert result["failed"].values.tolist() == [True, False, False, False]
    assert result["stable"].values.tolist() == [False, False, True, True]
    assert not result["unstable"].any()
    words = [text.get_text() for text in je.plot.stability_map(result).get_legend().get_texts()]
    assert words == ["no endemic state", "stable", "failed"]


def test_a_fixed_delay_loses_stability_at_the_reference_delay():
    delays = 21.85099721726 * np.array([1 - 1e-6, 1 + 1e-6])
    result = je.stability_map(je.SIR(kernel="fixed"), MEASLES, delay=delays)
    assert result["stable"].values.tolist() == [True, False]
    assert result["unstable"].values.tolist() == [False, True]


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        ("stability", {"zetta": [1]}, "Did you mean 'zeta'"),
        ("stability", {"k": [0.5, 1.5]}, "k = 1.5 is out of range"),
        ("stability", {"seasonality": [0, 0.1]}, "changes with time"),
        ("stability", {"S0": [0.5, 0.9], "I0": [0.2]}, "add up to"),
        ("cycles", {"k": [1]}, "Did you mean 'cycle'"),
        ("outbreak", {"k": [1]}, "needs a value for I0"),
        ("outbreak", {"I0": [0.1], "days": -1}, "days"),
    ],
)
def test_bad_input_names_its_remedy(measure, options, message):
    with pytest.raises(je.InputError, match=message):
        je.sweep_model(MODEL, MEASLES, measure, **options)
