"""What a result shows of the stages: extreme weights, dual values, membership and words."""

import numpy as np
import pytest
from stage_pairs import CARRIED, COHORT, MATCHED, TABLE, THREE_STAGES, balanced, boxes, joined

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.CvxsensWarning")

STUDY = THREE_STAGES.study()
STAGES = THREE_STAGES.stages
ODDS = cs.OddsRatio(1.5)
FIRST_COLUMNS = ["level", "outcome", "nominal", "lower", "upper"]


def columns_of(*stages):
    return [f"{stage}_{column}" for stage in stages for column in ("nominal", "lower", "upper")]


def test_the_weights_keep_their_columns_and_gain_those_of_each_doubted_stage():
    assert list(COHORT.study().bounds(ODDS).weights) == FIRST_COLUMNS
    weights = STUDY.bounds(ODDS.at("follow-up") & ODDS.at("selection")).weights
    assert list(weights) == FIRST_COLUMNS + columns_of("selection", "follow-up", "overall")
    assert weights.index.equals(TABLE.index)
    assert weights["lower"].to_numpy() == pytest.approx(weights["nominal"].to_numpy())
    assert not weights.loc[TABLE["seen"].isna(), columns_of("selection", "follow-up", "overall")].any(axis=None)


@pytest.mark.parametrize("make, solver", [(boxes, None), (balanced, None), (balanced, "CLARABEL")])
def test_each_stages_extreme_weights_are_in_its_set_and_their_product_gives_the_bound(make, solver):
    design = THREE_STAGES.but(sample_weights="survey")
    found = design.study().bounds(make(STAGES, gamma=3)[0], solver=solver)
    for side in ("lower", "upper"):
        effect = 0.0
        for arm in design.arms:
            weights = found.weights.loc[arm.data.index]
            product = 1.0
            for stage in reversed(arm.stages):
                own = weights[f"{stage.name}_{side}"].to_numpy()
                assert weights[f"{stage.name}_nominal"].to_numpy() == pytest.approx(stage.fitted)
                odds_ratios = (own - stage.offset) / (stage.fitted - stage.offset)
                assert np.abs(np.log(odds_ratios)).max() <= np.log(3) + 1e-5
                product = product * own
                if make is balanced:
                    assert (arm.sample_weights * product) @ stage.design == pytest.approx(stage.target, abs=1e-3)
            assert weights[f"overall_{side}"].to_numpy() == pytest.approx(product, rel=1e-5)
            assert weights[side].to_numpy() == pytest.approx(weights[f"treatment_{side}"].to_numpy(), rel=1e-5)
            effect += arm.coefficient * arm.mean(product)
        assert effect == pytest.approx(getattr(found, side), abs=1e-5)


@cs.constraint
def loosened(w, arm, slack):
    odds = arm.nominal - arm.offset
    terms = arm.design("x1")[:, 1] * arm.sample_weights
    return [
        (w >= arm.offset + odds / 2 - slack.get("floor", 0)).set_label("floor"),
        (w <= arm.offset + odds * 2 + slack.get("cap", 0)).set_label("cap"),
        (terms @ (w - arm.nominal) == slack.get("total", 0)).set_label("total"),
    ]


@pytest.mark.parametrize("stage", STAGES)
def test_a_dual_value_names_its_stage_and_is_the_rate_at_which_the_bound_moves(stage):
    def bounds(slack):
        return STUDY.bounds(joined(loosened(slack if name == stage else {}).at(name) for name in STAGES))

    found = bounds({})
    assert list(found.duals)[-1] == "stage"
    duals = found.duals.query("level == 1 and side == 'upper' and stage == @stage").set_index("term")["dual"]
    for term in ["cap", "floor", "total"]:
        rate = (bounds({term: 1e-5}).arms.loc[1, "upper"] - found.arms.loc[1, "upper"]) / 1e-5
        assert duals[term] == pytest.approx(rate, rel=1e-2)


def test_duals_have_no_column_for_the_stage_where_only_the_treatment_is_doubted():
    assert "stage" not in COHORT.study().bounds(ODDS).duals


@pytest.mark.parametrize("stage", STAGES)
def test_contains_names_the_stage_whose_weights_are_outside(stage):
    model, _ = boxes(STAGES, gamma=2)
    weights = STUDY.bounds(model).weights
    by_stage = {name: weights[f"{name}_upper"] for name in STAGES}
    assert model.contains(STUDY, by_stage)
    for given in [weights, by_stage]:
        membership = (model & ODDS.at(stage)).contains(STUDY, given, side="upper")
        assert not membership
        assert set(membership.to_frame()["stage"]) == {stage}
        assert f"OddsRatio(1.5).at('{stage}')" in str(membership)


def test_contains_takes_totals_under_the_given_weights_of_the_later_stages():
    model, _ = balanced(STAGES)
    weights = STUDY.bounds(model).weights
    by_stage = {name: weights[f"{name}_upper"] for name in STAGES}
    assert model.contains(STUDY, by_stage)
    breaches = model.contains(STUDY, by_stage | {"treatment": weights["treatment_nominal"]}).to_frame()
    assert set(breaches["stage"]) == {"selection", "treatment"}


