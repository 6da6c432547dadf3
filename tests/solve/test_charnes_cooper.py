"""The homogenised program against Dinkelbach's iteration, on sets that users might write."""

import convex_sets
import cvxpy as cp
import numpy as np
import plain
import pytest
from pairs import ends, study_of
from small_study import SECOND_SOLVER

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")
TABLE = plain.simulate(0, 60)


def solvers_for(kind):
    if kind in convex_sets.LINEAR:
        return [None, "HIGHS"]
    return [None, "SCS" if kind in convex_sets.POWER + convex_sets.SEMIDEFINITE else SECOND_SOLVER]


@pytest.mark.parametrize("kind", convex_sets.EVERY_KIND)
@pytest.mark.parametrize(("seed", "estimand", "stabilized"), [(1, "mean", True), (2, "att", False)])
def test_agrees_with_dinkelbach(kind, seed, estimand, stabilized):
    table, stated = plain.simulate(seed, 50), kind(seed)
    study = study_of(table, estimand, stabilized=stabilized)
    expected = plain.bounds(plain.arms(table, estimand, stabilized=stabilized), stated, plain.odds_ratio(6))
    for solver in solvers_for(kind)[: 2 if seed == 1 else 1]:
        bounds = study.bounds(cs.constraint(stated) & cs.OddsRatio(6), solver=solver)
        assert ends(bounds) == pytest.approx(expected, abs=1e-5), solver


def test_rows_of_rounding_noise_are_no_constraint():
    # cvxpy asks that the argument of lambda_max be symmetric, which it is but for rounding.
    def stated(w, arm):
        terms = arm.data[["x1", "x2"]].to_numpy() / 3
        return [cp.lambda_max(terms.T @ cp.diag(w - arm.nominal) @ terms / arm.size) <= 0.01]

    expected = plain.bounds(plain.arms(TABLE, "att"), stated, plain.odds_ratio(3))
    assert ends(study_of(TABLE, "att").bounds(cs.OddsRatio(3) & cs.constraint(stated))) == pytest.approx(
        expected, abs=1e-5
    )


def test_two_sets_can_share_a_variable():
    spent = cp.Variable(nonneg=True)

    def upwards(w, arm):
        return [w <= (1 + spent) * arm.nominal]

    def downwards(w, arm):
        return [cp.norm(cp.neg(w / arm.nominal - 1)) <= 3 * (1 - spent)]

    expected = plain.bounds(plain.arms(TABLE, "att"), upwards, downwards)
    bounds = study_of(TABLE, "att").bounds(cs.constraint(upwards) & cs.constraint(downwards))
    assert ends(bounds) == pytest.approx(expected, abs=1e-5)


def test_a_parameter_is_read_afresh_on_each_call():
    gamma, study = cp.Parameter(pos=True), study_of(TABLE, "att")
    model = cs.constraint(lambda w, arm: [w <= gamma * arm.nominal, gamma * w >= arm.nominal])
    with pytest.raises(cs.ModelError, match="value"):
        study.bounds(model)
    for gamma.value in (1.5, 3.0):
        assert ends(study.bounds(model)) == pytest.approx(ends(study.bounds(cs.OddsRatio(gamma.value))), abs=1e-6)


@pytest.mark.parametrize("solver", [None, "ECOS"])
@pytest.mark.parametrize("scale", [1e-4, 1, 1e5])
def test_squares_equal_the_norm_form_at_any_scale(scale, solver):
    study = study_of(plain.simulate(1, 200, shift=-2), "mean")
    forms = [
        lambda w, arm: [cp.norm(w) <= np.sqrt(1.1) * np.linalg.norm(arm.nominal)],
        lambda w, arm: [cp.sum_squares(scale * w) <= 1.1 * scale**2 * (arm.nominal @ arm.nominal)],
        lambda w, arm: [scale * cp.sum(cp.square(w)) <= 1.1 * scale * (arm.nominal @ arm.nominal)],
        lambda w, arm: [cp.quad_form(w, scale * np.eye(len(arm))) <= 1.1 * scale * (arm.nominal @ arm.nominal)],
    ]
    norm, *squares = (ends(study.bounds(cs.OddsRatio(3) & cs.constraint(form), solver=solver)) for form in forms)
    assert np.array(squares) == pytest.approx(np.tile(norm, (3, 1)), abs=1e-5)


@pytest.mark.parametrize(
    "options", [{"stabilized": False}, {"outcome_model": "linear", "sample_weights": "survey"}], ids=str
)
@pytest.mark.parametrize(
    "model",
    [
        cs.OddsRatio(2),
        cs.QuantileBalancing(2),
        cs.OddsRatio(2) & cs.Lipschitz(0.3),
        cs.constraint(convex_sets.entropy(0)),
        cs.constraint(convex_sets.absolute_values(0)),
    ],
    ids=["box", "rows", "lazy", "entropy", "absolute values"],
)
def test_the_problem_handed_out_has_the_arms_bound_as_its_value(model, options):
    study = study_of(TABLE, "att", **options)
    arms = study.bounds(model).arms
    for side in ("lower", "upper"):
        problem = study.problem(model, 0, side)
        value = problem.solve(solver="HIGHS" if problem.is_lp() else "CLARABEL")
        assert value == pytest.approx(arms.loc[0, side], abs=1e-5)


def test_an_arm_that_is_not_weighted_has_no_problem():
    with pytest.raises(cs.ModelError, match="not weighted"):
        study_of(TABLE, "att").problem(cs.OddsRatio(2), 1, "upper")
