"""A panel's weights with no hidden confounding, against statsmodels and the Kaplan-Meier estimate."""

import numpy as np
import pandas as pd
import plain_panel
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from panel_pairs import COHORT, DESIGNS, FINAL, LOSSY, RISK, TIMED, Design, ends, text_of
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression

import cvxsens as cs

NO_CONFOUNDING = cs.OddsRatio(1)


def test_the_propensity_is_a_pooled_logistic_regression():
    shuffled = LOSSY.sample(frac=1, random_state=0)
    expected = smf.logit("a ~ C(t) * x + x_before + a_before", COHORT.rows()).fit(disp=False).predict()
    propensity = COHORT.study(table=shuffled, covariates="C(t) * x + lag(x) + lag(a)").propensity
    assert propensity.sort_index().to_numpy() == pytest.approx(expected)


def test_the_estimate_is_that_of_a_saturated_marginal_structural_model():
    rows = COHORT.rows()
    products = (rows["of_treatment"] * rows["of_staying"]).groupby(rows["id"]).prod()
    people = rows.groupby("id").agg(y=("y", "last"), dose=("a", "sum")).assign(weight=1 / products).dropna()
    fit = smf.wls("y ~ C(dose)", people, weights=people["weight"]).fit()
    assert COHORT.study().estimate == pytest.approx(fit.params["C(dose)[T.3]"])


def risks_of(curves, level):
    return 1 - curves.to_frame().query("level == @level")["estimate"].to_numpy()


def test_with_saturated_weights_the_risk_is_the_weighted_kaplan_meier_estimate():
    table = plain_panel.simulate(7, n=600, periods=2, hazard=0.2)
    design = Design(table, statistic=cs.Risk(2))
    rows = design.rows()
    rows["of_treatment"] = rows.groupby(["t", "high", "high_before", "a_before", "a"])["id"].transform("size")
    rows["of_treatment"] /= rows.groupby(["t", "high", "high_before", "a_before"])["id"].transform("size")
    times = [0.5, 1, 1.5, 2]
    curves = design.study(covariates="C(t) * high * lag(high) * lag(a)").curves(NO_CONFOUNDING, times)
    for level in (0, 1):
        assert risks_of(curves, level) == pytest.approx(plain_panel.weighted_kaplan_meier(rows, level, times), abs=1e-6)


def test_with_loss_the_risk_is_near_the_weighted_kaplan_meier_estimate():
    design = RISK.but(table=plain_panel.simulate(8, n=4000, loss=0.1, hazard=0.15))
    curves = design.study().curves(NO_CONFOUNDING, [1, 2, 3])
    for level in (0, 1):
        expected = plain_panel.weighted_kaplan_meier(design.rows(), level, [1, 2, 3])
        assert risks_of(curves, level) == pytest.approx(expected, abs=0.01)


def cut_into_years(time, is_event, a):
    """A table of start and stop times, for a treatment that is given once."""
    people = pd.DataFrame({"id": np.arange(len(time)), "time": time, "a": a})
    rows = people.merge(pd.DataFrame({"t": range(3)}), how="cross").query("t < time")
    is_last = rows["time"] <= rows["t"] + 1
    return rows.assign(stop=np.minimum(rows["time"], rows["t"] + 1), event=1 * (is_last & is_event[rows["id"]]))


class TestLossesWithinAPeriod:
    def risks(self, censored, horizon):
        """Among the treated: the panel's, that of Kaplan and Meier, and the panel's summary."""
        rng = np.random.default_rng(0)
        a = rng.integers(0, 2, len(censored))
        event_time = rng.exponential(3, len(censored))
        time = np.minimum(event_time, censored)
        is_event = event_time < censored
        design = Design(cut_into_years(time, is_event, a), {1: 1.0}, cs.Risk(horizon))
        study = design.study(covariates="I(t > 0) + lag(a)", censoring="C(t) * a")
        curve = sm.SurvfuncRight(time[a == 1], is_event[a == 1])
        return study.estimate, 1 - curve.surv_prob[curve.surv_times <= horizon][-1], text_of(study)

    def test_at_one_time_in_each_they_give_the_kaplan_meier_estimate(self):
        censored = np.random.default_rng(1).choice([0.5, 1.25, 2.5, 3], 1000)
        estimate, expected, summary = self.risks(censored, 3)
        assert estimate == pytest.approx(expected, abs=1e-6)
        assert "Losses within a period all count at their median time" in summary

    @pytest.mark.parametrize("horizon", [3, 2.4])
    def test_at_any_time_they_come_close_to_it(self, horizon):
        """A tenth are lost in each period. The approximation then adds about 0.0015 to the risk."""
        estimate, expected, _ = self.risks(np.random.default_rng(1).exponential(10, 4000), horizon)
        assert estimate == pytest.approx(expected, abs=0.005)

    def test_losses_at_the_ends_of_periods_get_no_note(self):
        assert "median time" not in text_of(RISK.study())


