"""Which corrections a set gets, and that each does what the manual says."""

import cvxpy as cp
import numpy as np
import pandas as pd
import plain
import pytest
from pairs import study_of
from small_study import assert_identical

import cvxsens as cs
from benchmarks.recipes import BOOK, LazyBalance, limited_spread
from cvxsens.intervals.corrections.unseen import AddedObservation

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning", "ignore::cvxsens.BootstrapWarning")
TABLE = plain.simulate(1, 400, selection=0.2).assign(site=np.arange(400) % 6)
STUDY, BOX = study_of(TABLE, "att"), cs.OddsRatio(3)
HELD_OUT, DRIFT, CROSS_FITTED = "held-out multipliers", "the drift correction", "cross-fitted quantiles"


def interval(result, kind="ci"):
    return np.array([getattr(result, f"{kind}_lower"), getattr(result, f"{kind}_upper")])


def on_gaps(stated):
    def balance(w, arm):
        return stated(((arm.design().T * arm.sample_weights) @ w - arm.target()) / arm.size)

    return cs.constraint(balance)


def through_slack(gaps):
    slack = cp.Variable(gaps.shape)
    return [gaps <= slack, -gaps <= slack, slack <= 0.05]


def residuals(terms):
    def keep_their_total(w, arm):
        x = arm.design(terms)
        return [(arm.outcome - x @ np.linalg.lstsq(x, arm.outcome, rcond=None)[0]) @ (w - arm.nominal) == 0]

    return cs.constraint(keep_their_total)


def recentred(w, arm):
    total, x1 = arm.target("x1")
    return [(arm.data["x1"].to_numpy() - x1 / total) @ w == 0]


BALL = on_gaps(lambda gaps: [cp.norm(gaps) <= 0.05])
BUDGET = cs.constraint(lambda w, arm: [cp.norm1(w - arm.nominal) <= 0.2 * arm.size])
MODELS = {
    "a box": (BOX, set()),
    "a box in a cone": (cs.constraint(lambda w, arm: [cp.square(arm.odds_ratio(w) - 1.25) <= 0.75**2]), set()),
    "a built-in ball": (BOX & cs.Divergence("kl", 0.1), set()),
    "one ellipsoid": (BOX & limited_spread, set()),
    "Lipschitz": (BOX & cs.Lipschitz(0.5, on="y"), set()),
    "totals in a ball": (BOX & BALL, {HELD_OUT}),
    "totals in a compiled norm": (BOX & on_gaps(lambda gaps: [cp.norm1(gaps) <= 0.1]), {HELD_OUT}),
    "totals in exponential cones": (BOX & on_gaps(lambda gaps: [cp.log_sum_exp(9 * gaps) <= 1.5]), {HELD_OUT}),
    "totals through slack": (BOX & on_gaps(through_slack), {HELD_OUT}),
    "a recentred term": (BOX & cs.constraint(recentred), {HELD_OUT}),
    "totals beside a budget": (BOX & BUDGET & on_gaps(lambda gaps: [cp.norm1(gaps) <= 0.1]), {HELD_OUT, DRIFT}),
    "a budget": (BOX & BUDGET, {DRIFT}),
    "lazy constraints": (BOX & LazyBalance(0.05), {DRIFT}),
    "a ball in strata": (cs.Divergence("chi2", 0.3).within("site"), {DRIFT}),
    "Rosenbaum's model": (BOOK["rosenbaum"](2).within("site"), {DRIFT}),
    "totals in a basis of the resample's own": (BOX & BOOK["second_moments"](1.1, "x1"), {DRIFT}),
    "a refitted term": (BOX & residuals("x1"), {HELD_OUT, DRIFT}),
    "refitted terms that fix the mean": (BOX & cs.EstimatingEquations("x1", target="nominal") & residuals("x1"), set()),
    "quantile balancing": (cs.QuantileBalancing(2), {CROSS_FITTED}),
    "the same in strata": (cs.QuantileBalancing(2).within("flag").on(0), {CROSS_FITTED, HELD_OUT}),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_corrections_follow_from_what_the_set_is(name):
    model, expected = MODELS[name]
    auto, plain_one = (STUDY.bounds(model, n_boot=4, seed=0, interval=each) for each in ("auto", "percentile"))
    assert set(auto.corrections) - {"one added observation"} == expected
    assert plain_one.corrections == () and auto.replicates.equals(plain_one.replicates)
    assert -np.inf < auto.ci_lower <= plain_one.ci_lower and plain_one.ci_upper <= auto.ci_upper < np.inf


@pytest.mark.parametrize(
    "spelling", [through_slack, lambda gaps: [cp.maximum(cp.max(gaps), 0) + 0 * cp.norm(gaps) <= 0.05, gaps >= -0.05]]
)
def test_one_balance_in_two_spellings_has_one_interval(spelling):
    linear, hidden = (
        STUDY.bounds(BOX & on_gaps(each), n_boot=30, seed=0) for each in (lambda g: [cp.abs(g) <= 0.05], spelling)
    )
    assert interval(hidden) == pytest.approx(interval(linear), abs=1e-3)


def test_the_drift_correction_is_the_manuals_formula():
    model = MODELS["a ball in strata"][0]
    mean = study_of(TABLE, "nonrespondent_mean").bounds(model, n_boot=41, level=0.8, seed=0)
    inwards = np.maximum(
        [mean.replicates["lower"].mean() - mean.lower, mean.upper - mean.replicates["upper"].mean()], 0
    )
    tail = (1 - 0.8 * 42 / 40) / 2
    quantiles = np.array([mean.replicates["lower"].quantile(tail), mean.replicates["upper"].quantile(1 - tail)])
    assert inwards.any() and mean.corrections == (DRIFT,)
    assert interval(mean) == pytest.approx(quantiles + (2 + np.sqrt(2)) * inwards * [-1, 1])


def test_a_large_drift_warns():
    many = study_of(TABLE.assign(site=np.arange(400) % 25), "nonrespondent_mean")
    with pytest.warns(cs.BootstrapWarning, match="moved inwards"):
        many.bounds(cs.OddsRatio(9) & cs.Divergence("chi2", 4).within("site"), n_boot=40, seed=0)


def test_balance_in_a_ball_is_covered_where_the_percentile_interval_is_not():
    """As for equations: the outcome is uniform and unrelated to all else, so balance cannot narrow the bounds."""
    heavy = (2 - 1 / 0.9) / (10 - 1 / 0.9)
    upper, covered = (10 * heavy * (1 - heavy / 2) + (1 - heavy) ** 2 / 2 / 0.9) / 2, []
    model = cs.Positivity(0.1) & cs.EstimatingEquations("1") & on_gaps(lambda gaps: [cp.norm(gaps) <= 0.02])
    for seed in range(6):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame(rng.normal(size=(400, 12))).add_prefix("x")
        columns, table["y"] = list(table), np.where(rng.random(400) < 0.5, rng.random(400), np.nan)
        study = cs.Study(table, outcome="y", covariates=columns, estimand="mean")
        found = study.bounds(model, n_boot=30, level=0.9, seed=seed)
        covered.append(
            [np.all(interval(found, kind) * [1, -1] <= [1 - upper, -upper]) for kind in ("percentile", "ci")]
        )
    assert np.sum(covered, axis=0)[0] <= 2 and np.sum(covered, axis=0)[1] >= 5


OPTIONS = [
    {"estimand": "ate", "effect": "ratio", "outcome": "I(np.exp(y / 4))"},
    {"statistic": cs.Quantile(0.5)},
    {"stabilized": False, "outcome_model": "linear"},
    {"cluster": "village", "sample_weights": "survey"},
    {"among": "x2 > 1"},
]


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(options))
@pytest.mark.parametrize("name", ["totals in a ball", "a budget", "quantile balancing"])
def test_each_correction_with_each_option(name, options):
    found = study_of(TABLE[:160], **{"estimand": "att"} | options).bounds(MODELS[name][0], n_boot=3, seed=0)
    assert MODELS[name][1] <= set(found.corrections)
    assert -np.inf < found.ci_lower <= found.percentile_lower and found.percentile_upper <= found.ci_upper < np.inf


