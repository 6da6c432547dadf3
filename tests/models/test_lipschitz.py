"""The quick searches for steep pairs and for binding rows leave no pair violated and no bound changed."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import cvxsens as cs
from cvxsens.models import lipschitz
from cvxsens.models.steepest import steep_euclidean_pairs, steepest_pairs
from cvxsens.solve.methods import cutting


def table_of(n):
    rng = np.random.default_rng(3)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "z": (rng.random(n) < 0.15 + 0.1 * (x > 0)).astype(int), "y": x + rng.normal(size=n)})


def test_the_exact_search_gives_each_point_its_worst_partners():
    rng = np.random.default_rng(0)
    heights, points = np.sort(np.clip(rng.normal(size=700), -1, 1)), rng.normal(size=(700, 2))
    excess = heights[:, None] - heights - cdist(points, points)
    high, low, allowed = steepest_pairs(heights, points, cdist)
    found = np.zeros_like(excess)
    found[high, low] = heights[high] - heights[low] - allowed
    for axis in (0, 1):
        np.testing.assert_allclose(found.max(axis=axis), excess.max(axis=axis), atol=1e-9)


@pytest.mark.parametrize("units", [1e-3, 1.0, 1e4, 1e30])
def test_the_quick_search_gives_only_true_pairs(units):
    rng = np.random.default_rng(1)
    heights, points = np.sort(rng.normal(size=300)), units * rng.normal(size=(300, 2))
    high, low, allowed = steep_euclidean_pairs(heights, points)
    np.testing.assert_allclose(allowed, cdist(points, points)[high, low])
    assert np.all(heights[high] - heights[low] > allowed)
    assert len(high) or units > 1


@pytest.mark.parametrize(
    ("others", "constant"),
    [(cs.OddsRatio(2), 0.5), (cs.OddsRatio(3) & cs.EstimatingEquations(), 1.0), (cs.Positivity(0.2), 30.0)],
    ids=repr,
)
def test_every_pair_holds_and_the_bounds_are_those_without_a_guess(others, constant, monkeypatch):
    monkeypatch.setattr(lipschitz, "MANY_OBSERVATIONS", 0)
    table = table_of(260)
    study = cs.Study(table, outcome="y", treatment="z", covariates="x", estimand="att")
    bounds = study.bounds(others & cs.Lipschitz(constant))
    points = (table[["x", "y"]] / table[["x", "y"]].std())[table["z"] == 0]
    weights, shrink = bounds.weights[table["z"] == 0], np.exp(-constant * cdist(points, points))
    for end in ("lower", "upper"):
        ratio = (weights[end] / weights["nominal"]).to_numpy()
        assert np.max(shrink * ratio[:, None] - ratio) < 1e-6
    monkeypatch.setattr(cutting, "warm_start_cuts", lambda *_: None)
    plain = study.bounds(others & cs.Lipschitz(constant, metric="minkowski"))
    assert (bounds.lower, bounds.upper) == pytest.approx((plain.lower, plain.upper), abs=1e-7)
