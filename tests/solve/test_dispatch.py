"""Every method and solver gives the same bounds."""

import convex_sets
import numpy as np
import plain
import pytest
from pairs import SETS, ends, study_of
from small_study import CONIC_SOLVERS, SOLVERS

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")
CURVED = ("variance", "kl", "chi2")


@pytest.mark.parametrize("name", SETS)
def test_solvers_agree_with_the_automatic_method(name):
    table, model = plain.simulate(3, 30 if name == "lipschitz" else 60, "skewed"), SETS[name][0]
    study = study_of(table, "mean")
    automatic = ends(study.bounds(model))
    for solver in CONIC_SOLVERS if name in CURVED else SOLVERS:
        bounds = study.bounds(model, solver=solver)
        assert bounds.solver == solver
        assert ends(bounds) == pytest.approx(automatic, abs=1e-5 * table["y"].std()), solver


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("risk", "sort and scan"),
        ("quantile", "HiGHS simplex"),
        ("lipschitz", "HiGHS cutting planes"),
        ("chi2", "clipped line"),
    ],
)
def test_the_structure_chooses_the_method(name, method):
    assert study_of(plain.simulate(0, 60)).bounds(SETS[name][0]).solver == method


@pytest.mark.parametrize("outcome", ["normal", "tied", "binary", "skewed"])
def test_the_scan_finds_the_best_threshold(outcome):
    for seed in range(5):
        table = plain.simulate(seed, 40, outcome)
        (arm,) = plain.arms(table, "mean", "score", sample_weights="survey")
        low, high = (1 + (arm.nominal - 1) * factor for factor in (1 / 3, 3))
        splits = [above for cut in [*arm.values, np.inf] for above in (arm.values >= cut, arm.values < cut)]
        means = [arm.mean(np.where(above, high, low)) for above in splits]
        bounds = study_of(table, "mean", "score", sample_weights="survey").bounds(cs.OddsRatio(3))
        assert ends(bounds) == pytest.approx([min(means), max(means)], rel=1e-11, abs=1e-11)


@pytest.mark.parametrize(("name", "outcome"), [("tolerance", "binary"), ("equations", "skewed")])
def test_an_arm_large_enough_to_be_solved_from_a_subsample(name, outcome):
    table, (model, sets) = plain.simulate(7, 4600, outcome, shift=1.2), SETS[name]
    assert table["a"].sum() > 3000
    expected = plain.bounds(plain.arms(table, "mean"), *sets)
    assert ends(study_of(table, "mean").bounds(model)) == pytest.approx(expected, abs=1e-6 * table["y"].std())


@pytest.mark.parametrize("tolerance", [0, 0.02])
def test_a_large_arm_whose_rows_are_tied_in_the_dual_plane(tolerance):
    table = plain.simulate(8, 6000, "binary", shift=1.2)
    study, model = study_of(table, "mean"), cs.Positivity(0.001) & cs.EstimatingEquations(tolerance=tolerance)
    automatic = study.bounds(model)
    assert automatic.solver == "HiGHS simplex"
    assert ends(automatic) == pytest.approx(ends(study.bounds(model, solver="CLARABEL")), abs=1e-6)


@pytest.mark.parametrize(
    ("solver", "kind"),
    [
        ("HIGHS", convex_sets.ellipsoid),
        ("HIGHS", convex_sets.entropy),
        ("ECOS", convex_sets.power_cone),
        ("ECOS", convex_sets.eigenvalues),
    ],
)
def test_a_solver_that_lacks_a_cone_offers_one_that_has_it(solver, kind):
    with pytest.raises(cs.SolverError, match=f"{solver}.*CLARABEL"):
        study_of(plain.simulate(0, 40)).bounds(cs.constraint(kind(0)), solver=solver)


@pytest.mark.parametrize(("solver", "options"), [("CLARABEL", {"max_iter": 2}), ("SCS", {"max_iters": 3})])
def test_an_unfinished_solve_gives_no_number(solver, options):
    with pytest.raises(cs.SolverError, match=solver):
        study_of(plain.simulate(0, 60)).bounds(cs.VarianceRatio(0.2), solver=solver, solver_options=options)


def test_compare_solvers_has_a_row_for_each_outcome():
    study, model = study_of(plain.simulate(0, 60)), cs.VarianceRatio(0.2)
    options = {"SCS": {"max_iters": 3}}
    frame = cs.compare_solvers(study, model, [None, "CLARABEL", "HIGHS", "SCS"], solver_options=options)
    assert frame["status"].tolist() == ["optimal", "optimal", "unsupported", "failed"]
    assert frame[["lower", "upper"]][:2].to_numpy() == pytest.approx(
        np.tile(ends(study.bounds(model)), (2, 1)), abs=1e-6
    )
    assert frame["error"][1] == pytest.approx(np.abs(ends(frame.iloc[1]) - ends(frame.iloc[0])).max())
    assert frame["violation"][:2].max() < 1e-6
    assert frame[["lower", "upper"]][2:].isna().all(axis=None)
