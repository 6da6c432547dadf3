"""The method for any convex set, and for any named solver: the homogenised program, refined until it is certified."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from cvxsens.arrays import Floats
from cvxsens.containers import grouped
from cvxsens.cvx.runtime import CVXPY_LOCK
from cvxsens.solve import solvers
from cvxsens.solve.cuts import Cuts
from cvxsens.solve.methods.attempts import Attempt, attempts, usual_attempt
from cvxsens.solve.methods.backends import AT_LIMIT, Report, ThroughCvxpy, run_clarabel
from cvxsens.solve.methods.goals import AnyInterior, AnyMember, BestDirection, Goal, GreatestRatio, GreatestSum
from cvxsens.solve.methods.interface import Method, NoRemedyError, Workspace
from cvxsens.solve.program import Program
from cvxsens.solve.proofs.conic import ConicDuals, ConicEmptiness, ConicOptimum, ConicSupremum
from cvxsens.solve.proofs.interface import GAP_TOLERANCE, VIOLATION_TOLERANCE, NoProof, Proof
from cvxsens.solve.scaled import ScaledProgram
from cvxsens.solve.solution import Solution

_FALLBACKS = ("CLARABEL", "ECOS", "SCS")
_LEAST_T = 1e-8
_NO_RELAXATION = 1e-7
_NO_INTERIOR = (
    "the set has no interior, or too thin a one to compute with: all its members lie on the edge of a curved "
    "constraint. Loosen that constraint a little, or state what it forces as equations, such as w == arm.nominal"
)


@dataclass(frozen=True, eq=False)
class _Loaded:
    """A goal as a solver holds it. ``run`` takes a cost and the solver's options."""

    goal: Goal
    run: Callable[[Floats, dict[str, object]], Report]


@dataclass(eq=False)
class _Scaling:
    """One scaling of the region, with the work on it that serves any numerator."""

    scaled: ScaledProgram
    is_bounded: bool = False
    """Whether a solver has found that the weights cannot grow for ever."""
    loaded: dict[tuple[type[Goal], str, bytes], _Loaded] = field(default_factory=dict)
    """By the kind of goal, the solver and the denominator. Compiling a goal can take as long as solving it."""


class ConicSolvers(Method):
    """The named solver, or else each fallback in turn."""

    serves_a_named_solver = True

    def accepts(self, program: Program) -> bool:
        return self.region.batch == 1 and not self.region.ball

    @cached_property
    def _guessed(self) -> _Scaling:
        return _Scaling(self.workspace.scaled)

    def proofs(self, program: Program, sign: int) -> Iterator[Proof]:
        named = self.workspace.choice.name
        names = [named] if named else [name for name in _FALLBACKS if name in solvers.installed()]
        for name in names:
            try:
                yield from _Search(self.workspace, self._guessed, name, program, sign).proofs()
            except solvers.MismatchError:
                if named:
                    raise

    def explain(self, rejections: Sequence[Solution]) -> Solution:
        by_solver = grouped((rejection.method, rejection) for rejection in rejections if rejection.message)
        failures = [_most_telling(name, own) for name, own in by_solver.items()]
        if self.workspace.choice.name:
            return failures[0]
        reasons = "; ".join(f"{failure.method}: {failure.message}" for failure in failures)
        has_remedy = any(failure.has_remedy for failure in failures)
        return Solution.failure("Every installed conic solver", reasons, has_remedy=has_remedy)


def _most_telling(solver: str, rejections: Sequence[Solution]) -> Solution:
    """The first failure that has a remedy, or else the first of all."""
    failure = next((rejection for rejection in rejections if rejection.has_remedy), rejections[0])
    advice = solvers.TOO_ROUGH.get(solver, "")
    return Solution.failure(solver, failure.message + advice, has_remedy=failure.has_remedy or bool(advice))


