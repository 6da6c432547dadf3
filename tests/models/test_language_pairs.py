"""Each form of the language with each kind of study and analysis, against the same set written without it."""

import cvxpy as cp
import numpy as np
import pandas as pd
import plain
import pytest
from pairs import CONTRAST, ends, study_of
from small_study import SOLVERS

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")
_BASE = plain.simulate(8, 150, selection=0.3)
TABLE = _BASE.assign(
    ill=(_BASE["y"] > 1).astype(int),
    time=np.exp(_BASE["y"] / 3),
    died=(np.arange(150) % 5 > 0).astype(int),
    region=np.arange(150) % 3,
)
STUDY = study_of(TABLE)
FIXED = cs.EstimatingEquations("1", target="nominal")


def keeps_x1(w, arm, rows=1.0):
    return [
        (arm.sample_weights * rows * column) @ (w - arm.nominal) == 0 for column in (1.0, arm.data["x1"].to_numpy())
    ]


@cs.constraint
def milder_by_hand(w, arm, gamma):
    gamma, r = np.where(arm.data["x1"] > 0, gamma**0.5, gamma), arm.odds_ratio(w)
    return [r <= gamma, r >= 1 / gamma]


@cs.constraint
def cells_by_hand(w, arm):
    return [each for flag in (0, 1) for each in keeps_x1(w, arm, arm.data["flag"].to_numpy() == flag)]


@cs.joint_constraint
def arm_by_arm(w, arms):
    """It ties nothing, so each arm alone gives the answer."""
    return [each for level, arm in arms.items() for each in keeps_x1(w[level], arm)]


FORMS = {
    "where": (lambda g: cs.OddsRatio(g) & cs.OddsRatio(g**0.5).where("x1 > 0"), milder_by_hand),
    "within": (
        lambda g: cs.OddsRatio(g) & cs.EstimatingEquations("x1", target="nominal").within("flag"),
        lambda g: cs.OddsRatio(g) & cells_by_hand,
    ),
    "joint": (lambda g: cs.OddsRatio(g) & arm_by_arm, lambda g: cs.OddsRatio(g) & cs.constraint(keeps_x1)),
}
TIMES = {"outcome": "time", "event": "died"}
STUDIES = {
    "att": {"estimand": "att"},
    "nonrespondents": {"estimand": "nonrespondent_mean"},
    "three arms": {"estimand": CONTRAST},
    "ratio": {"outcome": "ill", "effect": "ratio"},
    "odds ratio in the treated": {"outcome": "ill", "effect": "odds_ratio", "estimand": "att"},
    "augmented": {"outcome_model": "linear"},
    "unstabilised": {"stabilized": False},
    "survey": {"sample_weights": "survey", "cluster": "village"},
    "strata": {"strata": "region"},
    "among": {"among": "x2 > 1.2"},
    "overlap": {"among": cs.Overlap()},
    "trimmed": {"among": cs.Trimmed(0.35)},
    "quantile": {"statistic": cs.Quantile(0.4)},
    "restricted mean": {"statistic": cs.RestrictedMean(2), **TIMES},
    "risk": {"statistic": cs.Risk(1.5), "effect": "ratio", **TIMES},
}
every_form = pytest.mark.parametrize("form", FORMS)


@every_form
@pytest.mark.parametrize("kind", STUDIES)
def test_bounds_resamples_membership_and_problems(form, kind):
    study, (model, by_hand) = study_of(TABLE, **STUDIES[kind]), (family(2) for family in FORMS[form])
    bounds, expected = (
        study.bounds(model, n_boot=3, seed=0),
        study.bounds(by_hand, n_boot=3, seed=0, interval="percentile"),
    )
    assert ends(bounds) == pytest.approx(ends(expected), abs=1e-6)
    pd.testing.assert_frame_equal(bounds.arms.loc[:, :"weighted"], expected.arms.loc[:, :"weighted"], atol=1e-6)
    pd.testing.assert_frame_equal(bounds.replicates, expected.replicates, atol=1e-6)
    assert bounds.n_feasible == 3
    assert -np.inf < bounds.ci_lower <= expected.ci_lower + 1e-6 < expected.ci_upper - 1e-6 <= bounds.ci_upper < np.inf
    assert by_hand.contains(study, bounds.weights["lower"]) and model.contains(study, expected.weights["upper"])
    assert not FORMS[form][0](1.9).contains(study, bounds.weights["lower"])
    if kind != "quantile":
        level = bounds.arms.query("weighted").index[0]
        assert study.problem(model, level, "upper").solve("HIGHS") == pytest.approx(bounds.arms.loc[level, "upper"])


@every_form
def test_named_solvers(form):
    model = FORMS[form][0](2)
    table = cs.compare_solvers(STUDY, model, SOLVERS)
    expected = np.tile(ends(STUDY.bounds(model)), (len(SOLVERS), 1))
    assert table[["lower", "upper"]].to_numpy() == pytest.approx(expected, abs=1e-5)
    assert model.contains(STUDY, STUDY.bounds(model, solver="SCS").weights["lower"])


@every_form
def test_sweeps_searches_and_tables(form):
    model, by_hand = FORMS[form]
    three = study_of(TABLE, CONTRAST)
    for analyse in (
        lambda family: STUDY.sweep(family, [1, 2], n_boot=2, seed=0, interval="percentile"),
        lambda family: three.pairwise(family(2)),
        lambda family: STUDY.subgroups(family(2), by="region"),
    ):
        found, expected = (analyse(family).to_frame().select_dtypes("number") for family in (model, by_hand))
        pd.testing.assert_frame_equal(found, expected, atol=1e-6)
    gamma = STUDY.sensitivity_value(model).point_value
    assert STUDY.bounds(by_hand(gamma)).lower == pytest.approx(0, abs=1e-4)
    assert STUDY.amplify(model(2)).bias == pytest.approx(STUDY.amplify(by_hand(2)).bias)


def test_curves():
    study = study_of(TABLE, **STUDIES["restricted mean"])
    for families in FORMS.values():
        found, expected = (study.curves(family(2), [1, 2]).to_frame().select_dtypes("number") for family in families)
        pd.testing.assert_frame_equal(found, expected, atol=1e-6)


def test_the_effect_itself_can_be_exported_under_a_joint_set():
    model = FORMS["joint"][0](2) & cs.joint_constraint(lambda w, arms: [cp.max(w[0]) + cp.max(w[1]) <= 8])
    found = [STUDY.problem(model, None, side).solve("CLARABEL") for side in ("lower", "upper")]
    assert found == pytest.approx(ends(STUDY.bounds(model)), abs=1e-6)


def test_workers_give_the_same_digits():
    models = {form: family(2) for form, (family, _) in FORMS.items()} | {"family": milder_by_hand(2)}
    alone, shared = (STUDY.compare(models, n_boot=4, seed=0, n_jobs=n_jobs) for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(alone.to_frame(), shared.to_frame(), check_exact=True)
