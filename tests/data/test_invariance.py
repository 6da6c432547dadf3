"""How a table is written down changes no bound, on any method or solver."""

import functools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression
from small_study import SOLVERS, ends, same, simulate, study_of

import cvxsens as cs

# Entropy balancing gives some observations of this small table a weight below 1.
pytestmark = pytest.mark.filterwarnings("ignore:.*negative odds")


@cs.constraint
def effective_size(w, arm):
    return [cp.sum_squares(w) <= 1.1 * arm.nominal @ arm.nominal]


BOX, EQUATIONS = cs.OddsRatio(2), cs.Positivity(0.05) & cs.EstimatingEquations()
FOREST = RandomForestClassifier(3, min_samples_leaf=10, max_features=None, max_depth=1)

# Each case is a model, a solver and the study's settings.
CASES = {
    "odds ratio": (BOX, None, {}),
    "risk ratio, att": (cs.RiskRatio(1.5), None, {"estimand": "att"}),
    "equations": (EQUATIONS, None, {}),
    "loose equations": (BOX & cs.EstimatingEquations(tolerance=0.05), None, {"estimand": "atc"}),
    "quantile balancing": (cs.QuantileBalancing(2), None, {}),
    "cross-fitted quantiles": (cs.QuantileBalancing(2, folds=3), None, {}),
    "lipschitz": (BOX & cs.Lipschitz(0.3), None, {}),
    "variance ratio": (cs.VarianceRatio(0.2), None, {}),
    "kl": (cs.Divergence("kl", 0.05), None, {"estimand": "att"}),
    "tv": (cs.Divergence("tv", 0.05), None, {"estimand": "att"}),
    "own cone": (BOX & effective_size, None, {"estimand": "att"}),
    "stable balancing": (BOX, None, {"weights": cs.StableBalancing(), "estimand": "att"}),
    "entropy balancing": (BOX, None, {"weights": cs.EntropyBalancing()}),
    "forest": (BOX, None, {"weights": cs.Propensity(FOREST, folds=2), "estimand": "att"}),
    "augmented": (BOX, None, {"outcome_model": "linear", "stabilized": False}),
    "augmented by a learner": (BOX, None, {"outcome_model": LinearRegression()}),
    "survey": (BOX & cs.EstimatingEquations(), None, {"sample_weights": "survey"}),
    **{f"odds ratio on {solver}": (BOX, solver, {"estimand": "att"}) for solver in SOLVERS},
    **{f"equations on {solver}": (EQUATIONS, solver, {"estimand": "att"}) for solver in SOLVERS},
    **{f"chi2 on {solver}": (cs.Divergence("chi2", 0.05), solver, {"estimand": "att"}) for solver in ("ECOS", "SCS")},
}
TABLE = simulate(90, seed=3).assign(survey=np.random.default_rng(1).uniform(0.5, 2, 90))
every_case = pytest.mark.parametrize("case", CASES)


def solve(case, table, **changes):
    model, solver, settings = CASES[case]
    return study_of(table, **settings | changes).bounds(model, solver=solver)


@functools.cache
def reference(case):
    bounds = solve(case, TABLE)
    assert bounds.upper - bounds.lower > 0.01
    return np.array(ends(bounds))


@every_case
def test_row_order_index_and_dtypes(case):
    shuffled = TABLE.sample(frac=1, random_state=0).set_axis([f"id {i % 7}" for i in range(len(TABLE))])
    retyped = shuffled.astype({"age": "int8", "score": object, "region": "category", "smoker": "boolean", "z": str})
    assert ends(solve(case, retyped)) == same(reference(case))


# A learner sees the columns in the order given, and a forest breaks ties by their position.
@pytest.mark.parametrize("case", [case for case in CASES if case != "forest"])
def test_column_names_and_term_order(case):
    renamed = TABLE.rename(columns={"age": "âge (yrs)", "score": "C", "region": "I", "y": "re-78", "z": 0})
    covariates = ["smoker", "I", "C", "âge (yrs)"]
    bounds = solve(case, renamed.iloc[:, ::-1], outcome="re-78", treatment=0, covariates=covariates)
    assert ends(bounds) == same(reference(case))


