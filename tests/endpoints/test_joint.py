"""Sets that tie the arms together, against one plain program over all their weights."""

import cvxpy as cp
import numpy as np
import plain
import pytest
from pairs import CONTRAST, SETS, ends, study_of
from scipy import optimize, special

import cvxsens as cs
from cvxsens.solve.methods.highs import KeptBasis
from cvxsens.solve.solution import Status

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")
TABLE = plain.simulate(7, 90, selection=0.3).eval("before = x1 + 0.5 * sin(9 * x2)")
BINARY = TABLE.assign(y=(TABLE["y"] > 1.2).astype(float))
STUDY = study_of(TABLE)
FIXED = cs.EstimatingEquations("1")


def no_effect(w, arms, gap=0.0):
    """The arms agree in an earlier outcome."""
    means = [
        (arm.sample_weights * arm.data["before"].to_numpy()) @ w[level] / arm.size
        for level, arm in sorted(arms.items())
    ]
    return [(mean - means[0] == gap).set_label("before") for mean in means[1:]]


def shared_budget(w, arms):
    spent = cp.Variable(len(arms))
    used = [cp.norm(w[level] - arm.nominal) <= spent[place] for place, (level, arm) in enumerate(arms.items())]
    return [*used, cp.sum(spent) <= 5]


TIED = cs.joint_constraint(no_effect)


def total(w, arm):
    return [arm.sample_weights @ w == arm.size]


def plain_program(arms, tie, sets, side="upper"):
    """The arms' means and the constraints on them."""
    w = {
        arm.level: cp.Variable(len(arm.values), nonneg=True) if arm.weighted else cp.Constant(arm.nominal)
        for arm in arms
    }
    stated = tie(w, {arm.level: arm for arm in arms})
    for arm in (arm for arm in arms if arm.weighted):
        own = "upper" if (arm.coefficient > 0) == (side == "upper") else "lower"
        stated += [constraint for each in sets for constraint in each(w[arm.level], plain.replace(arm, side=own))]
    return w, stated


def plain_bounds(arms, tie, *sets, total_of=lambda arm: arm.size):
    found = []
    for side, sense in (("lower", cp.Minimize), ("upper", cp.Maximize)):
        w, stated = plain_program(arms, tie, sets, side)
        effect = sum(
            arm.coefficient * (arm.added + (arm.sample_weights * arm.values) @ w[arm.level] / total_of(arm))
            for arm in arms
        )
        found.append(cp.Problem(sense(effect), stated).solve("CLARABEL"))
    return found


@pytest.mark.parametrize("name", SETS)
def test_every_built_in_set(name):
    (model, sets), study = SETS[name], study_of(TABLE, stabilized=False)
    bounds = study.bounds(model & TIED)
    assert ends(bounds) == pytest.approx(plain_bounds(plain.arms(TABLE), no_effect, *sets), abs=2e-5)
    assert all((model & TIED).contains(study, bounds.weights[side], side=side) for side in ("lower", "upper"))


@pytest.mark.parametrize("tie", [no_effect, shared_budget])
@pytest.mark.parametrize(
    ("estimand", "options"),
    [("att", {}), ("mean", {}), (CONTRAST, {}), ("ate", {"outcome_model": "linear", "sample_weights": "survey"})],
    ids=str,
)
def test_every_estimand(tie, estimand, options):
    expected = plain_bounds(plain.arms(TABLE, estimand, **options), tie, plain.odds_ratio(3), total)
    model = cs.OddsRatio(3) & FIXED & cs.joint_constraint(tie)
    if estimand == "mean" and tie is no_effect:
        assert expected == pytest.approx(ends(study_of(TABLE, estimand).bounds(cs.OddsRatio(3) & FIXED)), abs=1e-6)
    assert ends(study_of(TABLE, estimand, **options).bounds(model)) == pytest.approx(expected, abs=1e-5)


def test_totals_may_be_fixed_by_any_set():
    def nominal_total(arm):
        return arm.sample_weights @ arm.nominal

    expected = plain_bounds(plain.arms(TABLE), no_effect, plain.divergence("chi2", 0.2), total_of=nominal_total)
    assert ends(STUDY.bounds(cs.Divergence("chi2", 0.2) & TIED)) == pytest.approx(expected, abs=1e-5)
    pinned = cs.constraint(lambda w, arm: [w == arm.nominal]).on(0) & (cs.OddsRatio(3) & FIXED).on(1)
    assert STUDY.bounds(pinned & TIED).arms.loc[0, "lower"] == pytest.approx(
        plain.arms(TABLE)[1].mean(plain.arms(TABLE)[1].nominal)
    )


@pytest.mark.parametrize(("effect", "link"), [("ratio", np.log), ("odds_ratio", special.logit)])
@pytest.mark.parametrize("tie", [no_effect, shared_budget])
def test_ratios_against_a_search_over_the_controls_risk(effect, link, tie):
    arms = plain.arms(BINARY)
    w, stated = plain_program(arms, tie, [plain.odds_ratio(2), total])
    treated, control = (arm.values @ w[arm.level] / arm.size for arm in arms)
    span = [cp.Problem(sense(control), stated).solve("CLARABEL") for sense in (cp.Minimize, cp.Maximize)]
    risk, expected = cp.Parameter(), []
    for sign in (-1, 1):
        problem = cp.Problem(cp.Maximize(sign * treated), [*stated, control == risk])

        def loss(value, sign=sign, problem=problem):
            risk.value = value
            return -sign * (link(sign * problem.solve("CLARABEL")) - link(value))

        best = optimize.minimize_scalar(loss, bounds=(span[0] + 1e-7, span[1] - 1e-7), options={"xatol": 1e-7})
        expected.append(np.exp(-sign * best.fun))
    bounds = study_of(BINARY, effect=effect).bounds(cs.OddsRatio(2) & FIXED & cs.joint_constraint(tie))
    assert ends(bounds) == pytest.approx(expected, rel=2e-5)