def test_corrections_do_not_depend_on_the_workers_or_the_other_rows_of_a_table():
    models = {name: MODELS[name][0] for name in ("totals beside a budget", "quantile balancing")}
    alone, shared = (STUDY.compare(models, n_boot=4, seed=0, n_jobs=jobs) for jobs in (1, 2))
    assert_identical(alone, shared)
    assert set(alone.corrections) >= {HELD_OUT, DRIFT, CROSS_FITTED}
    for (_, row), model in zip(alone.to_frame().iterrows(), models.values(), strict=True):
        assert interval(row) == pytest.approx(interval(STUDY.bounds(model, n_boot=4, seed=0)))


def test_the_risk_ratio_gets_the_drift_correction_only_where_the_scores_lie_at_its_kink():
    table = cs.datasets.simulate_basit(seed=0).data  # Every score is near 1/3.
    study = cs.Study(table, outcome="y", treatment="a", covariates="x1 + x2 + x3", estimand=cs.Contrast({1: 1, 2: -1}))
    found = [study.bounds(cs.RiskRatio(gamma), n_boot=2, seed=0).corrections for gamma in (1.5, 3, 7)]
    assert found == [(), (DRIFT,), ()]


@pytest.mark.parametrize("effect", ["difference", "ratio"])
def test_a_joint_constraint_that_never_binds_leaves_the_held_out_interval_nearly_as_it_is(effect):
    study, model = study_of(TABLE.assign(y=TABLE["y"] + 20), effect=effect), BOX & cs.EstimatingEquations()
    slack = cs.joint_constraint(lambda w, arms: [cp.sum(w[0]) <= 3 * cp.sum(w[1])])
    apart, tied = (study.bounds(each, n_boot=20, seed=0) for each in (model, model & slack))
    assert HELD_OUT in tied.corrections and np.all(np.abs(interval(tied) - interval(tied, "percentile")) > 0)
    assert interval(tied) == pytest.approx(interval(apart), abs=0.05 * np.ptp(interval(apart)))


def test_quantiles_are_not_cross_fitted_in_an_arm_that_is_one_cluster():
    study = study_of(TABLE.assign(site=TABLE["a"] * (1 + np.arange(400) % 30)), "att", cluster="site")
    found = study.bounds(cs.QuantileBalancing(2), n_boot=4, seed=0)
    assert CROSS_FITTED not in found.corrections and found.n_feasible


def test_an_added_observation_is_drawn_in_proportion_to_its_coefficient(monkeypatch):
    """Its sample weight is the size of its coefficient, whose mean under such draws is mean(c**2) / mean(|c|)."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=60), "z": np.arange(60) % 2, "y": rng.normal(size=60)})
    drawn = []
    mean_with = AddedObservation.mean_with

    def recording(added, *arguments):
        drawn.append(added.sample_weight)
        return mean_with(added, *arguments)

    monkeypatch.setattr(AddedObservation, "mean_with", recording)
    study = cs.Study(table, outcome="y", treatment="z", estimand=cs.Contrast({1: "x", 0: "-x"}))
    study.bounds(cs.OddsRatio(2), n_boot=2000, seed=0)
    sizes = table["x"].abs()
    assert np.mean(drawn) == pytest.approx((sizes**2).mean() / sizes.mean(), rel=0.05)
    assert np.mean(drawn) > 1.3 * sizes.mean()
