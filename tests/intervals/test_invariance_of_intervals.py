"""The default interval is that of the study, whatever its units and the order of its terms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.CvxsensWarning")

STATISTICS = {
    "mean": {"outcome": "y"},
    "skewed": {"outcome": "skewed"},
    "binary": {"outcome": "high"},
    "augmented": {"outcome": "high", "outcome_model": "linear"},
    "dropout": {"outcome": "seen", "censoring": "x"},
    "median": {"outcome": "y", "statistic": cs.Quantile(0.5)},
    "risk": {"outcome": "time", "event": "event", "statistic": cs.Risk(4)},
    "risk with censoring": {"outcome": "time", "event": "event", "statistic": cs.Risk(4), "censoring": "x"},
}
ESTIMANDS = ["ate", "att", "ato", "rule", "coefficient", "slope", "cells"]
MODELS = {
    "odds": lambda terms: cs.OddsRatio(1.5),
    "risk": lambda terms: cs.RiskRatio(1.3),
    "equations": lambda terms: cs.OddsRatio(3) & cs.EstimatingEquations(terms, target="nominal"),
    "quantiles": lambda terms: cs.QuantileBalancing(1.5, terms),
    "chi2": lambda terms: cs.Divergence("chi2", 0.05),
    "variance": lambda terms: cs.VarianceRatio(0.1),
}
CELLS = {"region": ["east", "north", "west"] * 2, "sex": [0, 0, 0, 1, 1, 1]}


def simulate(number, n=240):
    """The outcome `high` is constant in some cells of an arm, and whole years of age put some coefficients at 0."""
    rng = np.random.default_rng(number)
    age, x = rng.integers(25, 75, n), rng.normal(size=n)
    z = 1 * (rng.logistic(size=n) < 0.06 * (age - 50) + 0.7 * x - 0.5)
    y = x + z * (2 + 0.1 * (age - 50)) + rng.normal(size=n)
    time, lost = rng.exponential(8 * np.exp(0.4 * z - 0.3 * x)), rng.exponential(20, n)
    return pd.DataFrame(
        {
            "age": age,
            "x": x,
            "sex": rng.integers(0, 2, n),
            "region": rng.choice(["east", "north", "west"], n),
            "z": z,
            "y": y,
            "skewed": np.exp(y / 2),
            "high": 1 * (y > 1.5),
            "seen": np.where(rng.logistic(size=n) < 2 + 0.3 * x, y, np.nan),
            "time": np.minimum(time, lost),
            "event": 1 * (time <= lost),
        }
    )


def intervals(table, statistic, estimand, model, unit, outcome_unit, reverse):
    """With age in another unit, and in the outcome's own units whatever those it was analysed in."""
    settings = STATISTICS[statistic]
    if settings["outcome"] in ("time", "high"):
        outcome_unit = 1.0
    table = table.assign(age=table["age"] * unit, **{settings["outcome"]: table[settings["outcome"]] * outcome_unit})
    terms, cells = ("x + age", "sex * region") if reverse else ("age + x", "region * sex")
    stated = {
        "rule": cs.Policy(f"age > {50.5 * unit}", against="x > 0"),
        "coefficient": cs.Contrast({1: f"age / {unit} - 50", 0: f"50 - age / {unit}"}),
        "slope": "ate",
        "cells": "ate",
    }
    study = cs.Study(table, treatment="z", covariates=terms, estimand=stated.get(estimand, estimand), **settings)
    model, resampled = MODELS[model](terms), {"n_boot": 10, "seed": 5}
    if estimand == "slope":
        found = study.conditional_effects(model, "age", {"age": [40 * unit]}, **resampled)
    elif estimand == "cells":
        found = study.conditional_effects(model, cells, CELLS, **resampled)
    else:
        found = study.compare({"": model}, **resampled)
    return found.to_frame()[["lower", "upper", "ci_lower", "ci_upper"]].to_numpy(float) / outcome_unit


@pytest.mark.parametrize(
    ("statistic", "estimand"),
    [
        (statistic, estimand)
        for statistic in STATISTICS
        for estimand in ESTIMANDS
        if statistic != "median" or estimand in ("ate", "att", "ato")
    ],
)
def test_units_and_the_order_of_terms_change_nothing(statistic, estimand):
    @seed(f"{statistic} {estimand}")
    @settings(max_examples=3, deadline=None, database=None)
    @given(
        number=st.integers(0, 1000),
        model=st.sampled_from(sorted(MODELS)),
        unit=st.sampled_from([1 / 7, 0.1, 365.25, 1e6]),
        outcome_unit=st.sampled_from([1 / 3, 1e-6, 1e4]),
    )
    def check(number, model, unit, outcome_unit):
        table = simulate(number)
        expected = intervals(table, statistic, estimand, model, 1.0, 1.0, reverse=False)
        found = intervals(table, statistic, estimand, model, unit, outcome_unit, reverse=True)
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)

    check()
