"""Time limits, solvers that cannot do the job, and what is assumed of cvxpy."""

import cvxpy as cp
import pytest
from cvxpy.reductions.solvers import defines
from small_study import ends, same, simulate, study_of

import cvxsens as cs
from cvxsens.cvx import compilation
from cvxsens.solve import solvers
from cvxsens.solve.methods import highs

STUDY = study_of(simulate(80), estimand="att")
LINEAR = cs.OddsRatio(3) & cs.EstimatingEquations("age + score")
CONE = cs.Divergence("kl", 0.1) & cs.OddsRatio(3)


@pytest.fixture
def no_time(monkeypatch):
    monkeypatch.setattr(solvers, "SECONDS", 1e-9)
    monkeypatch.setattr(solvers, "SOLVES_IN_ALL", 1e12)


@pytest.mark.parametrize("solver", ["CLARABEL", "HIGHS", "SCIPY"])
def test_the_time_limit_names_an_option_that_raises_it(no_time, solver):
    with pytest.raises(cs.SolverError, match="time limit of 1e-09 seconds") as raised:
        STUDY.bounds(LINEAR, solver=solver)
    option = {"time_limit": 1}
    option = {"scipy_options": option} if solver == "SCIPY" else option
    assert f"solver_options={option}" in str(raised.value)
    more = {"scipy_options": {"time_limit": 60}} if solver == "SCIPY" else {"time_limit": 60}
    assert ends(STUDY.bounds(LINEAR, solver=solver, solver_options=more)) == same(ends(STUDY.bounds(LINEAR)))


def test_the_automatic_method_tries_no_other_solver_when_time_is_up(no_time):
    with pytest.raises(cs.SolverError, match=r"CLARABEL failed.*time limit") as raised:
        STUDY.bounds(cs.constraint(lambda w, arm: [cp.norm(w[:9], 3) <= 9, w <= 5]))
    assert "ECOS:" not in str(raised.value)


def test_a_solver_without_a_clock_is_stopped_between_solves(monkeypatch):
    monkeypatch.setattr(solvers, "SOLVES_IN_ALL", 1e-9)
    with pytest.raises(cs.SolverError, match=r"ECOS failed.*time limit.*CLARABEL"):
        STUDY.bounds(LINEAR, solver="ECOS")


def test_the_simplex_has_a_time_limit_too(monkeypatch):
    expected = STUDY.bounds(LINEAR)
    monkeypatch.setattr(highs.highspy.Highs, "getNumNz", lambda self: 0)
    monkeypatch.setattr(highs, "SECONDS", 0.0)
    bounds = STUDY.bounds(LINEAR)
    assert (expected.solver, bounds.solver) == ("HiGHS simplex", "CLARABEL")
    assert ends(bounds) == same(ends(expected))


def test_a_solver_that_gives_no_dual_values_is_refused(monkeypatch):
    interface = type(defines.SOLVER_MAP_CONIC["ECOS"])
    honest = interface.invert

    def without_duals(self, *arguments):
        solution = honest(self, *arguments)
        solution.dual_vars = {}
        return solution

    monkeypatch.setattr(interface, "invert", without_duals)
    with pytest.raises(cs.SolverError, match=r"ECOS gives no dual values.*CLARABEL"):
        STUDY.bounds(LINEAR, solver="ECOS")


def test_without_ecos_naming_it_gives_the_install_command(monkeypatch):
    monkeypatch.undo()  # Where ECOS is absent, naming it would skip the test.
    monkeypatch.setattr(solvers, "installed", lambda: ("CLARABEL", "SCS"))
    with pytest.raises(cs.SolverError, match=r'ECOS is not installed.*CLARABEL.*pip install ".*[/\\].*\[solvers\]"'):
        STUDY.bounds(LINEAR, solver="ECOS")


def test_a_quadratic_solver_that_does_not_converge_says_why():
    with pytest.raises(cs.SolverError, match=r"OSQP is made for quadratic programs.*CLARABEL"):
        STUDY.bounds(LINEAR, solver="OSQP", solver_options={"max_iter": 5})


@pytest.mark.parametrize("change", [lambda data: data | {"b": data["b"][::-1]}, lambda data: {}], ids=["order", "keys"])
def test_a_cvxpy_with_another_layout_is_refused(monkeypatch, change):
    honest = cp.Problem.get_problem_data

    def changed(*arguments, **options):
        data, *rest = honest(*arguments, **options)
        return change(data), *rest

    monkeypatch.setattr(cp.Problem, "get_problem_data", changed)
    compilation.require_known_layout.cache_clear()
    with pytest.raises(cs.SolverError, match=r"cannot read the conic form of cvxpy.*pip install"):
        STUDY.bounds(CONE)
