"""Any convex constraint gives bounds and dual values, and a degenerate set gives its bounds or a true reason."""

import cvxpy as cp
import numpy as np
import plain
import pytest
from pairs import ends, study_of

import cvxsens as cs
from cvxsens.solve import rescaling

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")
TABLE = plain.simulate(0, 50)
STUDY = study_of(TABLE, "mean")


def moments(w, arm):
    terms = arm.data[["x1", "x2", "flag"]].to_numpy()
    return terms.T @ cp.diag(w - arm.nominal) @ terms / arm.size


UNUSUAL = {
    "diagonal": lambda w, arm: [cp.Variable((3, 3), diag=True) == moments(w, arm)],
    "diagonal, by entries": lambda w, arm: [
        (v := cp.Variable((2, 2), diag=True))[0, 0] <= w / arm.nominal,
        w <= 1.5 * v[0, 0] * arm.nominal,
    ],
    "sparse": lambda w, arm: [cp.Variable((3, 3), sparsity=([0, 1, 2, 0, 1], [0, 1, 2, 1, 0])) == moments(w, arm)],
    "negative": lambda w, arm: [cp.Variable((3, 3), NSD=True) == moments(w, arm) - 0.05 * np.eye(3)],
    "complex": lambda w, arm: [(z := cp.Variable(complex=True)) == w[0] + 1j * w[1], cp.abs(z) <= 2.5],
    "power cone": lambda w, arm: [cp.geo_mean((w / arm.nominal)[:5], approx=False) >= 0.99],
    "nuclear": lambda w, arm: [cp.normNuc(moments(w, arm)) <= 0.1],
}


@pytest.mark.parametrize("name", UNUSUAL)
@pytest.mark.filterwarnings("ignore:Reading from a sparse")
def test_any_variable_or_cone_gives_bounds_and_dual_values(name):
    bounds = STUDY.bounds(cs.OddsRatio(3) & cs.constraint(UNUSUAL[name]))
    expected = plain.bounds(plain.arms(TABLE, "mean"), UNUSUAL[name], plain.odds_ratio(3))
    assert ends(bounds) == pytest.approx(expected, abs=1e-5)
    assert bounds.duals["dual"].notna().all()


def test_a_constraint_that_cvxpy_gives_no_dual_value_still_gives_bounds():
    def stated(w, arm):
        return [cp.RelEntrConeQuad(w[:3], arm.nominal[:3], t := cp.Variable(3), 2, 2), cp.sum(t) <= 0.1]

    expected = plain.bounds(plain.arms(TABLE, "mean"), stated, plain.odds_ratio(3))
    assert ends(STUDY.bounds(cs.OddsRatio(3) & cs.constraint(stated))) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("size", [cp.norm, cp.sum_squares, cp.norm1, lambda x: cp.sum(x**2)])
def test_a_ball_of_no_radius_gives_the_estimate(size):
    bounds = STUDY.bounds(cs.constraint(lambda w, arm: [size(w - arm.nominal) <= 0]))
    assert ends(bounds) == pytest.approx([STUDY.estimate] * 2, abs=1e-6)


@pytest.mark.parametrize("solver", [None, "ECOS"])
@pytest.mark.parametrize(
    ("stated", "reason"),
    [
        (lambda w, arm: [w <= 0], "no weights but zero"),
        (lambda w, arm: [cp.sum(w) == 0], "no weights but zero"),
        (lambda w, arm: [w >= 2, w <= 1], "limits cross"),
    ],
)
def test_a_degenerate_set_gives_a_true_reason(stated, reason, solver):
    with pytest.raises(cs.CvxsensError, match=reason):
        STUDY.bounds(cs.constraint(stated), solver=solver)


def test_a_set_with_no_interior_is_named_as_such():
    with pytest.raises(cs.SolverError, match="no interior"):
        STUDY.bounds(cs.constraint(lambda w, arm: [cp.sum(cp.kl_div(w, arm.nominal)) <= 0]))


@pytest.mark.parametrize("order", [1, 2])
def test_a_set_of_huge_weights_is_not_called_empty(order):
    far, near = (cs.constraint(lambda w, arm, at=at: [cp.norm(w - at, order) <= at / 10]) for at in (1e7, 1.0))
    assert ends(STUDY.bounds(far)) == pytest.approx(ends(STUDY.bounds(near)), abs=1e-6)


def test_a_wrong_guess_at_the_sizes_gives_no_wrong_bound(monkeypatch):
    monkeypatch.setattr(rescaling, "MOST_ROUNDS", 1)
    cubes = cs.constraint(lambda w, arm: [cp.sum(cp.abs(1e-8 * (w - arm.nominal)) ** 3) <= 1e-24])
    with pytest.raises(cs.SolverError):
        STUDY.bounds(cs.OddsRatio(3) & cubes)


