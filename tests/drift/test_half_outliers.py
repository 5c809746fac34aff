"""A value that may or may not be an outlier leaves the likelihood smooth enough to climb."""

from pathlib import Path

import numpy as np
import pytest

import jaxepi as je
from jaxepi.inference.filters.update import Update, as_normal


def test_a_reading_has_no_corner_where_the_belief_begins_to_widen():
    def precision(variance, outlying):
        return as_normal(Update(0.0, 0.5, variance, outlying), True, 0.0, 1.0)[0]

    below, above = np.diff(precision(np.array([0.999, 1.0, 1.001]), 0.3))
    assert above == pytest.approx(below, rel=0.01)
    assert precision(np.array([0.2, 1.0, 3.0]), 0.0) == pytest.approx([4, 0, 0], abs=1e-9)
    assert precision(1.0, 1.0) == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_germany_and_its_null_model_converge_despite_a_local_outbreak(shared_data, monkeypatch):
    monkeypatch.setenv("JAXEPI_DATA", str(shared_data))
    study = je.load_study(Path(__file__).parents[2] / "fitting/germany.toml")
    fit = study.fit(method="map", draws=40, progress=False)
    assert "not-converged" not in dict(fit.warnings) and abs(fit.feedback["gain"]) < 1
    assert abs(fit.posterior["drift"].attrs["error"]) < 0.5
