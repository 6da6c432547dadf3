"""A set means what its author wrote, whatever its spelling, its units, or the other resamples in its batch."""

from dataclasses import dataclass

import cvxpy as cp
import highspy
import numpy as np
import plain
import pytest
from pairs import ends, study_of
from sklearn.linear_model import LogisticRegression

import cvxsens as cs
from cvxsens.cvx import compilation
from cvxsens.intervals import block
from cvxsens.models.building import build_programs
from cvxsens.solve import translation
from cvxsens.solve.constraints import EVERY, BoxConstraints, LinearConstraints
from cvxsens.solve.methods.highs import KeptBasis
from cvxsens.solve.objective import Objective
from cvxsens.solve.optimiser import solve
from cvxsens.solve.program import Program
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.solution import Status
from cvxsens.solve.solvers import SolverChoice

TABLE = plain.simulate(3, 150, selection=0.3).assign(k=np.arange(150) % 20)
STUDY, BOX = study_of(TABLE), cs.OddsRatio(2)
TOTAL = cs.EstimatingEquations("1", target="nominal")


def interval(result):
    return [result.ci_lower, result.ci_upper]


def balance(terms):
    return cs.constraint(lambda w, arm: [(arm.design(terms).T * arm.sample_weights) @ w == arm.target(terms)])


@pytest.mark.parametrize(
    "sometimes",
    [
        lambda w, arm: [w <= 1.2 * arm.nominal],
        lambda w, arm: [arm.data["x1"].to_numpy() @ (w - arm.nominal) == 0],
        lambda w, arm: [cp.norm(w - arm.nominal) <= 2],
    ],
)
@pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")
def test_constraints_that_only_some_resamples_state(sometimes):
    model = BOX & TOTAL & cs.constraint(lambda w, arm: sometimes(w, arm) if len(arm) % 2 else [])
    found = STUDY.bounds(model, n_boot=8, seed=1).replicates
    for b in range(8):
        expected = ends(study_of(plain.resample(TABLE, 1, b)).bounds(model))
        assert found.loc[b, ["lower", "upper"]].tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("weights", ["logistic", cs.Propensity(LogisticRegression())])
def test_a_built_in_set_and_its_function_have_one_interval(weights):
    study, models = study_of(TABLE, weights=weights), (balance("x1 + x2"), cs.EstimatingEquations("x1 + x2"))
    ours, theirs = (study.bounds(cs.OddsRatio(3) & each, n_boot=10, seed=0) for each in models)
    assert interval(ours) == pytest.approx(interval(theirs), abs=1e-4)


def test_a_box_has_one_interval_as_a_joint_set_and_in_a_table():
    def box(w, arms):
        return [cp.abs(arm.odds_ratio(w[level]) - 1.25) <= 0.75 for level, arm in arms.items()]

    expected, joint = interval(STUDY.bounds(BOX, n_boot=10, seed=0)), cs.joint_constraint(box)
    table = STUDY.compare({"joint": joint, "other": BOX & balance("x1")}, n_boot=10, seed=0).to_frame()
    assert table.loc[0, ["ci_lower", "ci_upper"]].tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "stated",
    [
        lambda r, size: [cp.norm1(r - 1) <= size * r.size],
        lambda r, size: [r <= 1 + size],
        lambda r, size: [cp.sum_squares(r - 1) <= size * r.size],
        lambda r, size: [r == cp.Variable(r.size, bounds=[0, 1 + size])],
    ],
)
@pytest.mark.parametrize("scoped", [lambda a: a.within("flag"), lambda a: a.where("x1 > 0") & a.where("x1 <= 0")])
def test_each_constraint_keeps_the_value_that_a_parameter_had_in_its_own_call(stated, scoped):
    parameter = cp.Parameter(nonneg=True)

    def size(arm):
        return 0.05 + 0.4 * (arm.data["flag"].all() or (arm.data["x1"] > 0).all())

    def through_the_parameter(w, arm):
        parameter.value = size(arm)
        return stated(w / arm.nominal, parameter)

    models = through_the_parameter, lambda w, arm: stated(w / arm.nominal, size(arm))
    ours, theirs = (STUDY.bounds(BOX & scoped(cs.constraint(each))) for each in models)
    assert ends(ours) == pytest.approx(ends(theirs), abs=1e-6)


