"""A small simulated table with one column of each common kind, and the means to compare analyses of it."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxsens as cs

COVARIATES = "age + score + region + smoker"
ROLES = {"outcome": "y", "treatment": "z", "covariates": COVARIATES}
SOLVERS = [name for name in ("CLARABEL", "ECOS", "SCS", "HIGHS") if name in cp.installed_solvers()]
CONIC_SOLVERS = [name for name in SOLVERS if name != "HIGHS"]
SECOND_SOLVER = CONIC_SOLVERS[1]
"""For a second opinion on Clarabel's answer: ECOS where it is installed, and SCS elsewhere."""


def simulate(n=200, seed=0):
    rng = np.random.default_rng(seed)
    age, score = rng.integers(20, 70, n), rng.normal(size=n)
    z = (rng.logistic(size=n) < 0.4 * score + 0.02 * (age - 45)).astype(int)
    return pd.DataFrame(
        {
            "age": age,
            "score": score,
            "region": rng.choice(["north", "south", "west"], n),
            "smoker": rng.integers(0, 2, n),
            "z": z,
            "y": 5 + z + score + 0.02 * age + rng.normal(size=n),
        }
    )


def study_of(table, **settings):
    return cs.Study(table, **ROLES | settings)


def ends(bounds):
    return bounds.lower, bounds.upper


def ends_of(table, model=None, **settings):
    return ends(study_of(table, **settings).bounds(cs.OddsRatio(2) if model is None else model))


def same(expected):
    return pytest.approx(expected, abs=1e-6, rel=0)


def assert_identical(first, second):
    """To the last digit, in every resample."""
    pd.testing.assert_frame_equal(first.replicates, second.replicates, check_exact=True)
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame(), check_exact=True)
    assert first.notes == second.notes
    assert (first.replicates["status"] == "optimal").any()
