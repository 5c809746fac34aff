"""The papers' closed forms give the same boundaries as the general search, at random parameters."""

import numpy as np
import pytest
from scipy.optimize import brentq

import jaxepi as je


def dm20_rates(p):
    """The roots of the Routh–Hurwitz quadratic of DM20 §4.2, with q₁ corrected for g' = k."""
    mu, nu, k = p["mu"], p["mu"] + p["gamma"], p["k"]

    def parts(I):
        contact, s = p["beta"] / (1 + p["zeta"] * k * I), p["p_slope"] * k * I
        covered = p["p0"] + (p["p_max"] - p["p0"]) * s / (1 + s)
        return contact, nu / contact, s, covered, p["phi0"] + p["phi_slope"] * k * I

    def inflow(I):
        _, S, _, covered, phi = parts(I)
        return mu * (1 - covered - S * (1 + phi)) - nu * I

    contact, S, s, _, phi = parts(I := brentq(inflow, 0, 1, xtol=1e-20))
    b11, b12, b21 = mu * (1 + phi) + contact * I, nu, contact * I
    b23 = nu * I * p["zeta"] / (1 + p["zeta"] * k * I)
    uptake = (p["p_max"] - p["p0"]) * p["p_slope"] / (1 + s) ** 2 + p["phi_slope"] * S
    sigma = b23 - mu * uptake
    roots = np.roots([b11 + k * b23, b11**2 + b21 * k * sigma, b11 * b12 * b21])
    return sorted(root.real for root in roots if root.imag == 0 and root.real > 0)


def test_dm20s_corrected_quadratic():
    (model, base), rng, counts = je.preset("dm20"), np.random.default_rng(0), set()
    for _ in range(25):
        params = base | {
            "k": rng.uniform(0.2, 1),
            "zeta": 10 ** rng.uniform(0, 3.5),
            "p0": rng.uniform(0.3, 0.8),
            "p_slope": 10 ** rng.uniform(3.5, 5),
            "phi0": rng.uniform(0, 0.3),
            "phi_slope": 10 ** rng.uniform(1, 4),
        }
        found = [p.parameters["epsilon"] for p in je.hopf_points(model, params, epsilon=(1e-7, 10))]
        assert found == pytest.approx(dm20_rates(params), rel=1e-7)
        counts.add(len(found))
    assert counts == {0, 2}


def bg23_rho(a, b, c, m, n):
    """The Hurwitz determinant of BG23's equation (17), with the w of its §5."""
    linear = b + c - a * b
    Y = (np.sqrt(linear**2 + 4 * a * b * (b - 1)) - linear) / (2 * a * b)
    u, v, w = b * Y * (1 + a * Y) / (1 + c * Y), a * Y / (1 + a * Y), c * Y / (1 + c * Y)
    second, first = u * m - v * n + m + 1, m * u * (n + 1) - n * v * (m + 1) + w * n + m
    return second * first - m * n * (u - v + w), first


def test_bg23s_rho():
    rng, grid, counts = np.random.default_rng(0), np.geomspace(0.01, 500, 20_000), set()
    for _ in range(25):
        m = 10 ** rng.uniform(-4, 1)
        others = rng.uniform(1.1, 6), rng.uniform(0, 20), m, m + 10 ** rng.uniform(-1.5, 1.3)
        rho, sigma = bg23_rho(grid, *others)
        brackets = np.flatnonzero((rho[:-1] * rho[1:] < 0) & (sigma[1:] > 0))
        expected = [
            brentq(lambda a, o=others: bg23_rho(a, *o)[0], *grid[i : i + 2]) for i in brackets
        ]
        params = je.from_scaled(**dict(zip("abcmn", (1, *others), strict=True)))
        unit = params["alpha"]
        points = je.hopf_points(je.SIR(), params, alpha=(0.01 * unit, 500 * unit))
        assert [p.parameters["alpha"] / unit for p in points] == pytest.approx(expected, rel=1e-7)
        counts.add(len(points))
    assert counts >= {0, 2}
