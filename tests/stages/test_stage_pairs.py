"""Stages with every kind of study and every analysis. Each pair agrees with what defines it, or is refused."""

from dataclasses import replace

import numpy as np
import plain
import plain_stages
import pytest
from pairs import CONTRAST, ends
from plain_targets import HORIZON
from stage_pairs import CARRIED, COHORT, MATCHED, TABLE, TARGET, THREE_STAGES, Design, balanced, boxes

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.CvxsensWarning")

TIMED = Design(loss="cox", target=TARGET)
DESIGNS = {
    "three stages": THREE_STAGES,
    "published means": replace(MATCHED, loss="logistic"),
    "weighted target": replace(THREE_STAGES, target_weights="mass"),
    "att": COHORT.but(estimand="att"),
    "atc": COHORT.but(estimand="atc"),
    "contrast": THREE_STAGES.but(estimand=CONTRAST),
    "non-response": CARRIED.but(estimand="mean"),
    "volunteers": CARRIED.but(estimand="volunteers"),
    "matched volunteers": MATCHED.but(estimand="volunteers"),
    "query": replace(THREE_STAGES, query="x1 > -1"),
    "not stabilised": THREE_STAGES.but(stabilized=False),
    "outcome model": COHORT.but(outcome_model="linear"),
    "survey": THREE_STAGES.but(sample_weights="survey"),
    "matched survey": MATCHED.but(sample_weights="survey"),
    "entropy balancing": THREE_STAGES.but(weights="entropy"),
    "stable balancing": COHORT.but(weights="stable"),
    "given scores": THREE_STAGES.but(weights="score"),
    "given weights": THREE_STAGES.but(weights="given"),
    "continuation ratio": THREE_STAGES.but(estimand=CONTRAST, weights="continuation"),
    "risk": TIMED,
    "restricted mean": replace(TIMED, time="restricted mean"),
    "kaplan-meier": Design(loss="kaplan-meier", target=TARGET),
}
STUDY = THREE_STAGES.study()
BOXES, PLAIN_BOXES = boxes(THREE_STAGES.stages)
BALANCED, PLAIN_BALANCED = balanced(THREE_STAGES.stages)


def extremes_of_boxes(arm, gamma):
    """Under boxes alone, an extreme mean has the greatest products on one side of some value, and else the least."""
    least, greatest = np.prod([plain_stages.odds_limits(stage, gamma) for stage in arm.stages], axis=0)
    sides = [arm.values > value for value in [-np.inf, 0, *arm.values]]
    means = [arm.mean(np.where(side == is_raised, greatest, least)) for side in sides for is_raised in (True, False)]
    return np.array([min(means), max(means)])


def interval(result):
    return [result.ci_lower, result.ci_upper]


@pytest.mark.parametrize("name", DESIGNS)
def test_every_kind_of_study_agrees_with_the_plain_program(name):
    design = DESIGNS[name]
    study = design.study()
    assert study.estimate == pytest.approx(plain_stages.estimate(design.arms), abs=1e-5)
    model, plain_model = balanced(design.stages, gamma=4)
    first_arm = design.arms[0]
    found = study.bounds(model).arms.loc[first_arm.level, ["lower", "upper"]]
    assert list(found) == pytest.approx(plain_stages.extreme_means(first_arm, plain_model), abs=1e-5)


@pytest.mark.parametrize("name", DESIGNS)
def test_every_kind_of_study_has_bounds_an_interval_and_extreme_weights_under_boxes(name):
    design = DESIGNS[name]
    study = design.study()
    model, _ = boxes(design.stages)
    found = study.bounds(model, n_boot=8, seed=0)
    assert found.n_feasible == 8
    assert found.ci_lower <= found.percentile_lower < found.percentile_upper <= found.ci_upper
    assert np.isfinite(interval(found)).all()
    assert model.contains(study, found.weights, side="upper")
    assert ends(found) == pytest.approx(plain_stages.bounds(design.arms, 1.5, extremes_of_boxes), abs=1e-5)