@pytest.mark.parametrize("people", [1e-6, 1, 1e8])
def test_a_constraint_without_weights_is_true_or_false_at_any_scale(people):
    study = study_of(TABLE.assign(people=people), sample_weights="people")
    true = cs.constraint(lambda w, arm: [0 * cp.sum(w) + (0.1 + 0.2) * arm.size == 0.3 * arm.size])
    assert ends(study.bounds(BOX & true)) == pytest.approx(ends(study.bounds(BOX)))
    with pytest.raises(cs.InfeasibleError):
        study.bounds(BOX & cs.constraint(lambda w, arm: [np.zeros(len(arm)) @ w == 0.01]))


def test_powers_of_a_year_are_kept_or_named_as_collinear():
    years = study_of(TABLE.assign(year=2000 + TABLE["k"]))
    expected = years.bounds(cs.OddsRatio(4) & cs.EstimatingEquations(cs.polynomial(["k"], 3)))
    found = years.bounds(cs.OddsRatio(4) & balance(cs.polynomial(["year"], 3)))
    assert ends(found) == pytest.approx(ends(expected), abs=1e-5)
    with pytest.warns(cs.CvxsensWarning, match="collinear"):
        years.bounds(cs.OddsRatio(9) & balance(cs.polynomial(["year"], 6)))


@dataclass(frozen=True)
class WorstFirst(cs.Lazy):
    """Two totals keep their nominal values. It returns the worst constraint alone."""

    unit: float

    def violated(self, w, arm):
        terms = np.array([arm.data["x1"] * self.unit, arm.data["x2"]])
        matrix = np.vstack([terms, -terms])
        worst = [(matrix @ (w - arm.nominal)).argmax()]
        return matrix[worst], matrix[worst] @ arm.nominal


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("unit", [1e-6, 1e6, 1e13])
def test_a_lazy_constraint_in_other_units_hides_nothing(unit, solver):
    expected = ends(STUDY.bounds(BOX & WorstFirst(1.0)))
    try:
        assert ends(STUDY.bounds(BOX & WorstFirst(unit), solver=solver)) == pytest.approx(expected, abs=1e-5)
    except cs.SolverError as error:
        assert unit > 1e10 and "units" in str(error)


def test_the_dual_value_of_a_fixed_weight_beside_lazy_constraints_is_the_finite_difference():
    def pinned(room):
        return cs.constraint(
            lambda w, arm: [(w[:5] <= arm.nominal[:5] + room).set_label("cap"), w[:5] >= arm.nominal[:5]]
        )

    at, past = (STUDY.bounds(BOX & WorstFirst(1.0) & pinned(room)) for room in (0.0, 1e-6))
    dual = at.duals.query("level == 1 and side == 'upper' and term == 'cap'")["dual"].item()
    assert dual == pytest.approx((past.arms.loc[1, "upper"] - at.arms.loc[1, "upper"]) / 1e-6, abs=1e-4)


def test_a_mean_that_is_greatest_where_the_total_is_tiny_is_found_or_refused():
    table = TABLE.copy()
    table.loc[table[table["a"] == 0]["y"].idxmax(), ["y", "score"]] = 20, 1e-11
    study, capped = study_of(table, "att", "score"), cs.constraint(lambda w, arm: [w <= 2 * arm.nominal])
    assert study.bounds(capped).arms.loc[0, "upper"] == pytest.approx(20)
    with pytest.raises(cs.SolverError, match="lower limit"):
        study.bounds(capped & cs.constraint(lambda w, arm: [cp.sum_squares(w) <= 1e4]))


