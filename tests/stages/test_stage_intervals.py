"""The bootstrap of a study with stages, and simulations in which each stage has a hidden cause."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pairs import ends
from scipy.special import expit
from stage_pairs import CARRIED, MATCHED, TABLE, TARGET, THREE_STAGES, Design, balanced, boxes, joined

import cvxsens as cs
from cvxsens.datasets._hidden_cause import HiddenCause

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.CvxsensWarning")

RESAMPLED = {
    "three stages": THREE_STAGES,
    "published means": replace(MATCHED, loss="logistic"),
    "two surveys": replace(THREE_STAGES, target_weights="mass").but(sample_weights="survey"),
    "clusters": replace(THREE_STAGES, extras={"cluster": "village"}),
    "query": replace(THREE_STAGES, query="x1 > -1"),
    "not stabilised": THREE_STAGES.but(stabilized=False),
    "volunteers": CARRIED.but(estimand="volunteers"),
    "att": Design(loss="logistic").but(estimand="att"),
    "quantile": replace(THREE_STAGES, quantile=0.41),
    "cox": Design(loss="cox", target=TARGET),
    "kaplan-meier": Design(loss="kaplan-meier", target=TARGET),
}


def replicates(study, model, n_boot=2, **options):
    found = study.bounds(model, n_boot=n_boot, seed=5, interval="percentile", **options)
    return found.replicates[["lower", "upper"]].to_numpy()


@pytest.mark.parametrize("name", RESAMPLED)
def test_a_replicate_is_the_bounds_of_a_study_of_both_tables_resampled(name):
    design = RESAMPLED[name]
    study = design.study()
    of_resample = design.resample(seed=5, b=1).study()
    for model, _ in [boxes(design.stages), balanced(design.stages[-1:], gamma=5)]:
        assert replicates(study, model)[1] == pytest.approx(ends(of_resample.bounds(model)), abs=1e-5)


@cs.constraint
def by_hand(w, arm):
    totals = (arm.design().T * arm.sample_weights) @ w
    return [arm.odds_ratio(w) >= 1 / 5, arm.odds_ratio(w) <= 5, totals == arm.target()]


def test_functions_and_named_solvers_give_the_plain_programs_replicates():
    model, plain_model = balanced(THREE_STAGES.stages, gamma=5)
    expected = THREE_STAGES.resample(seed=5, b=1).bounds(plain_model)
    study = THREE_STAGES.study()
    functions = joined(by_hand.at(stage) for stage in THREE_STAGES.stages)
    assert replicates(study, functions)[1] == pytest.approx(expected, abs=1e-5)
    assert replicates(study, model, solver="CLARABEL")[1] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("stage", ["follow-up", "overall"])
def test_a_ball_is_resampled_too(stage):
    model = cs.Divergence("chi2", 0.1).at(stage)
    expected = ends(THREE_STAGES.resample(seed=5, b=1).study().bounds(model))
    assert replicates(THREE_STAGES.study(), model)[1] == pytest.approx(expected, abs=1e-5)


def test_strata_are_drawn_by_rao_and_wus_rule_and_the_target_after_them():
    rng = np.random.default_rng([5, 0])
    strata = pd.factorize(TABLE["flag"])[0]
    sizes = np.bincount(strata)
    drawn = np.repeat([0, sizes[0]], sizes - 1) + rng.integers(0, np.repeat(sizes, sizes - 1))
    table = TABLE.assign(survey=TABLE["survey"] * (sizes / (sizes - 1))[strata])
    table = table.iloc[np.argsort(strata, kind="stable")[drawn]]
    target = TARGET.iloc[rng.integers(0, len(TARGET), len(TARGET))]

    design = THREE_STAGES.but(sample_weights="survey")
    model, plain_model = boxes(design.stages)
    expected = replace(design, table=table, target=target).bounds(plain_model)
    assert replicates(design.study(strata="flag"), model)[0] == pytest.approx(expected, abs=1e-5)


def test_a_small_target_adds_its_own_sampling_error():
    rng = np.random.default_rng(0)
    volunteers = pd.DataFrame({"x": rng.normal(size=3000)})
    target = pd.DataFrame({"x": rng.normal(size=40)})

    def standard_error(population):
        study = cs.Study(
            volunteers.assign(y=volunteers["x"]), outcome="y", estimand="mean", among=cs.Target(population, "x")
        )
        return replicates(study, cs.OddsRatio(1), n_boot=100)[:, 0].std()

    assert standard_error(target) == pytest.approx(target["x"].std() / np.sqrt(40), rel=0.2)
    assert standard_error({"x": 0.1}) < 1e-6


def test_totals_at_every_stage_get_held_out_multipliers():
    found = THREE_STAGES.study().bounds(balanced(THREE_STAGES.stages, gamma=5)[0], n_boot=4, seed=0)
    assert "held-out multipliers" in found.corrections
    assert found.ci_lower < found.percentile_lower < found.percentile_upper < found.ci_upper


@pytest.mark.parametrize("estimand", ["ate", cs.Policy("x > 0")], ids=repr)
def test_the_added_observation_may_be_one_of_the_target_whom_no_one_in_the_study_resembles(estimand):
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 1, 1200)
    a = np.arange(1200) % 2
    table = pd.DataFrame({"x": x, "a": a, "y": a * x + rng.normal(size=1200)})

    def bounds(x_in_target):
        target = cs.Target(pd.DataFrame({"x": x_in_target}), "x")
        study = cs.Study(table, outcome="y", treatment="a", covariates="1", estimand=estimand, among=target)
        return study.bounds(cs.OddsRatio(1.2).at("selection"), n_boot=40, seed=0)

    alike = rng.uniform(-0.5, 1, 300)
    assert not bounds(alike).corrections
    found = bounds(np.append(alike, np.full(20, 4.0)))
    assert found.weights["overall_nominal"].max() < 0.02 * 320
    assert "one added observation" in found.corrections
    assert found.ci_upper > found.percentile_upper


GAMMAS = {"selection": 1.5, "treatment": 1.6, "follow-up": 2.0}


def simulate_cohort(n=6000):
    """A population with a hidden cause of each stage. All three push the estimate upwards."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, n)
    fitness, wealth, recovery = rng.normal(size=(3, n))
    joining = HiddenCause(expit(-0.3 * x), GAMMAS["selection"]).true_chance(fitness)
    treating = HiddenCause(expit(0.4 * x), GAMMAS["treatment"]).true_chance(wealth)
    a = 1 * (rng.random(n) < treating)
    staying = HiddenCause(expit(1.5 - 0.7 * a + 0.3 * x), GAMMAS["follow-up"]).true_chance(recovery)
    effect = 1 + 0.5 * x + fitness + recovery
    y = np.where(rng.random(n) < staying, x + wealth + a * effect, np.nan)
    table = pd.DataFrame({"x": x, "a": a, "y": y, "effect": effect, "has_joined": rng.random(n) < joining})
    true_weights = {
        "selection": 1 / joining - 1,
        "treatment": 1 / np.where(a == 1, treating, 1 - treating),
        "follow-up": 1 / staying,
    }
    return table.assign(**true_weights)