def test_a_period_that_the_horizon_cuts_off_has_its_own_rate_of_loss():
    rng = np.random.default_rng(2)
    event_time = rng.exponential(3, 4000)
    censored = rng.exponential(3, 4000)
    table = cut_into_years(np.minimum(event_time, censored), event_time < censored, rng.integers(0, 2, 4000))
    estimates = [
        Design(table, {1: 1.0}, cs.Risk(1.1)).study(covariates="I(t > 0) + lag(a)", censoring=terms).estimate
        for terms in (None, "C(t) * a")
    ]
    assert estimates[0] == pytest.approx(estimates[1])


@pytest.mark.parametrize("only_risk", ["leaving early", "missing the outcome"])
def test_follow_up_is_fitted_only_where_someone_could_be_lost(only_risk):
    is_unlucky = FINAL["id"] % 5 == 0
    if only_risk == "leaving early":
        table = FINAL[~is_unlucky | (FINAL["t"] <= FINAL["id"] % 2)]
    else:
        table = FINAL.assign(y=FINAL["y"].mask(is_unlucky))
    rows = plain_panel.with_history(table).assign(mass=1.0)
    rows["at_risk"] = (rows["t"] < 2) == (only_risk == "leaving early")
    arm = plain_panel.arm(plain_panel.with_chances(rows), 1, lambda last: last["y"])
    assert Design(table, {1: 1.0}).study().estimate == pytest.approx(arm.mean(arm.fitted_from(0)))


def test_rows_after_the_horizon_play_no_part():
    spoiled = TIMED.assign(x=TIMED["x"].mask(TIMED["t"] == 2), a=TIMED["a"].mask(TIMED["t"] == 2, 5))
    design = RISK.but(statistic=cs.Risk(2))
    assert design.study(table=spoiled).estimate == pytest.approx(design.estimate())


@pytest.mark.parametrize("name", ["risk", "competing causes", "one rule", "survey weights"])
def test_a_curve_is_the_study_at_each_horizon(name):
    design = DESIGNS[name]
    cause = design.statistic.cause
    options = {"n_boot": 3, "seed": 0, "interval": "percentile"}
    curves = design.study().curves(cs.OddsRatio(1.5), [0.5, 1.5], **options).to_frame()
    for _, point in curves.iterrows():
        rule = point["level"] if isinstance(point["level"], str) else int(point["level"])
        at_horizon = design.but(rules={rule: 1.0}, statistic=cs.Risk(point["time"], cause=cause))
        bounds = at_horizon.study().bounds(cs.OddsRatio(1.5), **options)
        expected = np.array([bounds.ci_lower, *ends(bounds), bounds.ci_upper])
        shown = point[["ci_lower", "lower", "upper", "ci_upper"]].tolist()
        assert shown == pytest.approx(expected if cause else 1 - expected[::-1])


class TestLearners:
    def test_a_logistic_learner_gives_the_default_weights(self):
        learner = cs.Propensity(LogisticRegression(C=1e12, tol=1e-10, max_iter=1000), folds=1)
        assert COHORT.study(weights=learner).estimate == pytest.approx(COHORT.estimate(), abs=1e-4)

    @pytest.mark.parametrize(("cluster", "column"), [(None, "id"), ("site", "site")])
    def test_no_one_is_scored_by_a_fit_to_their_own_rows(self, cluster, column):
        overlaps = []

        class Spy(ClassifierMixin, BaseEstimator):
            def fit(self, X, y, sample_weight=None):
                self.classes_ = np.unique(y)
                self.seen_ = set(X[:, 0])
                return self

            def predict_proba(self, X):
                overlaps.append(len(self.seen_ & set(X[:, 0])))
                return np.full((len(X), 2), 0.5)

        study = COHORT.study(covariates=f"I({column} + 0.5)", weights=cs.Propensity(Spy(), folds=3), cluster=cluster)
        with pytest.warns(cs.CvxsensWarning, match="earlier treatment"):
            study.bounds(NO_CONFOUNDING, n_boot=2, seed=0)
        assert len(overlaps) >= 9
        assert not any(overlaps)


def test_whole_survey_weights_count_as_repeated_people():
    table = LOSSY.assign(copies=1 + LOSSY["id"] % 2)
    repeated = pd.concat([table, table.query("copies == 2").assign(id=lambda rows: -rows["id"])])
    bounds = COHORT.study(table=table, sample_weights="copies").bounds(cs.OddsRatio(1.5))
    assert ends(bounds) == pytest.approx(ends(COHORT.study(table=repeated).bounds(cs.OddsRatio(1.5))))
