"""Whatever goes wrong in a solver or in a user's code ends in a clear error or a counted failure."""

import clarabel
import cvxpy as cp
import highspy
import numpy as np
import pytest
from cvxpy.reductions.solvers import defines
from sklearn.linear_model import LogisticRegression
from small_study import CONIC_SOLVERS, SECOND_SOLVER, SOLVERS, ends, same, simulate, study_of

import cvxsens as cs
from cvxsens.solve.methods import backends

TABLE = simulate(80)
STUDY = study_of(TABLE, estimand="att")
BOX = cs.OddsRatio(2)
LINEAR = cs.OddsRatio(3) & cs.EstimatingEquations("age + score")
CONE = cs.Divergence("kl", 0.1) & cs.OddsRatio(3)
ONE_STEP = {
    "CLARABEL": {"max_iter": 1},
    "ECOS": {"max_iters": 1},
    "SCS": {"max_iters": 1},
    "HIGHS": {"simplex_iteration_limit": 1, "presolve": "off"},
}
CONTROL = TABLE.index[TABLE["z"] == 0][0]


def resamples_without(row, n_boot, seed):
    n = len(TABLE)
    return [row not in np.random.default_rng([seed, b]).integers(0, n, n) for b in range(n_boot)]


def break_solvers(monkeypatch, *names):
    def crash(*args, **kwargs):
        raise RuntimeError("the factorisation broke")

    for name in names:
        monkeypatch.setattr(type(defines.SOLVER_MAP_CONIC[name]), "solve_via_data", crash)
    if "CLARABEL" in names:
        monkeypatch.setattr(clarabel, "DefaultSolver", crash)


def spoil_answers(monkeypatch, change):
    """Every solve is called optimal, but its variables are changed."""
    honest = backends.ReusableProblem.unpack_results

    def unpack(problem, *args):
        honest(problem, *args)
        for variable in problem.variables():
            if variable.value is not None and variable.size > 1:
                variable.save_value(change(variable.value))

    monkeypatch.setattr(backends.ReusableProblem, "unpack_results", unpack)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_that_stops_early_gives_no_bound(solver):
    with pytest.raises(cs.SolverError, match=rf"{solver} failed on the lower bound of the arm z = 0.*solver_options"):
        STUDY.bounds(LINEAR, solver=solver, solver_options=ONE_STEP[solver])


@pytest.mark.parametrize(("solver", "option"), [("CLARABEL", "max_iter"), ("ECOS", "max_iters"), ("SCS", "max_iters")])
@pytest.mark.parametrize("model", [LINEAR, CONE], ids=["linear", "cone"])
def test_any_iteration_limit_gives_the_right_bound_or_none(solver, option, model):
    expected, outcomes = ends(STUDY.bounds(model)), set()
    for limit in [5, 100, 100_000] if solver == "SCS" else [3, 8, 100]:
        try:
            bounds = STUDY.bounds(model, solver=solver, solver_options={option: limit})
        except cs.SolverError:
            outcomes.add("refused")
        else:
            assert ends(bounds) == pytest.approx(expected, abs=1e-6 * TABLE["y"].std())
            outcomes.add("solved")
    assert outcomes == {"refused", "solved"}


def test_an_early_stop_is_never_a_sensitivity_value():
    with pytest.raises(cs.SolverError, match="ECOS"):
        STUDY.sensitivity_value(cs.OddsRatio, solver="ECOS", solver_options=ONE_STEP["ECOS"])


def test_an_early_stop_is_a_failed_row_of_a_comparison_of_solvers():
    options = {solver: ONE_STEP[solver] for solver in SOLVERS}
    rows = cs.compare_solvers(STUDY, LINEAR, SOLVERS, solver_options=options)
    assert rows["status"].tolist() == ["failed"] * len(SOLVERS)
    assert rows[["lower", "upper"]].isna().all(axis=None)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_unknown_option_is_named(solver):
    with pytest.raises(cs.CvxsensError, match="most_steps"):
        STUDY.bounds(BOX, solver=solver, solver_options={"most_steps": 3})


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_named_solver_that_raises_never_falls_back(monkeypatch, solver):
    break_solvers(monkeypatch, solver)
    with pytest.raises(cs.SolverError, match=f"{solver} failed.*the factorisation broke"):
        STUDY.bounds(LINEAR, solver=solver)