@every_case
def test_units_of_covariates(case):
    # scikit-learn's own arithmetic loses a small column beside a huge one, so its learners get milder units.
    scale = 1e2 if case in ("forest", "augmented by a learner") else 1e8
    rescaled = TABLE.assign(age=TABLE["age"] * scale + 1e3 * scale, score=TABLE["score"] / scale)
    assert ends(solve(case, rescaled)) == same(reference(case))


@every_case
@pytest.mark.parametrize(("scale", "shift"), [(-1e-9, 0), (1, 1e9)])
def test_affine_change_of_the_outcome(case, scale, shift):
    moved = np.array(ends(solve(case, TABLE.assign(y=TABLE["y"] * scale + shift))))
    assert np.sort(moved / scale) == same(reference(case))


@every_case
def test_relabelling_the_arms_mirrors_the_bounds(case):
    estimand = {"ate": "ate", "att": "atc", "atc": "att"}[CASES[case][2].get("estimand", "ate")]
    mirrored = solve(case, TABLE.assign(z=1 - TABLE["z"]), estimand=estimand)
    assert (-mirrored.upper, -mirrored.lower) == same(reference(case))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("model", [BOX, EQUATIONS, cs.QuantileBalancing(1.7)], ids=repr)
def test_intervals_follow_random_changes_of_units(model, seed):
    rng, table = np.random.default_rng(seed), simulate(150, seed)
    scale, unit = rng.choice([-1, 1], 2) * 10 ** rng.uniform(-8, 8, 2)
    changed = table.assign(y=(table["y"] + 100) * scale, age=(table["age"] - 1900) * unit)
    before, after = (study_of(each).bounds(model, n_boot=20, seed=seed) for each in (table, changed))
    assert before.n_feasible == after.n_feasible == 20
    assert sorted([after.ci_lower / scale, after.ci_upper / scale]) == same([before.ci_lower, before.ci_upper])


@pytest.mark.parametrize("estimand", ["mean", "nonrespondent_mean"])
@pytest.mark.parametrize("model", [BOX, EQUATIONS, cs.QuantileBalancing(2)], ids=repr)
def test_a_mean_follows_the_shift_too(model, estimand):
    table = TABLE.assign(y=TABLE["y"].where(TABLE["z"] == 1))
    before, after = (
        study_of(each, treatment=None, estimand=estimand).bounds(model)
        for each in (table, table.assign(y=32 - 1.8 * table["y"]).iloc[::-1])
    )
    assert ends(after) == same((32 - 1.8 * before.upper, 32 - 1.8 * before.lower))


def test_renaming_several_levels_changes_no_contrast():
    names = {"north": 30, "south": 10, "west": 20}
    settings = {"treatment": "region", "covariates": "age + score"}
    before = ends(study_of(TABLE, estimand=cs.Contrast({"north": 1, "west": -1}), **settings).bounds(BOX))
    renamed = TABLE.assign(region=TABLE["region"].map(names))
    after = study_of(renamed, estimand=cs.Contrast({20: 1, 30: -1}), **settings).bounds(BOX)
    assert (-after.upper, -after.lower) == same(before)


def test_the_sensitivity_value_and_calibration_have_no_units():
    changed = TABLE.assign(y=1e4 - 1e-3 * TABLE["y"], score=TABLE["score"] * 1e7).iloc[::-1]
    before, after = study_of(TABLE), study_of(changed)
    value = before.sensitivity_value(cs.OddsRatio).value
    assert value > 1
    assert after.sensitivity_value(cs.OddsRatio).value == pytest.approx(value, rel=1e-5)
    pd.testing.assert_frame_equal(before.calibrate().to_frame(), after.calibrate().to_frame(), rtol=1e-6)