def test_within_ties_the_arms_in_each_cell():
    def by_hand(w, arms):
        def cell(arm, flag):
            return (arm.data["before"] * (arm.data["flag"] == flag)).to_numpy() @ w[arm.level]

        return [cell(arms[1], flag) == cell(arms[0], flag) for flag in (0, 1)]

    expected = plain_bounds(plain.arms(TABLE), by_hand, plain.odds_ratio(3), total)
    for tied in (TIED.within("flag"), TIED.where("flag == 0") & TIED.where("flag == 1")):
        bounds = STUDY.bounds(cs.OddsRatio(3) & FIXED & tied)
        assert ends(bounds) == pytest.approx(expected, abs=1e-6)
        assert bounds.solver == "HiGHS simplex"


def test_each_arm_has_its_own_bounds_and_problem():
    arms, model = plain.arms(TABLE), cs.OddsRatio(1.3).on(0) & cs.OddsRatio(3) & FIXED & TIED
    narrow = lambda w, arm: plain.odds_ratio(3 if arm.level else 1.3)(w, arm)  # noqa: E731
    expected = plain_bounds([arms[0], plain.replace(arms[1], coefficient=0)], no_effect, narrow, total)
    assert STUDY.bounds(model).arms.loc[1, ["lower", "upper"]].tolist() == pytest.approx(expected, abs=1e-6)
    assert STUDY.problem(model, 1, "upper").solve("HIGHS") == pytest.approx(expected[1], abs=1e-6)


@pytest.mark.parametrize("effect", ["difference", "ratio"])
def test_a_joint_dual_is_the_rate_at_which_the_effect_moves(effect):
    study = study_of(TABLE.eval("y = y + 10"), effect=effect)
    tied = cs.joint_constraint(lambda w, arms, gap: no_effect(w, arms, gap))
    before, after = (study.bounds(cs.OddsRatio(2) & FIXED & tied(gap)) for gap in (0.1, 0.1 + 1e-5))
    duals = before.duals.query("term == 'before'")
    assert duals["level"].tolist() == [None, None]
    assert duals["dual"].tolist() == pytest.approx((ends(after) - ends(before)) * [-1e5, 1e5], rel=1e-3)
    assert "before" in before.binding()["term"].tolist()
    assert before.binding()["side"].is_monotonic_increasing


def test_it_is_named_in_summaries_and_when_the_set_is_empty():
    assert "no_effect: The arms agree in an earlier outcome" in str(STUDY.bounds(cs.OddsRatio(2) & FIXED & TIED))
    apart = cs.joint_constraint(lambda w, arms: no_effect(w, arms, 0.9))
    with pytest.raises(
        cs.InfeasibleError, match=r"a = 1 and the arm a = 0.*at fault, the worst first: before"
    ) as caught:
        STUDY.bounds(cs.OddsRatio(1.5) & cs.Positivity(0.01) & FIXED & apart)
    assert {"OddsRatio(1.5)", "<lambda>"} <= set(caught.value.sets) and "Positivity(0.01)" not in caught.value.sets


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: STUDY.bounds(cs.OddsRatio(2) & TIED), "total weight to be fixed"),
        (lambda: STUDY.bounds(cs.OddsRatio(2) & FIXED.on(1) & TIED), "a = 0 it is free"),
        (lambda: STUDY.bounds(TIED), "total weight to be fixed"),
        (lambda: STUDY.bounds(cs.OddsRatio(2) & FIXED & TIED.on(1)), "Leave .on out"),
        (lambda: STUDY.bounds(cs.OddsRatio(2) & FIXED & TIED.within("village")), "no observations with village = "),
        (lambda: STUDY.bounds(cs.OddsRatio(2) & FIXED & cs.constraint(no_effect)), "no_effect raised"),
        (lambda: STUDY.bounds(cs.constraint((cs.OddsRatio(2) & TIED).constraints)), "ties the arms"),
        (lambda: study_of(TABLE, statistic=cs.Quantile(0.5)).bounds(FIXED & TIED), "quantiles is not linear"),
        (lambda: study_of(BINARY, effect="ratio").problem(FIXED & TIED, None, "upper"), "several programs"),
        (lambda: STUDY.problem(FIXED, None, "upper"), "its own problem"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(cs.ModelError, match=words):
        call()


def test_an_arm_without_a_cost_does_not_crowd_the_other_out_of_the_simplex(monkeypatch):
    # Proving such a band of tied rows infeasible took time that grew with the square of their number.
    table, outcomes, run = plain.simulate(1, 6000, selection=0.3).eval("before = x1 + sin(9 * x2)"), [], KeptBasis.run

    def noted(self):
        found = run(self)
        outcomes.append(found[0])
        return found

    monkeypatch.setattr(KeptBasis, "run", noted)
    study = study_of(table)
    arms = study.bounds(cs.OddsRatio(2) & FIXED & cs.joint_constraint(lambda w, arms: [])).arms
    assert outcomes.count(Status.INFEASIBLE) <= 4
    assert arms["upper"].tolist() == pytest.approx(study.bounds(cs.OddsRatio(2) & FIXED).arms["upper"].tolist())