def test_the_automatic_method_falls_back_and_records_it(monkeypatch):
    expected = STUDY.bounds(CONE)
    break_solvers(monkeypatch, "CLARABEL")
    bounds = STUDY.bounds(CONE)
    assert (expected.solver, bounds.solver) == ("CLARABEL", SECOND_SOLVER)
    assert ends(bounds) == same(ends(expected))


def test_every_solver_failing_is_an_error_that_lists_them(monkeypatch):
    break_solvers(monkeypatch, *SOLVERS)
    with pytest.raises(cs.SolverError, match=".*".join(CONIC_SOLVERS)):
        STUDY.bounds(CONE)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "change",
    [lambda x: x * 1.01, lambda x: x[::-1].copy(), np.zeros_like, lambda x: x * np.nan],
    ids=["scaled", "reversed", "zero", "nan"],
)
def test_a_wrong_answer_called_optimal_is_refused(monkeypatch, solver, change):
    spoil_answers(monkeypatch, change)
    with pytest.raises(cs.SolverError, match=f"{solver} failed"):
        STUDY.bounds(LINEAR, solver=solver)


@pytest.mark.parametrize("model", [BOX, LINEAR, CONE], ids=["box", "linear", "cone"])
def test_a_feasible_answer_that_is_not_optimal_is_refused(monkeypatch, model):
    interface = type(defines.SOLVER_MAP_CONIC["CLARABEL"])
    honest = interface.solve_via_data

    def solve_for_the_other_end(self, data, *args, **kwargs):
        return honest(self, {**data, "c": -data["c"]}, *args, **kwargs)

    monkeypatch.setattr(interface, "solve_via_data", solve_for_the_other_end)
    with pytest.raises(cs.SolverError, match="CLARABEL failed"):
        STUDY.bounds(model, solver="CLARABEL")


@pytest.mark.parametrize("status", [cp.INFEASIBLE, cp.UNBOUNDED])
def test_a_false_verdict_on_the_set_is_not_believed(monkeypatch, status):
    monkeypatch.setattr(backends.ReusableProblem, "status", status)
    with pytest.raises(cs.SolverError, match="could not be confirmed"):
        STUDY.bounds(LINEAR, solver="ECOS")


@pytest.mark.parametrize("model", [LINEAR, BOX & cs.Lipschitz(0.3, "score")], ids=["simplex", "cutting"])
def test_a_fast_method_whose_simplex_stops_early_is_replaced(monkeypatch, model):
    expected, honest = STUDY.bounds(model, n_boot=2, seed=0), highspy.Highs.run

    def run_no_steps(self):
        self.setOptionValue("simplex_iteration_limit", 0)
        return honest(self)

    monkeypatch.setattr(highspy.Highs, "run", run_no_steps)
    bounds = STUDY.bounds(model, n_boot=2, seed=0)
    assert "HiGHS" in expected.solver
    assert "CLARABEL" in bounds.solver
    assert (*ends(bounds), bounds.ci_lower) == same((*ends(expected), expected.ci_lower))


def test_a_solver_that_is_not_installed():
    absent = min({"COPT", "CPLEX", "GUROBI", "MOSEK", "XPRESS"} - set(cp.installed_solvers()))
    with pytest.raises(cs.SolverError, match=f"{absent} is not installed.*CLARABEL"):
        STUDY.bounds(BOX, solver=absent)
    assert cs.compare_solvers(STUDY, BOX, [absent, "CLARABEL"])["status"].tolist() == ["not installed", "optimal"]


def test_a_solver_that_lacks_the_cone_offers_others():
    with pytest.raises(cs.SolverError, match=r"HIGHS cannot solve.*Use CLARABEL"):
        STUDY.bounds(CONE, solver="HIGHS")


def test_a_solver_that_raises_in_some_resamples_is_counted(monkeypatch):
    interface, rows = type(defines.SOLVER_MAP_CONIC["ECOS"]), []
    honest = interface.solve_via_data

    @cs.constraint
    def watched(w, arm):
        rows[:] = arm.data.index
        return [w <= 1e3]

    def crash_without_one_row(*args, **kwargs):
        if CONTROL not in rows:
            raise RuntimeError("the factorisation broke")
        return honest(*args, **kwargs)

    monkeypatch.setattr(interface, "solve_via_data", crash_without_one_row)
    with pytest.warns(cs.BootstrapWarning, match="the factorisation broke"):
        bounds = STUDY.bounds(BOX & watched, solver="ECOS", n_boot=6, seed=0)
    assert (bounds.replicates["status"] == "failed").tolist() == resamples_without(CONTROL, 6, 0)


