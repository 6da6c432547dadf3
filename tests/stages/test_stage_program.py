"""Sets at each stage, against the plain program in products of weights."""

from functools import cache

import cvxpy as cp
import numpy as np
import plain
import plain_stages
import pytest
from pairs import ends
from plain_stages import equations, odds_ratio, of_own_weights
from stage_pairs import CARRIED, COHORT, THREE_STAGES, balanced, boxes, joined

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.CvxsensWarning")

STUDY = THREE_STAGES.study()
STAGES = THREE_STAGES.stages
ODDS = cs.OddsRatio(1.5)
DOUBTED = [
    (boxes, ["follow-up"]),
    (boxes, ["selection", "follow-up"]),
    (balanced, ["selection"]),
    (balanced, ["treatment"]),
    (balanced, ["follow-up"]),
    (balanced, ["selection", "follow-up"]),
    (balanced, STAGES),
]


@cs.constraint
def odds_by_hand(w, arm, gamma):
    return [arm.odds_ratio(w) >= 1 / gamma, arm.odds_ratio(w) <= gamma]


@cs.constraint
def odds_by_distance(w, arm, gamma):
    return [cp.abs(arm.odds_ratio(w) - (gamma + 1 / gamma) / 2) <= (gamma - 1 / gamma) / 2]


@cs.constraint
def totals_by_hand(w, arm):
    return [(arm.design().T * arm.sample_weights) @ w == arm.target()]


@cs.constraint
def small_imbalance(w, arm):
    return [cp.norm((arm.design().T * arm.sample_weights) @ w - arm.target()) <= 0.1 * arm.size]


def plain_small_imbalance(product, later, stage, arm):
    return [cp.norm((stage.design.T * arm.sample_weights) @ product - stage.target) <= 0.1 * stage.target[0]]


@cs.constraint
def near_nominal(w, arm):
    return [cp.norm(cp.multiply(arm.sample_weights, w - arm.nominal)) <= 0.1 * np.linalg.norm(arm.sample_weights)]


def plain_near_nominal(w, arm):
    return [cp.norm(cp.multiply(arm.sample_weights, w - arm.nominal)) <= 0.1 * np.linalg.norm(arm.sample_weights)]


GENERAL_SETS = {
    "variance": (cs.VarianceRatio(0.1), plain.variance_ratio(0.1)),
    "kl": (cs.Divergence("kl", 0.05), plain.divergence("kl", 0.05)),
    "function": (near_nominal, plain_near_nominal),
}