def test_contains_checks_a_set_on_the_product_of_the_given_weights():
    model, _ = boxes(["selection", "follow-up"])
    weights = STUDY.bounds(model).weights
    assert (model & cs.OddsRatio(2.25).at("overall")).contains(STUDY, weights, side="upper")
    breaches = (model & ODDS.at("overall")).contains(STUDY, weights, side="upper").to_frame()
    assert set(breaches["stage"]) == {"overall"}


def test_contains_takes_a_whole_table_where_only_the_treatment_is_doubted_too():
    study = COHORT.study()
    weights = study.bounds(ODDS).weights
    assert ODDS.contains(study, weights, side="upper")
    assert not cs.OddsRatio(1.4).contains(study, weights, side="upper")


def test_contains_asks_for_the_weights_of_every_doubted_stage():
    model, _ = boxes(["treatment", "follow-up"])
    weights = STUDY.bounds(ODDS).weights
    with pytest.raises(cs.DataError, match=r"'follow-up', 'treatment'\. Give a dict"):
        model.contains(STUDY, weights["upper"])
    with pytest.raises(cs.DataError, match="no column 'follow-up_"):
        model.contains(STUDY, weights, side="upper")


def notes(result):
    return " ".join(result.notes)


@pytest.mark.parametrize(
    "doubted, of_doubted, of_fitted",
    [
        (["treatment"], "the treatment", "selection into the study and for follow-up"),
        (["follow-up"], "follow-up", "selection into the study and for the treatment"),
        (["follow-up", "selection"], "selection into the study and for follow-up", "the treatment"),
        (STAGES, "selection into the study and for the treatment and for follow-up", ""),
        (["overall"], "all stages together", ""),
        (
            ["overall", "follow-up"],
            "follow-up and for all stages together",
            "selection into the study and for the treatment",
        ),
    ],
)
def test_a_result_says_which_stages_were_doubted_and_which_were_taken_as_fitted(doubted, of_doubted, of_fitted):
    found = STUDY.bounds(boxes(doubted)[0])
    expected = f"The sensitivity model doubts the weights for {of_doubted}."
    if of_fitted:
        expected += f" Those for {of_fitted} are taken as fitted."
    assert expected in found.notes
    for start, stage in [("Being in the study", "selection"), ("Loss to follow-up", "follow-up")]:
        (assumed,) = [note for note in found.notes if note.startswith(start)]
        assert ("but for what the model allows" in assumed) == (stage not in of_fitted)


def test_a_comparison_says_which_stages_only_some_models_doubt():
    found = STUDY.compare({"confounding": ODDS, "both": ODDS & ODDS.at("follow-up")})
    assert "doubts the weights for the treatment. Some of the models doubt the weights for follow-up." in notes(found)


def test_a_study_with_one_stage_says_nothing_of_stages():
    assert "doubts" not in notes(COHORT.study(outcome="y", censoring=None).bounds(ODDS))


@pytest.mark.parametrize(
    "stage, words",
    [("selection", "being in the study"), ("follow-up", "staying in follow-up"), ("overall", "passing every stage")],
)
def test_the_assumption_is_said_of_its_own_stage(stage, words):
    assert f"changes the odds of {words} by" in " ".join(str(STUDY.bounds(ODDS.at(stage))).split())


def test_a_result_says_how_the_target_is_resampled():
    assert "draws the target's 150 rows apart" in notes(CARRIED.study().bounds(ODDS))
    assert "means are taken as exact" in notes(MATCHED.study().bounds(ODDS))
    weighted = cs.Target(CARRIED.target, sample_weights="mass")
    assert "takes each row for one person" in notes(CARRIED.study(among=weighted).bounds(ODDS))
    assert "takes each row for one person" not in notes(CARRIED.study().bounds(ODDS))


@pytest.mark.parametrize(
    "design, stage, remedy",
    [
        (COHORT, "selection", r"among=Target\(...\)"),
        (CARRIED, "follow-up", "name what that depends on in censoring"),
        (CARRIED.but(estimand="volunteers"), "treatment", "It has no treatment"),
        (CARRIED.but(estimand="mean"), "follow-up", "non-response, which is the stage 'treatment'"),
    ],
)
def test_a_stage_that_the_study_lacks_is_named_with_a_remedy(design, stage, remedy):
    study = design.study()
    message = f"is about {stage}, and this study has no such stage.*{remedy}"
    for analysis in [
        lambda: study.bounds(ODDS.at(stage)),
        lambda: study.sweep(lambda gamma: cs.OddsRatio(gamma).at(stage), [1, 2]),
        lambda: study.balance(stage=stage),
        lambda: study.calibrate(stage=stage),
        lambda: study.plot_propensity(stage=stage),
    ]:
        with pytest.raises(cs.ModelError, match=message):
            analysis()


def test_a_misspelt_stage_and_two_stages_at_once_are_refused():
    with pytest.raises(cs.ModelError, match="Did you mean 'follow-up'"):
        ODDS.at("followup")
    with pytest.raises(cs.ModelError, match="at once"):
        STUDY.bounds(ODDS.at("selection").at("follow-up"))
