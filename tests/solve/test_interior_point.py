"""On ellipsoids and sparse constraints, the structured iteration has a conic solver's answers and dual values."""

import cvxpy as cp
import numpy as np
import plain
import pytest
from pairs import SETS, ends, study_of

import cvxsens as cs
from cvxsens.cvx import compilation
from cvxsens.cvx.expressions import Reader, UnreadableError
from cvxsens.cvx.recognition import recognise
from cvxsens.cvx.variables import Variables
from cvxsens.solve import optimiser
from cvxsens.solve.methods import clipped_line, interior_point
from cvxsens.solve.methods.sums_of_squares import SumsOfSquares

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")
TABLE = plain.simulate(2, 60)
A = np.array([1.0, 2.0, 3.0, 0.5])
SPELLINGS = [
    lambda w: cp.sum_squares(w) <= 9,
    lambda w: 2 * cp.norm(w / A - 1) + 1 <= 4,
    lambda w: cp.mean(cp.square(w - A)) <= 0.5,
    lambda w: A @ cp.multiply(A, w) ** 2 / 3 - 2 <= 7,
    lambda w: cp.sum(w**2 / A + 1) <= 12,
    lambda w: 5 - cp.quad_over_lin(A - w, 2) >= 1,
    lambda w: -cp.norm(w[1:] - 2) >= -1e-3,
    lambda w: cp.sum(cp.square(w - 1)[:3]) * 1e-9 <= 4e-9,
    lambda w: cp.norm(np.diag(A) @ w) <= 3,
    lambda w: cp.sum_squares(w - cp.mean(w)) <= 1,
    lambda w: cp.norm(np.ones((2, 4)) @ w) <= 1,
    lambda w: cp.norm(cp.hstack([w, w])) <= 1,
    lambda w: 3 * cp.square(A @ w) - 1 <= 20,
]
OTHERS = [
    lambda w: cp.sum_squares(w) <= cp.sum(w),
    lambda w: cp.sum_squares(w) + cp.sum_squares(w - 1) <= 9,
    lambda w: cp.norm(w, 3) <= 1,
    lambda w: cp.norm(cp.pos(w - 1)) <= 1,
    lambda w: cp.sum(w**4) <= 1,
    lambda w: cp.sum(w**2 - w) <= 1,
    lambda w: cp.square(cp.norm(w, 1)) <= 1,
    lambda w: cp.sum_squares(w - A) <= 0,
    lambda w: cp.norm(w) <= -1,
    lambda w: cp.norm(w) <= np.inf,
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_an_ellipsoid_says_what_its_constraint_does(spelling):
    w = cp.Variable(4)
    constraint = spelling(w)
    found = recognise(constraint, Reader(Variables([w]), {}))
    assert found.kind == "ellipsoid"
    for w.value in np.random.default_rng(0).uniform(0, 4, (3, 4)):
        assert found.excess(w.value, 1) == pytest.approx(constraint.expr.value, rel=1e-12)


@pytest.mark.parametrize("spelling", OTHERS)
def test_nothing_else_is_taken_for_one(spelling):
    w = cp.Variable(4)
    with pytest.raises(UnreadableError), np.errstate(all="ignore"):
        recognise(spelling(w), Reader(Variables([w]), {}))


def spread(w, arm):
    return [cp.sum_squares(w) <= 1.1 * arm.nominal @ arm.nominal]


def two_parts(w, arm):
    errors = w - arm.nominal
    return [cp.norm(errors[:12]) <= 1, 3 * cp.mean(errors[8:] ** 2) <= 0.5]


@pytest.mark.parametrize(
    ("name", "stated", "options"),
    [
        ("odds", spread, {}),
        ("tolerance", spread, {"sample_weights": "survey"}),
        ("nominal", two_parts, {"outcome_model": "linear"}),
        ("variance", two_parts, {"stabilized": False}),
        ("chi2", spread, {}),
    ],
)
@pytest.mark.parametrize("method", ["clipped line", "diagonal interior point"])
def test_bounds_and_dual_values(name, stated, options, method, monkeypatch):
    if method != "clipped line":
        monkeypatch.setattr(optimiser, "METHODS", [kind for kind in optimiser.METHODS if kind is not SumsOfSquares])
    study, model = study_of(TABLE, "mean", **options), SETS[name][0] & cs.constraint(stated)
    bounds, expected = study.bounds(model), plain.bounds(plain.arms(TABLE, "mean", **options), *SETS[name][1], stated)
    assert bounds.solver == method
    assert ends(bounds) == pytest.approx(expected, abs=1e-6)
    duals = study.bounds(model, solver="CLARABEL").duals
    assert bounds.duals["dual"].to_numpy() == pytest.approx(duals["dual"].to_numpy(), rel=1e-3, abs=1e-5)
    assert bounds.duals["binds"].tolist() == duals["binds"].tolist()


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_the_dual_value_of_a_fixed_weight_counts_the_cone(solver):
    def family(step):
        return cs.constraint(lambda w, arm: [w[0] == arm.nominal[0] + 1 + step, cp.norm(w - arm.nominal) <= 2])

    study = study_of(TABLE, "mean", sample_weights="survey")
    duals = study.bounds(family(0), solver=solver).duals.set_index("term")["dual"]
    before, after = (ends(study.bounds(family(step), solver=solver)) for step in (-1e-3, 1e-3))
    assert duals["constraint 1"].to_numpy() == pytest.approx((after - before) / 2e-3 * [-1, 1], rel=1e-3)


def test_a_bootstrap_compiles_nothing(monkeypatch):
    study, model = study_of(TABLE, "mean"), cs.OddsRatio(2) & cs.constraint(spread)
    expected = study.bounds(model, n_boot=3, seed=0, solver="ECOS").replicates[["lower", "upper"]]
    monkeypatch.delattr(compilation, "Compiled")
    found = study.bounds(model, n_boot=3, seed=0).replicates[["lower", "upper"]]
    assert found.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-6)


def test_an_unfinished_iteration_gives_way_to_the_next_method(monkeypatch):
    study, model = study_of(TABLE, "mean"), cs.OddsRatio(2) & cs.constraint(spread)
    expected = study.bounds(model)
    monkeypatch.setattr(clipped_line, "_MOST_STEPS", 0)
    assert study.bounds(model).solver == "diagonal interior point"
    monkeypatch.setattr(interior_point, "MOST_STEPS", 3)
    bounds = study.bounds(model)
    assert bounds.solver == "CLARABEL"
    assert ends(bounds) == pytest.approx(ends(expected), abs=1e-6)


def test_an_empty_or_unbounded_set_is_left_to_the_general_method():
    study = study_of(TABLE, "mean")
    with pytest.raises(cs.InfeasibleError):
        study.bounds(cs.OddsRatio(2) & cs.constraint(lambda w, arm: [cp.norm(w) <= 1]))
    with pytest.raises(cs.UnboundedError):
        study_of(TABLE, "mean", stabilized=False).bounds(cs.constraint(lambda w, arm: [cp.norm(w[:5]) <= 9]))


def test_one_compile_serves_both_ends(monkeypatch):
    compilation.require_known_layout()
    compiles, honest = [], cp.Problem.get_problem_data
    monkeypatch.setattr(cp.Problem, "get_problem_data", lambda *a, **k: compiles.append(a[1]) or honest(*a, **k))
    study, model = study_of(TABLE, "mean"), cs.OddsRatio(2) & cs.Divergence("kl", 0.05)
    study.bounds(model)
    assert compiles == [cp.SCS]
    study.bounds(model, solver="CLARABEL")
    assert compiles == [cp.SCS, cp.SCS, cp.CLARABEL]
