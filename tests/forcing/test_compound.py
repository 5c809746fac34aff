"""The evidence of global stability."""

import itertools
from pathlib import Path

import numpy as np
import pytest

import jaxepi as je

# A backward bifurcation, in units in which R0 is beta. With alpha = 0 it is BDL12's SIR.
PARAMS = je.from_scaled(a=5, b=0.95, c=1, m=0.5, n=1)


def test_the_compound_has_the_sums_of_pairs_of_eigenvalues():
    matrix = np.random.default_rng(0).normal(size=(5, 5))
    sums = [a + b for a, b in itertools.combinations(np.linalg.eigvals(matrix), 2)]
    compound = np.asarray(je.second_compound(matrix))
    np.testing.assert_allclose(np.poly(compound), np.poly(sums).real, atol=1e-8)


def test_sir_converges_although_the_papers_bound_says_nothing():
    evidence = je.global_stability(je.SIR(), PARAMS | {"alpha": 0, "beta": 3}, starts=6)
    S, I, worry = 0.5, 0.25, 1 / 3
    np.testing.assert_allclose(evidence.endemic, [S, I, I])
    roots = np.linalg.eigvals([[-0.5 - I / S, -1, worry], [I / S, 0, -worry], [0, 1, -1]])
    np.testing.assert_allclose(evidence.exponent_sum, np.sort(roots.real)[1:].sum(), rtol=1e-4)
    # At the endemic state the paper's g2 is mu + gamma, whatever the behaviour.
    np.testing.assert_allclose(evidence.lozinskii, 1.0, rtol=1e-6)
    assert evidence.supported and "not proof" in repr(evidence) and "says nothing" in repr(evidence)
    assert (evidence.starts > 0).all() and (evidence.starts[:, :2].sum(axis=1) < 1).all()


def test_a_rival_attractor_withdraws_the_support():
    starts = [[0.5, 0.25, 0.25], [0.9, 1e-4, 0]]
    evidence = je.global_stability(je.SIR(), PARAMS, starts=starts)
    assert evidence.arrived.tolist() == [True, False]
    assert (evidence.exponent_sum < 0).all() and not evidence.supported
    assert [notice.code for notice in evidence.warnings] == ["not-arrived"]
    with pytest.raises(je.InputError, match="no endemic state"):
        je.global_stability(je.SIR(), PARAMS | {"beta": 0.5})


def test_the_command_supports_bdl12s_theorem_on_sis(command):
    Path("sis.toml").write_text('[model]\npreset = "bdl12"\n')
    result = command("lyapunov", "sis.toml", "--starts", 8, "--json").json
    evidence = result["global_stability"]
    assert evidence["supported"] and not result["chaotic"]
    assert result["exponents"][0] == pytest.approx(-0.01, rel=1e-3)  # S + I relaxes at rate mu.
    for start in evidence["starts"]:
        assert start["exponent_sum"] == pytest.approx(sum(result["exponents"][:2]), rel=1e-3)
        assert start["lozinskii"] > start["exponent_sum"]
    assert all(Path(name).exists() for name in result["files"]) and len(result["files"]) == 2