def assert_agrees(design, model, plain_model, solvers=(None,)):
    expected = design.bounds(plain_model)
    for solver in solvers:
        assert ends(design.study().bounds(model, solver=solver)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("make, doubted", DOUBTED)
def test_boxes_and_totals_hold_at_any_stages_built_in_or_as_functions(make, doubted):
    model, plain_model = make(doubted, gamma=2.5)
    by_hand = odds_by_hand(2.5) if make is boxes else odds_by_hand(2.5) & totals_by_hand
    expected = THREE_STAGES.bounds(plain_model)
    assert ends(STUDY.bounds(model)) == pytest.approx(expected, abs=1e-5)
    assert ends(STUDY.bounds(joined(by_hand.at(stage) for stage in doubted))) == pytest.approx(expected, abs=1e-5)


@cache
def bounds_at_every_stage(make):
    return THREE_STAGES.bounds(make(STAGES)[1])


@pytest.mark.parametrize("solver", ["HIGHS", "CLARABEL", "ECOS", "SCS"])
@pytest.mark.parametrize("make", [boxes, balanced])
def test_a_named_solver_gives_the_same_bounds(make, solver):
    found = STUDY.bounds(make(STAGES)[0], solver=solver)
    assert solver in found.solver.upper()
    assert ends(found) == pytest.approx(bounds_at_every_stage(make), abs=1e-5)


def test_boxes_alone_are_solved_by_the_scan_however_they_are_written():
    for box in [ODDS, odds_by_hand(1.5), odds_by_distance(1.5)]:
        found = STUDY.bounds(joined(box.at(stage) for stage in STAGES))
        assert found.solver == "sort and scan"
        assert ends(found) == pytest.approx(bounds_at_every_stage(boxes), abs=1e-5)


def test_totals_at_one_stage_reach_across_the_boxes_of_the_others():
    for stage in STAGES:
        model, plain_model = boxes(STAGES, gamma=2)
        plain_model[stage].append(equations(target="nominal"))
        assert_agrees(THREE_STAGES, model & cs.EstimatingEquations(target="nominal").at(stage), plain_model)


def test_other_boxes_and_a_stage_with_no_upper_limit():
    def risk_limits(stage, arm):
        return np.maximum(stage.fitted / 1.3, 1), stage.fitted * 1.3

    def positivity_limits(stage, arm):
        return np.full((len(stage.fitted), 2), [1 / 0.95, 20]).T

    model = cs.Positivity(0.05) & cs.EstimatingEquations() & cs.RiskRatio(1.3).at("follow-up")
    plain_model = {
        "treatment": [plain_stages.box(positivity_limits), equations()],
        "follow-up": [plain_stages.box(risk_limits)],
    }
    assert_agrees(COHORT, model, plain_model)
    model = ODDS & cs.EstimatingEquations().at("follow-up")
    assert_agrees(COHORT, model, {"treatment": [odds_ratio(1.5)], "follow-up": [equations()]})


def test_a_norm_of_totals_holds_before_a_stage_that_varies():
    model, plain_model = boxes(COHORT.stages, gamma=2)
    plain_model["treatment"].append(plain_small_imbalance)
    assert_agrees(COHORT, model & small_imbalance, plain_model, solvers=[None, "CLARABEL"])


@pytest.mark.parametrize("name", GENERAL_SETS)
def test_any_convex_set_holds_at_the_last_stage(name):
    general, plain_general = GENERAL_SETS[name]
    plain_model = {"treatment": [odds_ratio(1.5)], "follow-up": [of_own_weights(plain_general)]}
    assert_agrees(COHORT, ODDS & general.at("follow-up"), plain_model, solvers=[None, "CLARABEL"])


@pytest.mark.parametrize(
    "stage, name", [("selection", "variance"), ("treatment", "function"), ("follow-up", "variance"), ("overall", "kl")]
)
def test_any_convex_set_holds_alone_at_any_stage(stage, name):
    general, plain_general = GENERAL_SETS[name]
    assert_agrees(THREE_STAGES, general.at(stage), {stage: [of_own_weights(plain_general)]})


def test_a_later_stage_that_is_named_but_cannot_vary_does_not_count():
    general, plain_general = GENERAL_SETS["variance"]
    model = ODDS.at("selection") & general & cs.OddsRatio(1).at("follow-up")
    assert_agrees(THREE_STAGES, model, {"selection": [odds_ratio(1.5)], "treatment": [of_own_weights(plain_general)]})


def test_lazy_constraints_hold_at_the_last_stage():
    def smooth(product, later, stage, arm):
        ratios = (product - 1) / (stage.fitted - 1)
        order = np.argsort(arm.data["x1"].to_numpy())
        factors = np.exp(0.3 * np.diff(arm.data["x1"].to_numpy()[order]))
        left, right = ratios[order[:-1]], ratios[order[1:]]
        return [left <= cp.multiply(factors, right), right <= cp.multiply(factors, left)]

    model = ODDS & (cs.OddsRatio(3) & cs.Lipschitz(0.3, on=["x1"], scale=False)).at("follow-up")
    assert_agrees(COHORT, model, {"treatment": [odds_ratio(1.5)], "follow-up": [odds_ratio(3), smooth]})


@pytest.mark.parametrize("design", [COHORT, THREE_STAGES], ids=["offset 1", "offset 0"])
def test_a_box_on_the_product_has_the_first_stages_offset(design):
    assert_agrees(design, ODDS.at("overall"), {"overall": [odds_ratio(1.5)]})


def test_a_set_on_the_product_narrows_those_on_the_stages():
    general, plain_general = cs.VarianceRatio(0.02), plain.variance_ratio(0.02)
    model, plain_model = balanced(["follow-up"])
    on_both = plain_model | {"overall": [odds_ratio(1.3)]}
    assert_agrees(THREE_STAGES, model & cs.OddsRatio(1.3).at("overall"), on_both)
    model, plain_model = boxes(STAGES)
    assert_agrees(
        THREE_STAGES, model & general.at("overall"), plain_model | {"overall": [of_own_weights(plain_general)]}
    )


@cs.constraint
def in_order(w, arm):
    return [w[0] <= 2 * w[1]]


@cs.constraint
def few_large_weights(w, arm):
    return [cp.sum_largest(w, 5) <= 1.2 * np.sort(arm.nominal)[-5:].sum()]


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize(
    "general",
    [
        cs.VarianceRatio(0.1),
        cs.Divergence("kl", 0.1),
        cs.Divergence("tv", 0.1),
        cs.Lipschitz(0.3, on=["x1"]),
        near_nominal,
        in_order,
        few_large_weights,
    ],
    ids=repr,
)
def test_a_set_that_is_not_convex_in_the_products_is_refused(general, solver):
    with pytest.raises(
        cs.ModelError, match=r"stage treatment while the later stage follow-up.*\.at\('overall'\)"
    ) as caught:
        STUDY.bounds(ODDS & general & ODDS.at("follow-up"), solver=solver)
    assert str(caught.value).startswith(repr(general))


def test_at_nests_with_the_other_scopes_in_either_order():
    def limits(stage, arm):
        gamma = np.where((arm.level == 1) & (arm.data["flag"] == 1), 1.2, 3)
        return 1 + (stage.fitted - 1) / gamma, 1 + (stage.fitted - 1) * gamma

    expected = COHORT.bounds({"treatment": [odds_ratio(1.5)], "follow-up": [plain_stages.box(limits)]})
    narrow, wide = cs.OddsRatio(1.2), cs.OddsRatio(3)
    for dropout in [
        (wide & narrow.on(1).where("flag == 1")).at("follow-up"),
        wide.at("follow-up") & narrow.at("follow-up").where("flag == 1").on(1),
    ]:
        assert ends(COHORT.study().bounds(ODDS & dropout)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("stage", STAGES)
def test_totals_within_strata_are_those_of_the_strata_as_terms(stage):
    model, _ = boxes(STAGES, gamma=10)
    within = STUDY.bounds(model & cs.EstimatingEquations("x1").within("flag").at(stage))
    as_terms = STUDY.bounds(model & cs.EstimatingEquations("x1 * flag").at(stage))
    assert ends(within) == pytest.approx(ends(as_terms), abs=1e-5)


def test_a_stage_that_one_arm_doubts_must_be_limited_in_the_other():
    with pytest.raises((cs.ModelError, cs.UnboundedError), match=r"a = 0"):
        COHORT.study().bounds(ODDS & ODDS.at("follow-up").on(1))


def test_a_set_with_no_stage_is_about_the_treatment_or_else_about_selection():
    assert_agrees(THREE_STAGES, ODDS, {"treatment": [odds_ratio(1.5)]})
    assert_agrees(CARRIED.but(estimand="volunteers"), ODDS, {"selection": [odds_ratio(1.5)]})


def test_a_set_sees_its_stage_as_it_would_an_arm():
    seen = {}

    @cs.constraint
    def watching(w, arm):
        seen[arm.stage, arm.level] = (arm.offset, arm.size, arm.target(), arm.nominal @ arm.sample_weights)
        return [w == arm.nominal]

    found = STUDY.bounds(joined(watching.at(stage) for stage in STAGES))
    assert ends(found) == pytest.approx([STUDY.estimate] * 2)
    for arm in THREE_STAGES.arms:
        for position, stage in enumerate(arm.stages):
            offset, size, target, total = seen[stage.name, arm.level]
            assert offset == stage.offset
            assert size == pytest.approx(stage.target[0])
            assert target == pytest.approx(stage.target)
            assert total == pytest.approx(arm.fitted_from(position).sum())


@cs.joint_constraint
def same_mean_of_x2(w, arms):
    totals = [(arm.sample_weights * arm.data["x2"].to_numpy()) @ w[level] for level, arm in arms.items()]
    return [totals[0] == totals[1]]


@pytest.mark.parametrize("stage", ["selection", "overall"])
def test_a_joint_set_holds_on_the_first_stage_or_the_product(stage):
    design = THREE_STAGES.but(stabilized=False)
    arms = design.arms
    products, constraints = zip(
        *(plain_stages.constraints_on_products(arm, {stage: [odds_ratio(1.5)]}) for arm in arms), strict=True
    )
    totals = [arm.data["x2"].to_numpy() @ product for arm, product in zip(arms, products, strict=True)]
    effect = sum(arm.coefficient * arm.mean(product) for arm, product in zip(arms, products, strict=True))
    tied = [*constraints[0], *constraints[1], totals[0] == totals[1]]
    expected = [cp.Problem(goal(effect), tied).solve("CLARABEL") for goal in (cp.Minimize, cp.Maximize)]
    assert ends(design.study().bounds((ODDS & same_mean_of_x2).at(stage))) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "model",
    [ODDS & same_mean_of_x2, (ODDS & same_mean_of_x2).at("selection") & ODDS.at("follow-up")],
    ids=["on a later stage", "beside a later stage"],
)
def test_any_other_joint_set_is_refused(model):
    with pytest.raises(cs.ModelError, match=r"ties the arms together.*first stage.*'overall'"):
        THREE_STAGES.but(stabilized=False).study().bounds(model)


def test_an_empty_stage_is_named():
    with pytest.raises(cs.InfeasibleError, match=r"EstimatingEquations\(\)\.at\('follow-up'\)"):
        STUDY.bounds(ODDS.at("selection") & (cs.OddsRatio(1.01) & cs.EstimatingEquations()).at("follow-up"))


def test_crossed_limits_at_one_stage_are_not_hidden_by_a_wide_box_at_another():
    crossed = cs.OddsRatio(1.01) & cs.Positivity(0.3)
    with pytest.raises(cs.InfeasibleError, match=r"Positivity\(0.3\)\.at\('follow-up'\)"):
        STUDY.bounds(cs.OddsRatio(50) & crossed.at("follow-up"))
