"""The simulators with several stages, against brute force and against their own hidden columns."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import cvxsens as cs
from cvxsens import datasets

HISTORY = "age + unwell + lag(treated)"


def under_strategy(treated, n_periods, n=200_000):
    """The mean score and the risk if everyone has one treatment throughout, person by person."""
    rng = np.random.default_rng(treated)
    age = rng.normal(0, 10, n)
    unwell = np.zeros(n)
    score = np.zeros(n)
    has_event = np.zeros(n, bool)
    for period in range(n_periods):
        was_treated = treated if period else 0
        unwell = rng.random(n) < expit(-0.8 + 0.03 * age + 1.5 * unwell - was_treated)
        frailty = rng.normal(size=n)
        score += 0.5 * treated - 2 * unwell - frailty
        hazard = 0.05 * np.exp(0.02 * age + 0.9 * unwell - 0.5 * treated + 0.7 * frailty)
        has_event |= rng.exponential(1 / hazard) < 1
    return np.array([score.mean(), has_event.mean()])


@pytest.mark.parametrize("n_periods", [1, 5])
def test_a_panels_truth_is_that_of_brute_force(n_periods):
    on_score, on_risk = under_strategy(1, n_periods) - under_strategy(0, n_periods)
    assert datasets.simulate_panel(1, n_periods).truth == pytest.approx(on_score, abs=0.03)
    assert datasets.simulate_panel(1, n_periods, outcome="event").truth == pytest.approx(on_risk, abs=0.004)


def with_true_weights(sample, treated):
    """The rows of those who have had one treatment so far, weighted for that and for having stayed until then."""
    rows = sample.data.join(sample.hidden)
    chance = rows["propensity"] if treated else 1 - rows["propensity"]
    factors = (rows["treated"] == treated) / chance / rows["staying"]
    return rows.assign(weight=factors.groupby(rows["person"]).cumprod() * rows["staying"])


def test_a_panels_true_weights_recover_its_truth():
    n = 100_000
    scores = datasets.simulate_panel(n, 3, gamma=2, seed=0)
    times = datasets.simulate_panel(n, 3, gamma=2, outcome="event", seed=0)
    means = []
    risks = []
    for treated in (0, 1):
        seen = with_true_weights(scores, treated).dropna()
        means.append(np.average(seen["score"], weights=seen["weight"] / seen["staying"]))
        rows = with_true_weights(times, treated)
        risks.append(rows["weight"] @ rows["event"] / n)
    assert means[1] - means[0] == pytest.approx(scores.truth, abs=0.08)
    assert risks[1] - risks[0] == pytest.approx(times.truth, abs=0.01)


@pytest.mark.parametrize(
    ("outcome", "roles"),
    [("score", {"outcome": "score"}), ("event", {"outcome": "stop", "event": "event", "statistic": cs.Risk(3)})],
)
def test_a_panel_is_confounded_by_exactly_gamma(outcome, roles):
    sample = datasets.simulate_panel(20_000, 3, gamma=2, outcome=outcome, seed=0)
    study = cs.Study(
        sample.data, **roles, treatment="treated", covariates=HISTORY, censoring="unwell", panel=("person", "period")
    )
    odds_ratios = np.exp(np.abs(logit(sample.hidden["propensity"]) - logit(study.propensity)))
    assert odds_ratios.quantile([0.01, 0.99]).tolist() == pytest.approx([2, 2], rel=0.06)
    assert study.estimate / sample.truth < 0.7, "treating the frail hides much of the benefit"
    bounds = study.bounds(cs.OddsRatio(2))
    assert bounds.lower < sample.truth < bounds.upper


def test_a_trials_truth_is_the_mean_of_its_hidden_effects():
    sample = datasets.simulate_trial(300_000, selection_gamma=3, seed=0)
    effects = (sample.hidden["score1"] - sample.hidden["score0"]).groupby(sample.data["in_trial"]).mean()
    assert effects.tolist() == pytest.approx([sample.truth["target"], sample.truth["trial"]], abs=0.02)
    seen = sample.data.join(sample.hidden).dropna()
    assert (seen["score"] == seen["score1"].where(seen["treated"] == 1, seen["score0"])).all()


def test_a_trial_needs_both_gammas_to_reach_its_target():
    sample = datasets.simulate_trial(30_000, seed=0)
    trial = sample.data.query("in_trial == 1")
    target = cs.Target(sample.data.query("in_trial == 0"), "age + severe")
    study = cs.Study(trial, outcome="score", treatment="treated", censoring="age + severe", among=target)
    assert study.estimate > sample.truth["target"] + 0.5
    bounds = study.bounds(cs.OddsRatio(2).at("follow-up") & cs.OddsRatio(1.5).at("selection"))
    assert bounds.lower < sample.truth["target"] < bounds.upper

    hidden = sample.hidden.loc[trial.index]
    weights = (1 / hidden["joining"] - 1) / hidden["staying"]
    seen = pd.DataFrame({"total": weights * trial["score"], "weight": weights}).dropna()
    sums = seen.groupby(trial["treated"]).sum()
    means = sums["total"] / sums["weight"]
    assert means[1] - means[0] == pytest.approx(sample.truth["target"], abs=0.35)