@pytest.mark.parametrize("order", [1, 2])
def test_a_family_that_sets_a_parameter_in_a_cone(order):
    def model(radius):
        ball = cs.constraint(lambda w, arm: [cp.norm(w - arm.nominal, order) <= radius])
        return ball & cs.EstimatingEquations("x1", target="nominal")

    radius = cp.Parameter(nonneg=True)
    shared = model(radius)

    def family(value):
        radius.value = value
        return shared

    columns = ["lower", "upper", "ci_lower", "ci_upper"]
    found, expected = (STUDY.sweep(each, [1, 2], n_boot=1, seed=0).to_frame()[columns] for each in (family, model))
    assert found.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-6)


NEAR_A_FIT = {
    "exactly": lambda gap: gap == 0,
    "in each observation": lambda gap: cp.abs(gap) <= 0.1,
    "in norm": lambda gap: cp.norm(gap) <= 1,
}


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("how", NEAR_A_FIT)
@pytest.mark.parametrize(("degree", "origin", "unit"), [(3, 1930, 10), (1, 1.7e9, 86_400), (1, 0, 1e8), (2, 0, 1e-5)])
def test_free_coefficients_give_one_set_whatever_the_origin_and_units_of_their_terms(degree, origin, unit, how, solver):
    def near_a_polynomial(origin, unit):
        def stated(w, arm):
            terms = np.vander(origin + unit * arm.data["x1"].to_numpy(), degree + 1)
            return [NEAR_A_FIT[how](arm.odds_ratio(w) - terms @ cp.Variable(degree + 1))]

        return cs.constraint(stated)

    study, box = study_of(plain.simulate(0, 900), "mean"), cs.OddsRatio(2)
    centred = study.bounds(box & near_a_polynomial(0, 1))
    assert ends(study.bounds(box & near_a_polynomial(origin, unit), solver=solver)) == pytest.approx(
        ends(centred), abs=1e-5
    )
    assert near_a_polynomial(origin, unit).contains(study, centred.weights["lower"])


@pytest.mark.filterwarnings("ignore:.*levels with fewer than 5 observations")
@pytest.mark.parametrize("how", NEAR_A_FIT)
@pytest.mark.parametrize(("degree", "origin"), [(1, 1.7e9), (2, 1930)])
@pytest.mark.parametrize("shape", ["in small strata", "through a few levels"])
def test_free_coefficients_may_each_be_in_only_a_few_constraints(shape, degree, origin, how):
    def in_small_strata(w, arm, origin):
        terms = np.vander(origin + 10 * arm.data["x1"].to_numpy(), degree + 1)
        return [NEAR_A_FIT[how](5 * (arm.odds_ratio(w) - terms @ cp.Variable(degree + 1)))]

    def through_a_few_levels(w, arm, origin):
        level, terms = cp.Variable(4), np.vander(origin + 10 * np.arange(4.0), degree + 1)
        near = cp.abs(arm.odds_ratio(w) - level[np.digitize(arm.data["x1"], [-0.7, 0, 0.7])]) <= 0.1
        return [near, NEAR_A_FIT[how](20 * (level - terms @ cp.Variable(degree + 1)))]

    def bounds(origin):
        small, few = cs.constraint(in_small_strata)(origin).within("site"), cs.constraint(through_a_few_levels)(origin)
        return ends(study.bounds(cs.OddsRatio(2) & (small if shape == "in small strata" else few)))

    table = plain.simulate(0, 120)
    study = study_of(table.assign(site=table.groupby("a").cumcount() // 4), "att")
    assert bounds(origin) == pytest.approx(bounds(0), abs=1e-5)


def test_coefficients_of_each_stratums_own_stay_apart_and_may_be_redundant():
    def near_a_line(spelt):
        def stated(w, arm):
            terms = np.column_stack(spelt(np.ones(len(arm)), arm.data["x1"].to_numpy()))
            return [cp.abs(arm.odds_ratio(w) - terms @ cp.Variable(terms.shape[1])) <= 0.1]

        return cs.OddsRatio(2) & cs.constraint(stated).within("site")

    study = study_of(plain.simulate(0, 900).assign(site=np.arange(900) % 6), "mean")
    plainest, redundant = (
        study.bounds(near_a_line(each)) for each in (lambda one, x: [one, x], lambda one, x: [one, 1e6 + x, x])
    )
    assert ends(redundant) == pytest.approx(ends(plainest), abs=1e-6) and "interior point" in redundant.solver
