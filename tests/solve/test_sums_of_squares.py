"""Box constraints, a few totals and a few sums of squares: one method solves a whole block of resamples."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import plain
import pytest
from pairs import ends, study_of

import cvxsens as cs
from cvxsens.intervals import block
from cvxsens.solve import optimiser
from cvxsens.solve.methods import sums_of_squares

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.CvxsensWarning")
TABLE = plain.simulate(2, 90)
BOX = cs.OddsRatio(2.5)
EQUATIONS = cs.EstimatingEquations("x1")
SAME = {"n_boot": 6, "seed": 0}


def spread(factor):
    return lambda w, arm: [cp.sum_squares(w) <= factor * arm.nominal @ arm.nominal]


def near_nominal(w, arm):
    return [cp.norm(w - arm.nominal) <= 0.2 * np.linalg.norm(arm.nominal)]


def overlapping(w, arm):
    errors = w - arm.nominal
    is_flagged = arm.data["flag"].to_numpy() == 1
    return [cp.norm(errors[is_flagged]) <= 1.5, cp.mean(cp.multiply(errors, arm.nominal) ** 2) <= 2]


def unlike_copies(w, arm):
    return [cp.norm(cp.multiply(np.linspace(1, 3, w.size), w - arm.nominal)) <= 4]


def unlike_limits(w, arm):
    return [w[::2] <= 1.1 * arm.nominal[::2], *spread(1.05)(w, arm)]


@pytest.fixture
def solved_alone(monkeypatch):
    """The arms of each resample that was not solved in a batch."""
    resamples = []
    honest = block.solve_endpoints

    def solve_endpoints(sets, arms, *others):
        if arms[0].sample_weights.ndim == 1:
            resamples.append(arms)
        return honest(sets, arms, *others)

    monkeypatch.setattr(block, "solve_endpoints", solve_endpoints)
    return resamples


def without_the_method(monkeypatch):
    others = [kind for kind in optimiser.METHODS if kind is not sums_of_squares.SumsOfSquares]
    monkeypatch.setattr(optimiser, "METHODS", others)


@pytest.mark.parametrize(
    ("stated", "in_a_batch"),
    [(spread(1.05), True), (overlapping, True), (unlike_copies, False), (unlike_limits, False)],
)
def test_each_resample_has_the_bounds_of_a_plain_program(stated, in_a_batch, solved_alone):
    bounds = study_of(TABLE, "mean").bounds(BOX & cs.constraint(stated), n_boot=3, seed=0)
    assert bounds.solver == "clipped line"
    assert len(solved_alone) == (0 if in_a_batch else 3)
    for b, replicate in bounds.replicates.iterrows():
        arms = plain.arms(plain.resample(TABLE, 0, b), "mean")
        assert ends(replicate) == pytest.approx(plain.bounds(arms, plain.odds_ratio(2.5), stated), abs=1e-6)


@pytest.mark.parametrize(
    ("model", "outcome", "options"),
    [
        (BOX & EQUATIONS & cs.constraint(spread(1.1)), "normal", {}),
        (BOX & EQUATIONS & cs.constraint(spread(50)), "skewed", {"sample_weights": "survey"}),
        (BOX & EQUATIONS & cs.constraint(spread(1.2)), "binary", {}),
        (BOX & cs.EstimatingEquations(tolerance=0.1) & cs.constraint(overlapping), "tied", {}),
        (BOX & cs.constraint(spread(1.05)).within("flag"), "normal", {"stabilized": False}),
        (BOX & cs.Divergence("chi2", 0.1), "normal", {"outcome_model": "linear"}),
        (EQUATIONS & cs.constraint(spread(1.3)), "normal", {}),
    ],
)
def test_the_default_interval_is_that_of_the_other_methods(model, outcome, options, solved_alone, monkeypatch):
    study = study_of(plain.simulate(2, 90, outcome), "mean", **options)
    bounds = study.bounds(model, **SAME)
    assert len(solved_alone) == SAME["n_boot"] - bounds.n_feasible < 3
    without_the_method(monkeypatch)
    expected = study.bounds(model, **SAME)
    assert (bounds.solver, expected.solver) == ("clipped line", "diagonal interior point")
    assert bounds.replicates["status"].tolist() == expected.replicates["status"].tolist()
    assert [bounds.ci_lower, bounds.ci_upper] == pytest.approx([expected.ci_lower, expected.ci_upper], rel=1e-6)


def staged_study(kind):
    if kind == "panel":
        table = cs.datasets.simulate_panel(300, 2, seed=0).data
        return cs.Study(table, outcome="score", treatment="treated", covariates="unwell", panel=("person", "period"))
    table = cs.datasets.simulate_trial(500, seed=0).data
    among = cs.Target(table.query("in_trial == 0")[["age"]], "age") if kind == "target" else None
    roles = {"outcome": "score", "treatment": "treated", "covariates": "age", "censoring": "age"}
    return cs.Study(table.query("in_trial == 1"), **roles, among=among)


@pytest.mark.parametrize(
    ("kind", "others", "stage", "method"),
    [
        ("trial", BOX & cs.EstimatingEquations("age"), "treatment", "clipped line"),
        ("trial", BOX.at("follow-up"), "follow-up", "clipped line"),
        ("trial", BOX & BOX.at("follow-up"), "overall", "clipped line"),
        ("trial", BOX & BOX.at("follow-up"), "follow-up", "banded interior point"),
        ("target", BOX.at("selection"), "selection", "clipped line"),
        ("target", BOX.at("selection") & BOX, "treatment", "banded interior point"),
        ("panel", BOX, "overall", "clipped line"),
    ],
)
def test_stages_get_the_bounds_of_a_conic_solver_and_links_are_declined(kind, others, stage, method):
    study = staged_study(kind)
    model = others & cs.constraint(near_nominal).at(stage)
    found, expected = (study.bounds(model, n_boot=3, seed=0, solver=solver) for solver in (None, "CLARABEL"))
    assert found.solver == method
    assert found.upper < study.bounds(others).upper - 1e-3
    assert ends(found) == pytest.approx(ends(expected), rel=1e-6)
    replicates = [bounds.replicates[["lower", "upper"]].to_numpy() for bounds in (found, expected)]
    assert replicates[0] == pytest.approx(replicates[1], rel=1e-6)
    assert [found.ci_lower, found.ci_upper] == pytest.approx([expected.ci_lower, expected.ci_upper], rel=1e-6)


def test_an_empty_resample_is_counted_as_empty():
    study = study_of(TABLE, "mean")
    model = BOX & EQUATIONS & cs.constraint(spread(0.97))
    found, expected = (study.bounds(model, n_boot=12, seed=0, solver=solver) for solver in (None, "CLARABEL"))
    assert set(found.replicates["status"]) == {"optimal", "infeasible"}
    assert found.replicates["status"].tolist() == expected.replicates["status"].tolist()


def test_a_correction_that_fails_in_a_batch_is_made_alone(monkeypatch):
    study = study_of(TABLE, "mean")
    model = BOX & EQUATIONS & cs.constraint(spread(1.1))
    expected = study.bounds(model, **SAME)
    honest = sums_of_squares.SumsOfSquares.accepts

    def accepts(self, program):
        is_correction_in_a_batch = self.region.batch > 1 and not program.objective.is_ratio
        return honest(self, program) and not is_correction_in_a_batch

    monkeypatch.setattr(sums_of_squares.SumsOfSquares, "accepts", accepts)
    bounds = study.bounds(model, **SAME)
    assert bounds.ci_upper == pytest.approx(expected.ci_upper)
    assert bounds.ci_upper > bounds.percentile_upper


@pytest.mark.parametrize("fixes_total", [False, True])
@pytest.mark.parametrize("radius", [0.999, 1.001])
def test_the_optimum_of_a_smaller_or_larger_set_is_not_believed(radius, fixes_total, monkeypatch):
    study = study_of(TABLE, "mean")
    model = (BOX & EQUATIONS if fixes_total else BOX) & cs.constraint(overlapping)
    expected = study.bounds(model)
    honest = sums_of_squares.clipped_line

    def mistaken(sets, *arguments):
        return honest(replace(sets, curvatures=sets.curvatures / radius**2), *arguments)

    monkeypatch.setattr(sums_of_squares, "clipped_line", mistaken)
    bounds = study.bounds(model)
    assert (expected.solver, bounds.solver) == ("clipped line", "diagonal interior point")
    assert ends(bounds) == pytest.approx(ends(expected), abs=1e-6)