@pytest.mark.parametrize(
    "model, plain_model", [(BOXES, PLAIN_BOXES), (BALANCED, PLAIN_BALANCED)], ids=["boxes", "totals"]
)
def test_a_quantile(model, plain_model):
    design = replace(THREE_STAGES, quantile=0.4)
    found = design.study().bounds(model).arms.loc[1, ["lower", "upper"]]
    assert list(found) == pytest.approx(plain_stages.extreme_quantiles(design.arms[0], plain_model, q=0.4))


def test_a_quantile_of_a_censored_time_is_where_the_risks_bounds_cross_its_level():
    design = DESIGNS["kaplan-meier"]  # A Cox model of follow-up would differ between the horizons.
    found = design.study(statistic=cs.Quantile(0.3)).bounds(BOXES).arms.loc[1]
    for time, side in [(found["lower"], "upper"), (found["upper"], "lower")]:
        before, at = (design.study(statistic=cs.Risk(horizon)).bounds(BOXES) for horizon in (time - 1e-6, time))
        assert before.arms.loc[1, side] < 0.3 <= at.arms.loc[1, side]


def test_a_ratio_divides_the_arms_bounds():
    treated, control = (plain_stages.extreme_means(arm, PLAIN_BOXES) for arm in TIMED.arms)
    assert ends(TIMED.study(effect="ratio").bounds(BOXES)) == pytest.approx(treated / control[::-1], rel=1e-5)
    odds_ratios = (treated / (1 - treated)) / (control / (1 - control))[::-1]
    assert ends(TIMED.study(effect="odds_ratio").bounds(BOXES)) == pytest.approx(odds_ratios, rel=1e-5)


