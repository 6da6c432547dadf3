"""Studies and intersections drawn at random: whichever method they take, they give a plain program's bounds."""

import convex_sets
import cvxpy as cp
import numpy as np
import plain
import pytest
from pairs import ESTIMANDS, SETS, ends, study_of
from small_study import SECOND_SOLVER

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.CvxsensWarning")


def variance_of_weights(seed):
    return lambda w, arm: [cp.sum_squares(w - cp.mean(w)) <= 1.3 * w.size * arm.nominal.var()]


BOXES = ["odds", "risk"]
# Each list of choices adds one set to the intersection. A function is a user's set, and a name is built in.
METHODS = {
    "sort and scan": [BOXES, [*BOXES, "positivity"]],
    "HiGHS simplex": [["nominal", "tolerance", "equations"], [*BOXES, convex_sets.polytope]],
    "HiGHS cutting planes": [["lipschitz"], ["risk", "nominal", convex_sets.absolute_values]],
    "clipped line": [["variance", "chi2"]],
    "exponential tilt": [["kl"]],
    "sort and move": [["tv"]],
    "diagonal interior point": [[*BOXES, "nominal"], [convex_sets.ellipsoid], [variance_of_weights]],
    "CLARABEL": [[*BOXES, "nominal"], ["kl", "tv", convex_sets.huber, *convex_sets.POWER, *convex_sets.SEMIDEFINITE]],
    "clipped line, in an intersection": [[*BOXES, "nominal"], ["variance", "chi2", convex_sets.ellipsoid]],
}


def drawn(method, seed):
    """A study and a model, and their plain counterparts."""
    rng = np.random.default_rng([seed, list(METHODS).index(method)])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    table = plain.simulate(rng.integers(1000), pick(60, 75), pick("normal", "tied", "binary", "skewed"), 0.4)
    estimand = pick(*ESTIMANDS[1:-1])
    options = {
        "weights": pick("logistic", "score"),
        "stabilized": pick(True, True, False),
        "sample_weights": pick(None, "copies", "survey"),
        "outcome_model": pick(None, None, "linear"),
    }
    model, sets = None, []
    for chosen in (pick(*choices) for choices in METHODS[method]):
        ours, theirs = SETS[chosen] if chosen in SETS else (cs.constraint(chosen(seed)), [chosen(seed)])
        model, sets = ours if model is None else model & ours, sets + theirs
    named = pick("CLARABEL", "SCS" if method == "CLARABEL" else SECOND_SOLVER)
    return study_of(table, estimand, **options), model, plain.arms(table, estimand, **options), sets, named


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("method", METHODS)
def test_a_method_and_a_named_solver_agree_with_a_plain_program(method, seed):
    study, model, arms, sets, named = drawn(method, seed)
    try:
        expected = plain.bounds(arms, *sets)
    except plain.EmptyError:
        for solver in (None, named):
            assert study.compare({"": model}, solver=solver).to_frame()["status"].item() == "infeasible"
        return
    for solver in (None, named):
        bounds = study.bounds(model, solver=solver)
        assert ends(bounds) == pytest.approx(expected, abs=1e-5 * arms[0].whole["y"].std()), solver
        assert bounds.solver == (solver or method.split(",")[0])