class NeedsOneRow(cs.Box):
    def limits(self, arm):
        arm.data.loc[CONTROL]
        return arm.nominal / 2, arm.nominal * 2


def test_a_set_that_raises_in_some_resamples_is_counted():
    with pytest.warns(cs.BootstrapWarning, match=r"NeedsOneRow.*raised KeyError"):
        bounds = STUDY.bounds(NeedsOneRow(), n_boot=30, seed=0, interval="percentile")
    lost = np.array(resamples_without(CONTROL, 30, 0))
    kept = STUDY.bounds(BOX, n_boot=30, seed=0).replicates[~lost]
    assert (bounds.n_failed, bounds.n_feasible, bounds.n_infeasible) == (lost.sum(), len(kept), 0)
    assert bounds.replicates.loc[lost, ["lower", "upper"]].isna().all(axis=None)
    assert (bounds.ci_lower, bounds.ci_upper) == same((kept["lower"].quantile(0.025), kept["upper"].quantile(0.975)))
    assert f"{lost.sum()} of 30 resamples were left out" in bounds.summary()


def test_a_set_that_raises_in_every_resample_leaves_no_interval():
    class NoRepeats(cs.Box):
        def __init__(self, gamma):
            self.gamma = gamma

        def limits(self, arm):
            if not arm.data.index.is_unique:
                raise ValueError("a row is repeated")
            return arm.nominal / self.gamma, arm.nominal * self.gamma

    with pytest.warns(cs.BootstrapWarning, match=r"no interval.*a row is repeated"):
        bounds = STUDY.bounds(NoRepeats(2), n_boot=4, seed=0)
    assert np.isnan([bounds.ci_lower, bounds.ci_upper]).all()
    assert ends(bounds) == same(ends(STUDY.bounds(BOX)))
    with pytest.raises(cs.ModelError, match=r"no interval.*a row is repeated"):
        STUDY.sensitivity_value(NoRepeats, n_boot=4, seed=0)


def test_a_set_that_raises_on_the_full_sample_keeps_its_cause():
    @cs.constraint
    def divides(w, arm):
        return [w <= 1 / 0]

    with pytest.raises(cs.ModelError, match="divides raised ZeroDivisionError") as raised:
        STUDY.bounds(BOX & divides)
    assert isinstance(raised.value.__cause__, ZeroDivisionError)


def test_a_learner_that_raises_in_some_resamples_is_counted():
    marked = TABLE.loc[CONTROL, "score"]

    class Brittle(LogisticRegression):
        def fit(self, inputs, target):
            if marked not in inputs:
                raise FloatingPointError("no descent")
            return super().fit(inputs, target)

    study = study_of(TABLE, covariates="score", weights=cs.Propensity(Brittle(), folds=1))
    with pytest.warns(cs.BootstrapWarning, match="Brittle raised FloatingPointError"):
        bounds = study.bounds(BOX, n_boot=10, seed=0)
    assert (bounds.replicates["status"] == "failed").tolist() == resamples_without(CONTROL, 10, 0)


@pytest.mark.parametrize(
    ("model", "options", "remedy"),
    [
        (BOX & cs.constraint(lambda w, arm: [cp.sum(cp.kl_div(w, arm.nominal)) <= 0]), {}, "Loosen that constraint"),
        (CONE, {"solver": "CLARABEL", "solver_options": {"time_limit": 1e-9}}, "limit of 1e-09 seconds.*To raise it"),
        (CONE, {"solver": "CLARABEL", "solver_options": {"max_iter": 1}}, "a greater 'max_iter'"),
    ],
)
def test_a_failure_with_its_own_remedy_gets_no_other(model, options, remedy):
    with pytest.raises(cs.SolverError, match=remedy + r".*No bound is given for .*[)>]\.$") as raised:
        STUDY.bounds(model, **options)
    assert not any(guess in str(raised.value) for guess in ("Rescale", "another solver", "Check or loosen"))


@pytest.mark.parametrize("solver", [None, "CLARABEL", "ECOS", "HIGHS"])
def test_weights_that_must_all_be_zero_are_an_empty_set(solver):
    with pytest.raises(cs.InfeasibleError, match="Loosen the constraints"):
        STUDY.bounds(cs.constraint(lambda w, arm: [w <= 0]), solver=solver)


def test_a_failure_with_no_known_cause_still_gets_advice():
    with pytest.raises(cs.SolverError, match="Check or loosen solver_options"):
        STUDY.bounds(LINEAR, solver="SCS", solver_options={"eps_abs": 0.5, "eps_rel": 0.5})