@pytest.fixture(scope="module")
def cohort():
    table = simulate_cohort()
    members = table[table["has_joined"]]
    others = table[~table["has_joined"]]
    study = cs.Study(members, outcome="y", treatment="a", covariates="x", censoring="x", among=cs.Target(others[["x"]]))
    return study, {stage: members[stage] for stage in GAMMAS}, others["effect"].mean()


def at_each_stage(make, factor=1.0):
    return joined(make(factor * gamma).at(stage) for stage, gamma in GAMMAS.items())


def test_the_true_weights_lie_in_the_set_but_for_the_error_of_the_fits(cohort):
    study, true_weights, _ = cohort
    assert at_each_stage(cs.OddsRatio, factor=1.2).contains(study, true_weights)
    breaches = at_each_stage(cs.OddsRatio, factor=0.8).contains(study, true_weights).to_frame()
    assert set(breaches["stage"]) == set(GAMMAS)


def test_the_true_weights_meet_each_stages_totals_but_for_sampling_error(cohort):
    study, true_weights, _ = cohort
    totals = joined(cs.EstimatingEquations().at(stage) for stage in GAMMAS)
    assert totals.contains(study, true_weights).to_frame()["by"].max() < 0.1


@pytest.mark.parametrize("make", [cs.OddsRatio, cs.QuantileBalancing])
def test_the_true_effect_lies_in_the_bounds_that_doubt_every_stage_and_in_none_that_doubt_one(cohort, make):
    study, _, truth = cohort
    found = study.bounds(at_each_stage(make))
    assert found.lower < truth < found.upper
    assert truth < study.bounds(make(GAMMAS["follow-up"]).at("follow-up")).lower


def test_a_trial_that_lost_patients_and_is_carried_to_others():
    simulated = cs.datasets.simulate_trial(8000, seed=0)
    patients = simulated.data.query("in_trial == 1")
    roles = {"outcome": "score", "treatment": "treated", "covariates": "1", "censoring": "age + severe"}
    dropout = cs.QuantileBalancing(2).at("follow-up")
    in_trial = cs.Study(patients, **roles).bounds(dropout)
    assert in_trial.lower < simulated.truth["trial"] < in_trial.upper

    carried = cs.Study(patients, **roles, among=cs.Target(simulated.data.query("in_trial == 0"), "age + severe"))
    found = carried.bounds(dropout & cs.QuantileBalancing(1.5).at("selection"))
    assert found.lower < simulated.truth["target"] < carried.bounds(dropout).lower


def test_the_added_observation_applies_where_the_limits_of_two_stages_multiply_to_a_heavy_weight():
    rng = np.random.default_rng(0)
    outcome = np.where(np.arange(400) % 4 < 2, rng.uniform(size=400), np.nan)
    study = cs.Study(pd.DataFrame({"a": np.arange(400) % 2, "y": outcome}), outcome="y", treatment="a", censoring="1")

    def corrections(gamma):
        """Both fitted weights are 2, so the upper limit of their product is (1 + gamma) ** 2, against 2% of 400."""
        return study.bounds(cs.OddsRatio(gamma) & cs.OddsRatio(gamma).at("follow-up"), n_boot=2, seed=0).corrections

    assert corrections(1.2) == ()
    assert corrections(2) == ("one added observation",)


@pytest.mark.parametrize(("mean", "is_said"), [(0.2, False), (1.0, True)])
def test_an_interval_for_far_published_means_is_said_to_be_too_short(mean, is_said):
    x = np.random.default_rng(0).normal(size=400)
    study = cs.Study(pd.DataFrame({"x": x, "y": x**2}), outcome="y", estimand="mean", among=cs.Target({"x": mean}))
    notes = study.bounds(cs.OddsRatio(1.2), n_boot=2, seed=0).notes
    assert any("whom the study lacks" in note for note in notes) == is_said