def test_a_rule_mixes_the_arms_of_its_subgroups_by_their_shares_of_the_target():
    share = TARGET["flag"].mean()
    treated = replace(THREE_STAGES, query="flag == 1").arms[0]
    control = replace(THREE_STAGES, query="flag == 0").arms[1]
    expected = share * plain_stages.extreme_means(treated, PLAIN_BOXES)
    expected += (1 - share) * plain_stages.extreme_means(control, PLAIN_BOXES)
    for estimand in [cs.Policy("flag == 1"), cs.Contrast({1: "flag", 0: "1 - flag"})]:
        assert ends(THREE_STAGES.study(estimand=estimand).bounds(BOXES)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("among", [cs.Overlap(), cs.Trimmed(0.4)], ids=repr)
def test_a_population_by_score_is_a_study_with_those_sample_weights(among):
    scores = COHORT.study().propensity
    tilt = scores * (1 - scores) if isinstance(among, cs.Overlap) else 1.0 * scores.between(0.4, 0.6)
    model, plain_model = boxes(COHORT.stages)
    arms = [replace(arm, sample_weights=tilt[arm.data.index].to_numpy()) for arm in COHORT.arms]
    expected = plain_stages.bounds(arms, plain_model)
    assert ends(COHORT.study(among=among).bounds(model)) == pytest.approx(expected, abs=1e-5)


def test_a_learnt_propensity_is_the_same_as_its_scores_given():
    linear_model = pytest.importorskip("sklearn.linear_model")
    learnt = THREE_STAGES.study(weights=cs.Propensity(linear_model.LogisticRegression(C=0.1)))
    given = replace(THREE_STAGES, table=TABLE.assign(score=learnt.propensity)).but(weights="score")
    assert ends(learnt.bounds(BOXES)) == pytest.approx(given.bounds(PLAIN_BOXES), abs=1e-5)


REFUSED = {
    "att": (CARRIED, {"estimand": "att"}, "people of a target are in no arm"),
    "atc": (CARRIED, {"estimand": "atc"}, "people of a target are in no arm"),
    "non-respondents": (CARRIED, {"estimand": "nonrespondent_mean"}, "people of a target are in no arm"),
    "ato": (CARRIED, {"estimand": "ato"}, "propensity score"),
    "outcome model": (CARRIED, {"outcome_model": "linear"}, "would have to predict in the target"),
    "stable balancing": (CARRIED, {"weights": "stable"}, "weight 0.*EntropyBalancing"),
    "means and a query": (replace(MATCHED, query="x1 > 0"), {}, "'x1' of each person.*as a table"),
    "means and a rule": (MATCHED, {"estimand": cs.Policy("x1 > 0")}, "'x1' of each person.*as a table"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_has_no_meaning_in_a_target_is_refused(name):
    design, changes, reason = REFUSED[name]
    with pytest.raises(cs.CvxsensError, match=reason):
        design.study(**changes)


@pytest.mark.parametrize("among", [cs.Overlap(), cs.Trimmed(0.1)], ids=repr)
def test_a_target_has_no_scores_to_be_chosen_by(among):
    with pytest.raises(cs.ModelError, match="propensity score"):
        cs.Study(TABLE, outcome="y", treatment="a", covariates="x1", among=(among, cs.Target(TARGET)))


@pytest.mark.parametrize(
    "analysis, reason",
    [
        (lambda: CARRIED.study().doubly_sharp([1.5]), "target"),
        (lambda: COHORT.study().doubly_sharp([1.5]), "ignore the error in the chance of being complete"),
        (lambda: CARRIED.study().amplify(1.5), "other stages too"),
        (lambda: COHORT.study().amplify(cs.OddsRatio(1.5).at("follow-up")), "stage"),
        (lambda: MATCHED.study().subgroups(cs.OddsRatio(1.5), "flag"), "'flag' of each person"),
        (lambda: MATCHED.study().conditional_effects(cs.OddsRatio(1.5), "x1"), "'x1' of each person"),
    ],
)
def test_an_analysis_that_cannot_serve_stages_is_refused(analysis, reason):
    with pytest.raises(cs.CvxsensError, match=reason):
        analysis()


def dropout(gamma):
    return cs.OddsRatio(1.2).at("selection") & cs.OddsRatio(gamma).at("follow-up")


def two_worries(confounding, loss):
    return cs.OddsRatio(confounding) & cs.OddsRatio(loss).at("follow-up")


@pytest.mark.parametrize("stage", [*THREE_STAGES.stages, "overall"])
def test_a_sweep_is_its_models_one_by_one(stage):
    def family(gamma):
        return cs.OddsRatio(gamma).at(stage)

    swept = STUDY.sweep(family, [1, 2], n_boot=20, seed=0).to_frame()
    for row in swept.itertuples():
        alone = STUDY.bounds(family(row.value), n_boot=20, seed=0)
        assert [row.lower, row.upper, *interval(row)] == pytest.approx([*ends(alone), *interval(alone)])


def test_a_contour_of_confounding_against_dropout():
    study = COHORT.study()
    frame = study.contour(two_worries, [1, 2], [1, 3], n_boot=20, seed=0).to_frame()
    assert len(frame) == 4
    for _, row in frame.iterrows():
        alone = study.bounds(two_worries(row.x, row.y), n_boot=20, seed=0)
        assert [row.lower, row.upper, *interval(row)] == pytest.approx([*ends(alone), *interval(alone)])


def test_the_tipping_point_is_where_the_bounds_and_the_interval_reach_the_null():
    found = STUDY.sensitivity_value(dropout, n_boot=50, seed=0)
    assert 1 < found.value < found.point_value
    assert STUDY.bounds(dropout(found.point_value)).lower == pytest.approx(0, abs=1e-3)
    assert STUDY.bounds(dropout(found.value), n_boot=50, seed=0).ci_lower == pytest.approx(0, abs=1e-2)


def test_the_least_feasible_value_is_the_edge_of_the_plain_programs_set():
    least = COHORT.study().least_feasible(lambda gamma: balanced(COHORT.stages, gamma)[0])
    assert np.isfinite(COHORT.bounds(balanced(COHORT.stages, 1.01 * least)[1])).all()
    with pytest.raises(plain.EmptyError):
        COHORT.bounds(balanced(COHORT.stages, 0.99 * least)[1])


def test_subgroups_narrow_the_study_and_the_target_alike():
    frame = STUDY.subgroups(BOXES, "flag", n_boot=10, seed=0).to_frame()
    for row in frame.itertuples():
        design = replace(THREE_STAGES, query=f"flag == {row.value}")
        assert [row.lower, row.upper] == pytest.approx(design.bounds(PLAIN_BOXES), abs=1e-5)
        assert interval(row) == pytest.approx(interval(design.study().bounds(BOXES, n_boot=10, seed=0)))


def test_conditional_effects_of_a_level_are_centred_on_its_subgroup():
    found = STUDY.conditional_effects(BOXES, "flag", at={"flag": [0, 1]}).to_frame()
    subgroups = STUDY.subgroups(BOXES, "flag").to_frame()
    columns = ["estimate", "lower", "upper"]
    assert found[columns].to_numpy() == pytest.approx(subgroups[columns].to_numpy(), abs=1e-5)


def test_pairwise_is_each_contrast():
    frame = THREE_STAGES.but(estimand=CONTRAST).study().pairwise(BOXES, pairs=[(2, 0)])
    assert list(frame.to_frame().loc[0, ["lower", "upper"]]) == pytest.approx(
        THREE_STAGES.but(estimand={2: 1, 0: -1}).bounds(PLAIN_BOXES), abs=1e-5
    )


@pytest.mark.parametrize("name", ["risk", "kaplan-meier"])
def test_curves_are_the_risks_bounds_at_each_time(name):
    design = DESIGNS[name]
    model, _ = balanced(design.stages, gamma=4)
    frame = design.study().curves(model, [1.0, HORIZON]).to_frame()
    for row in frame.itertuples():
        risks = design.study(statistic=cs.Risk(row.time)).bounds(model).arms.loc[row.level]
        assert [row.lower, row.upper] == pytest.approx([1 - risks["upper"], 1 - risks["lower"]], abs=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        BOXES,
        BALANCED,
        cs.OddsRatio(2).at("follow-up"),
        cs.VarianceRatio(0.1).at("follow-up"),
        BOXES & cs.VarianceRatio(0.1).at("overall"),
    ],
    ids=["boxes", "totals", "a later box", "a later ball", "boxes and the product"],
)
def test_the_problem_has_the_bound_as_its_value(model):
    arms = STUDY.bounds(model).arms
    for level, side in [(1, "upper"), (0, "lower")]:
        assert STUDY.problem(model, level, side).solve("CLARABEL") == pytest.approx(arms.loc[level, side], abs=1e-5)


def test_the_arm_that_the_att_does_not_weight_still_has_a_problem_for_its_dropout():
    study = DESIGNS["att"].study()
    model = two_worries(1.5, 2)
    expected = study.bounds(model).arms.loc[1, "upper"]
    assert study.problem(model, 1, "upper").solve("CLARABEL") == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("stage", THREE_STAGES.stages)
def test_balance_compares_all_who_passed_a_stage_with_all_who_reached_it(stage):
    frame = STUDY.balance(stage=stage).set_index(["level", "term"])
    position = THREE_STAGES.stages.index(stage)
    for arm in (THREE_STAGES if stage == "follow-up" else CARRIED).arms:
        own = arm.stages[position]
        row = frame.loc[arm.level, "x1"]
        assert row["target"] == pytest.approx(own.target[1] / own.target[0])
        assert row["mean_after"] == pytest.approx(np.average(arm.data["x1"], weights=arm.fitted_from(position)))


def test_calibration_of_selection_is_the_change_in_the_studys_odds_without_a_term():
    def odds(terms):
        designs = plain.with_constant(TABLE, terms), plain.with_constant(TARGET, terms)
        return plain_stages.odds_against_selection(designs[0], np.ones(len(TABLE)), designs[1], np.ones(len(TARGET)))

    factors = np.exp(np.abs(np.log(odds(["x1", "flag"]) / odds(["flag"]))))
    found = STUDY.calibrate(stage="selection").to_frame().set_index("term").loc["x1"]
    assert found["max"] == pytest.approx(factors.max())
