"""Nominal weights and fitted quantiles against plain fits."""

import numpy as np
import plain
import pytest
from pairs import CONTRAST, ends, study_of
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression, QuantileRegressor
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.tree import DecisionTreeClassifier

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")
TABLE = plain.simulate(2, 150)


def nominal_of(study):
    return study.bounds(cs.OddsRatio(1)).weights["nominal"].to_numpy()


@pytest.mark.filterwarnings("ignore:.*negative odds", "ignore:.*which this estimand does not weight")
@pytest.mark.parametrize("sample_weights", [None, "survey"])
@pytest.mark.parametrize(
    ("estimand", "weights"),
    [
        *((estimand, weights) for estimand in ("ate", "att", "atc") for weights in ("stable", "entropy")),
        *((estimand, weights) for estimand in ("ate", "att", "nonrespondent_mean") for weights in ("score", "given")),
        *((CONTRAST, weights) for weights in ("logistic", "continuation", "stable")),
        ("mean", "entropy"),
    ],
    ids=str,
)
def test_nominal_weights(estimand, weights, sample_weights):
    nominal = nominal_of(study_of(TABLE, estimand, weights, sample_weights=sample_weights))
    for arm in plain.arms(TABLE, estimand, weights, sample_weights=sample_weights):
        assert nominal[arm.inside] == pytest.approx(arm.nominal, abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*negative odds")
@pytest.mark.parametrize("name", ["odds_ratio", "risk_ratio"])
def test_limits_where_balancing_weights_are_below_the_offset(name):
    arms = plain.arms(TABLE, weights="stable")
    assert min(arm.nominal.min() for arm in arms) < 1
    model = {"odds_ratio": cs.OddsRatio, "risk_ratio": cs.RiskRatio}[name](2)
    expected = plain.bounds(arms, getattr(plain, name)(2))
    assert ends(study_of(TABLE, weights="stable").bounds(model)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("weights", ["stable", "entropy"])
def test_a_target_out_of_reach_names_the_term(weights):
    table = TABLE.assign(x2=TABLE["x2"] + 8 * TABLE["a"])
    with pytest.raises(cs.CvxsensError, match="x2"):
        study_of(table, "att", weights).bounds(cs.OddsRatio(1))


@pytest.mark.parametrize(("estimand", "weights"), [("ate", "logistic"), ("att", "stable"), ("atc", "entropy")])
def test_balance_table(estimand, weights):
    balance = study_of(TABLE, estimand, weights, sample_weights="copies").balance().set_index(["level", "term"])
    for arm in (arm for arm in plain.arms(TABLE, estimand, weights, sample_weights="copies") if arm.weighted):
        target = arm.target[1:] / arm.size
        means = [np.average(arm.design[:, 1:], 0, arm.sample_weights * each) for each in (1, arm.nominal)]
        expected = np.array([target, *means, *((mean - target) / arm.sd[1:] for mean in means)]).T
        found = balance.loc[arm.level].loc[plain.COVARIATES, ["target", "mean_before", "mean_after", "before", "after"]]
        assert found.to_numpy() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("estimand", ["ate", "att", "mean", CONTRAST], ids=str)
def test_an_unpenalised_classifier_without_folds_is_the_default(estimand):
    weights = cs.Propensity(LogisticRegression(C=1e12, tol=1e-12, solver="newton-cg"), folds=1)
    learnt, default = (study_of(TABLE, estimand, each, sample_weights="survey") for each in (weights, None))
    assert nominal_of(learnt) == pytest.approx(nominal_of(default), rel=1e-5)


def test_no_row_is_scored_by_a_fit_to_itself_or_to_its_copy():
    # One nearest neighbour is always right about a row that it has seen, so a leak gives every row the least weight.
    table = plain.simulate(2, 150, selection=0)
    study = study_of(table, weights=cs.Propensity(KNeighborsClassifier(1), clip=0.1))
    assert set(nominal_of(study).round(6)) == {10, round(1 / 0.9, 6)}
    assert 0.3 < np.mean(nominal_of(study) > 5) < 0.7
    seen = []

    @cs.constraint
    def recorded(w, arm):
        seen.append(np.mean(arm.nominal > 5))
        return [w == arm.nominal]

    study.bounds(recorded, n_boot=5, seed=0)
    assert np.mean(seen) > 0.4


def test_a_score_of_zero_is_an_error_that_offers_clip():
    with pytest.raises(cs.DataError, match="clip"):
        nominal_of(study_of(TABLE, weights=cs.Propensity(DecisionTreeClassifier())))


def test_an_interval_from_given_weights_says_that_they_were_not_refitted():
    assert "refit" in " ".join(study_of(TABLE, weights="score").bounds(cs.OddsRatio(2), n_boot=20, seed=0).notes)


def test_nothing_is_fitted_for_sets_that_need_no_nominal_weights():
    unfit = study_of(TABLE, weights=cs.Propensity(DecisionTreeClassifier()))
    model = cs.Positivity(0.02) & cs.EstimatingEquations()
    assert ends(unfit.bounds(model)) == pytest.approx(ends(study_of(TABLE).bounds(model)))


def linear_learner(level):
    return QuantileRegressor(quantile=level, alpha=0)


@pytest.mark.parametrize("folds", [1, 3])
def test_a_linear_quantile_learner_is_the_default(folds):
    learnt, default = (cs.QuantileBalancing(1.83, quantiles=each, folds=folds) for each in (linear_learner, None))
    assert ends(study_of(TABLE).bounds(learnt)) == pytest.approx(ends(study_of(TABLE).bounds(default)), abs=1e-6)


def test_a_fold_for_each_row_is_leave_one_out():
    table = plain.simulate(6, 50)

    def left_out(arm, level):
        x1 = arm.data["x1"].to_numpy()
        return arm.values[(np.abs(x1[:, None] - x1) + 1e9 * np.eye(len(x1))).argmin(axis=1)]

    model = cs.QuantileBalancing(2, "x1", quantiles=lambda level: KNeighborsRegressor(1), folds=int(table["a"].sum()))
    expected = plain.bounds(plain.arms(table, "atc"), plain.balancing_of(left_out, 2))
    assert ends(study_of(table, "atc").bounds(model)) == pytest.approx(expected, abs=1e-6)


def test_a_constant_quantile_is_left_out():
    expected = ends(study_of(TABLE).bounds(cs.OddsRatio(2) & cs.EstimatingEquations([], target="nominal")))
    model = cs.QuantileBalancing(2, quantiles=lambda level: DummyRegressor(strategy="quantile", quantile=level))
    assert ends(study_of(TABLE).bounds(model)) == pytest.approx(expected)


def test_the_rounding_noise_of_a_tied_quantile_is_no_constraint():
    study = study_of(TABLE.assign(y=np.where(np.arange(len(TABLE)) % 12, 0.1, TABLE["y"])))
    expected = ends(study.bounds(cs.OddsRatio(1.5) & cs.EstimatingEquations([], target="nominal")))
    assert ends(study.bounds(cs.QuantileBalancing(1.5))) == pytest.approx(expected)