def test_a_misspelt_attribute_of_the_arm_gets_the_nearest_name():
    with pytest.raises(cs.ModelError, match="Did you mean 'sample_weights'"):
        STUDY.bounds(cs.constraint(lambda w, arm: [arm.sample_weight @ w <= 1]))


def test_a_wrong_translation_is_caught_by_the_constraint_as_it_was_written(monkeypatch):
    monkeypatch.setattr(translation, "translated", lambda *_: iter(()))
    with pytest.raises(cs.SolverError, match="as it was written"):
        STUDY.bounds(BOX & cs.constraint(lambda w, arm: [w <= 1.1 * arm.nominal]))


def test_each_arm_of_each_resample_is_compiled_once_and_without_its_linear_constraints(monkeypatch):
    counts, compiled = [], compilation.Compiled
    compilation.require_known_layout()
    monkeypatch.setattr(compilation, "Compiled", lambda *given: counts.append(len(given[0])) or compiled(*given))
    mixed = cs.constraint(lambda w, arm: [w <= 9, cp.norm1(w - arm.nominal) <= 9, cp.sum(w) <= 2 * arm.size])
    STUDY.bounds(BOX & mixed, n_boot=3, seed=0, interval="percentile")
    assert counts == [1] * 2 * (1 + 3)


def test_a_change_that_highs_refuses_fails_the_solve():
    solver = KeptBasis(np.ones((2, 1)), np.ones(2))
    solver.set_limits(np.zeros(2), np.ones(2), np.zeros(1), np.ones(1))
    assert solver.run().status is Status.OPTIMAL
    solver.set_limits(np.full(2, highspy.kHighsInf), np.ones(2), np.zeros(1), np.ones(1))
    assert solver.run().status is Status.FAILED


@pytest.mark.parametrize("solver", [None, "CLARABEL", "HIGHS"])
def test_any_denominator_and_multipliers_by_key(solver):
    rng = np.random.default_rng(0)
    numerator, denominator, terms = rng.normal(size=20), rng.uniform(0.5, 2, 20), rng.normal(size=(20, 1))

    def solved(cap):
        boxes = [BoxConstraints(sign, EVERY, sign, np.array(2.0**sign)) for sign in (-1, 1)]
        linear = [LinearConstraints.of(["cap"], terms, np.array([-np.inf]), np.array([cap]))]
        region = FeasibleRegion(np.ones((1, 20)), np.array([20.0]), boxes, linear)
        program = Program(region, Objective(numerator[None], denominator))
        return solve(program, 1, SolverChoice.of(solver, None))

    x, t, cap = cp.Variable(20), cp.Variable(), terms.sum() - 5
    stated = [x >= t / 2, x <= 2 * t, terms[:, 0] @ x <= cap * t, denominator @ x == 1]
    assert solved(cap).value[0] == pytest.approx(cp.Problem(cp.Maximize(numerator @ x), stated).solve("CLARABEL"))
    slope = (solved(cap + 1e-3).value[0] - solved(cap).value[0]) / 1e-3
    assert slope > 0 and solved(cap).multipliers(0)["cap"].rate == pytest.approx(slope, rel=1e-2)


@pytest.mark.filterwarnings("ignore:The bounds rest on the few most extreme outcomes")
def test_a_constraint_has_the_same_key_in_every_resample(monkeypatch):
    built = []
    monkeypatch.setattr(block, "build_programs", lambda *given: built.append(build_programs(*given)) or built[-1])
    model = cs.EstimatingEquations("x1").within("flag") & cs.constraint(lambda w, arm: [arm.outcome @ w <= 1e4])
    STUDY.bounds(model, n_boot=2, seed=0, interval="percentile")
    first, second = (programs[0].region.dense.keys for programs in built[:2])
    assert {key.stage.kind for key in first} == {"treatment"}
    assert first == second and len(set(first)) == 5