class _Search:
    """One solver's attempts on a program. ``scaling``, ``cuts`` and ``attempt`` are those of the present attempt."""

    def __init__(self, workspace: Workspace, guessed: _Scaling, solver: str, program: Program, sign: int) -> None:
        self.workspace = workspace
        self.solver = solver
        self.program = program
        self.sign = sign
        self.started = time.perf_counter()
        self.guessed = guessed
        self.guessed_cuts = Cuts(program.region.lazy, guessed.scaled)
        self.seen: Floats | None = None
        """The variables of the last answer, right or not, as a guide to their sizes."""
        self._begin(usual_attempt(solver))

    def proofs(self) -> Iterator[Proof]:
        has_sought_interior = False
        for attempt in attempts(self.solver, self.guessed.scaled, is_named=bool(self.workspace.choice.name)):
            if attempt.is_last_resort and not has_sought_interior:
                self._require_interior()
                has_sought_interior = True
            if attempt.sizes != "seen" or self.seen is not None:
                self._begin(attempt)
                yield from self._proofs_of_attempt()
        if not has_sought_interior:
            self._require_interior()

    def _begin(self, attempt: Attempt) -> None:
        self.attempt = attempt
        if attempt.sizes == "guessed":
            self.scaling = self.guessed
            self.cuts = self.guessed_cuts
            return
        region = self.program.region
        if attempt.sizes == "seen":
            self.scaling = _Scaling(ScaledProgram(region, self.seen))
        else:
            self.scaling = _Scaling(ScaledProgram(region, rescale=False))
        self.cuts = Cuts(region.lazy, self.scaling.scaled)
        self.seen = None

    def _proofs_of_attempt(self) -> Iterator[Proof]:
        """An empty set can pass for an unbounded one or for a numerical failure, so both start a search for members."""
        # This goes first because its cuts keep the main program bounded.
        at_infinity = self._value_at_infinity()
        goal, report = self._reach(GreatestRatio if self.program.is_fractional else GreatestSum)
        if self.program.objective.is_ratio:
            is_unbounded = at_infinity >= self._value(goal, report) - GAP_TOLERANCE
        else:
            is_unbounded = at_infinity > GAP_TOLERANCE
        if not is_unbounded:
            yield self._optimum(goal, report)
            yield from self._seek_members()
            return
        supremum = self._supremum(at_infinity, goal, report)
        yield from self._seek_members()
        if self.workspace.has_members:
            yield supremum
        else:
            yield NoProof(self.solver, "it could not tell whether the set is empty")

    def _optimum(self, goal: Goal, report: Report) -> Proof:
        if report.trouble:
            remedy = solvers.more_steps(self.solver) if report.trouble == AT_LIMIT else ""
            return NoProof(self.solver, report.trouble + remedy, has_remedy=bool(remedy))
        t = goal.scale(report.point)
        if t < _LEAST_T:
            return NoProof(self.solver, "the weights at its optimum are too large to compute with")
        return ConicOptimum(self.solver, self.cuts, goal.variables(report.point) / t, goal.multipliers(report.duals))

    def _supremum(self, limit: float, goal: Goal, report: Report) -> Proof:
        if report.trouble:
            return ConicSupremum(self.solver, limit, None, 0.0)
        duals = ConicDuals.of(self.cuts, goal.multipliers(report.duals))
        z = goal.variables(report.point) / max(goal.scale(report.point), 1.0)
        return ConicSupremum(self.solver, limit, duals, z)

    def _seek_members(self) -> Iterator[Proof]:
        """Offer a proof that the set is empty. If that is rejected, note whether the search found a member."""
        if self.workspace.has_members:
            return
        goal, report = self._reach(AnyMember)
        if report.trouble:
            return
        duals = ConicDuals.of(self.cuts, goal.multipliers(report.duals))
        if duals.form.dual_distances(duals.multipliers).sum() < 1e-10:
            yield ConicEmptiness(self.solver, duals, goal.variables(report.point))
        self.workspace.has_members = bool(_relaxation(goal, report) < _NO_RELAXATION)

    def _require_interior(self) -> None:
        """Raise if the set itself is why no answer has passed."""
        self._begin(usual_attempt(self.solver))
        if not (self.workspace.has_members and self.guessed.scaled.form.is_curved):
            return
        if abs(_relaxation(*self._reach(AnyInterior))) < _NO_RELAXATION:
            raise NoRemedyError(self.solver, _NO_INTERIOR)

    def _value_at_infinity(self) -> float:
        """The objective along the best direction in which the weights can grow for ever; NaN if none is found."""
        if not self.scaling.scaled.is_open_ended or self.scaling.is_bounded:
            return np.nan
        goal, report = self._reach(BestDirection)
        saw_every_direction = bool(self._denominator.all()) and not self.cuts.lazy
        # If the solver is wrong about this, the optimum will fail its certificate.
        self.scaling.is_bounded = saw_every_direction and "infeasible" in report.trouble.lower()
        if report.trouble or not goal.violation(report.point) <= VIOLATION_TOLERANCE:
            return np.nan
        return self._value(goal, report)

    def _value(self, goal: Goal, report: Report) -> float:
        """The standardised objective at a solver's point."""
        if report.trouble:
            return np.nan
        return -float(self._cost(goal) @ report.point) / self.program.region.n

    def _cost(self, goal: Goal) -> Floats:
        return goal.cost(self.scaling.scaled.gradient(self.program, self.sign))

    @property
    def _denominator(self) -> Floats:
        denominator = self.program.objective.denominator
        return np.ones(self.program.region.n) if denominator is None else denominator

    def _reach(self, kind: type[Goal]) -> tuple[Goal, Report]:
        """Solve for a goal, adding lazy constraints until the answer violates none."""
        scaled = self.scaling.scaled
        for round_number in range(self.cuts.most_rounds):
            goal, report = self._run(kind)
            if not len(report.point):
                return goal, report
            t = max(goal.scale(report.point), _LEAST_T)
            z = scaled.clipped(goal.variables(report.point) / t)
            if kind.seeks_the_optimum and round_number == 0:
                self.seen = scaled.point(z)
            is_empty = kind is AnyMember and report.point[-1] > VIOLATION_TOLERANCE
            if report.trouble or is_empty or not self.cuts.separate(z * t, t):
                return goal, report
            if not scaled.is_open_ended:  # There, the cuts may be all that keeps the program bounded.
                self.cuts.prune(z * t, t)
        return goal, Report(0.0, "some lazy constraints were still violated after many rounds of adding them")

    def _run(self, kind: type[Goal]) -> tuple[Goal, Report]:
        """Solve once, with the cuts that are held now."""
        choice = self.workspace.choice
        with CVXPY_LOCK:
            loaded = self._loaded(kind)
            time_limit = choice.time_limit(self.solver, loaded.goal.form.matrix.nnz)
            if time.perf_counter() - self.started > solvers.SOLVES_IN_ALL * time_limit:
                raise NoRemedyError(self.solver, solvers.out_of_time(self.solver, time_limit, solvers.SOLVES_IN_ALL))
            scale = 1.0 if kind.is_relaxed else self.attempt.objective_scale
            options = choice.options_for(self.solver, self.attempt.settings, time_limit)
            report = loaded.run(scale * self._cost(loaded.goal), options)
        self.workspace.solver_seconds += report.seconds
        if report.seconds >= time_limit and self.solver in solvers.TIME_OPTIONS:
            raise NoRemedyError(self.solver, solvers.out_of_time(self.solver, time_limit))
        return loaded.goal, report._replace(duals=report.duals / scale)

    def _loaded(self, kind: type[Goal]) -> _Loaded:
        key = (kind, self.solver, self._denominator.tobytes())
        if key in self.scaling.loaded:
            return self.scaling.loaded[key]
        goal = kind(self.scaling.scaled, self.cuts.form, self._denominator)
        if self.solver == "CLARABEL" and not self.workspace.choice.name:
            loaded = _Loaded(goal, partial(run_clarabel, goal.form))
        else:
            loaded = _Loaded(goal, ThroughCvxpy(goal.form, self.solver).run)
        if not self.cuts.lazy:  # Cuts change from one solve to the next.
            self.scaling.loaded[key] = loaded
        return loaded


def _relaxation(goal: Goal, report: Report) -> float:
    """The least relaxation that a solver found; NaN unless its weights meet the relaxed constraints."""
    if report.trouble or not goal.violation(report.point) <= VIOLATION_TOLERANCE:
        return np.nan
    return float(report.point[-1])
