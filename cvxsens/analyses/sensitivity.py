"""The sensitivity value, and the least parameter at which a family has any members."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from functools import partial
from typing import Any

from cvxsens.analyses.bounds import settings
from cvxsens.analyses.context import describe
from cvxsens.analyses.e_values import e_values, weighted
from cvxsens.analyses.search import Family, Path, first_crossing, gap_to, null_and_margin
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.endpoints.answer import Answer
from cvxsens.endpoints.emptiness import FIND_LEAST_FEASIBLE
from cvxsens.endpoints.solving import solve_model
from cvxsens.errors import BootstrapWarning, InfeasibleError, ModelError, argument, refuse_any, warned
from cvxsens.intervals.bootstrap import Bootstrap
from cvxsens.intervals.notes import doubts_about, resampling_notes
from cvxsens.intervals.options import Options
from cvxsens.models.base import name_of
from cvxsens.models.scoped import take_counts
from cvxsens.results.interval import Interval
from cvxsens.results.report import family_name, notes_that_hold
from cvxsens.results.sensitivity_value import SensitivityValue
from cvxsens.solve.solution import Status
from cvxsens.solve.solvers import SolverChoice

_LOOKS, _RESAMPLED_LOOKS = 16, 6


class _Walk:
    """Solves a family on the full sample at the values that a search asks for."""

    def __init__(self, family: Family, arms: Arms, estimand: Estimand, choice: SolverChoice) -> None:
        self.family, self.arms, self.estimand, self.choice = family, arms, estimand, choice
        self.empty: list[float] = []
        self.bounds: dict[float, tuple[float, float]] = {}
        self.last: Answer | None = None
        self.last_value = math.nan

    def solve(self, value: float) -> Answer:
        return solve_model(self.family.at(value), self.arms, self.estimand, self.choice)

    def at(self, value: float) -> tuple[float, float] | None:
        """The bounds, or None if the set is empty. A step may overshoot to where a bound is only a supremum."""
        if value in self.bounds:
            return self.bounds[value]
        solved = self.solve(value)
        status = solved.solver_status
        # At the very edge of emptiness a set has no interior, and no solver can tell on which side it is.
        if status is Status.FAILED and any(math.isclose(value, other, rel_tol=1e-3) for other in self.empty):
            return None
        if status is Status.INFEASIBLE:
            self.empty.append(value)
            return None
        if status is Status.FAILED:
            solved.require_bounds()
        self.last, self.last_value = solved, value
        self.bounds[value] = solved.extremes
        return self.bounds[value]

    def solved(self, path: Path) -> Answer:
        """Some answer that is not empty, or the error for a family that has none."""
        if self.last is not None:
            return self.last
        try:
            self.solve(path.stop).require_bounds()
        except InfeasibleError as error:
            error.args = (f"The family is empty at every value from {path.start:g} to {path.stop:g}. " + str(error),)
            raise
        raise InfeasibleError(f"The family is empty at every value from {path.start:g} to {path.stop:g}.")

    def is_nested(self, path: Path) -> bool:
        """Whether the bounds that were seen only widen along the path."""
        ordered = [self.bounds[value] for value in sorted(self.bounds, key=path.position)]
        slack = 1e-6 * max((upper - lower for lower, upper in ordered if math.isfinite(upper - lower)), default=0.0)
        return all(b[0] <= a[0] + slack and b[1] >= a[1] - slack for a, b in itertools.pairwise(ordered))


def least_feasible(family: Family, arms: Arms, estimand: Estimand, choice: SolverChoice, bracket: Any) -> float:
    walk, parameter = _Walk(family, arms, estimand, choice), family.parameter()
    path = Path.of(parameter, bracket)
    found = first_crossing(lambda value: -1.0 if walk.at(value) else math.nan, path, 1e-6)
    if found == path.start and bracket is None and parameter.name == "value":
        _doubt_start(walk, path, "is not empty")
    return found


def _doubt_start(walk: _Walk, path: Path, finding: str) -> list[str]:
    """A family that declares no parameter is searched from 1, which is its start only if its set is a point there."""
    lower, upper = walk.bounds[path.start]
    if upper - lower <= 1e-5 * (walk.estimand.outcome_size if walk.estimand.effect == "difference" else 1.0):
        return []
    note = (
        f"The family {finding} already at 1, where the search began, but it allows confounding there, so the answer "
        "may lie below 1. If its parameter starts elsewhere, as a radius or log gamma does, pass "
        + argument("bracket", python="bracket=(0, stop)")
        + "."
    )
    return warned([note])


def _reached_at_edge(walk: _Walk, name: str, point_value: float, value: float) -> str:
    """Where the null is reached as soon as there are any weights, the search has found the edge of emptiness."""
    for subject, found in (("bounds reach", point_value), ("interval reaches", value)):
        if any(math.isclose(found, empty, rel_tol=1e-5, abs_tol=1e-9) for empty in walk.empty):
            return (
                f"The {subject} the null as soon as the set has any members, at {name} = {found:.4g}. That value "
                "says where the set stops being empty, and is no evidence that the effect withstands confounding. "
                "Loosen the sets that make it empty, as with a tolerance or fewer terms."
            )
    return ""


def sensitivity_value(
    family: Family, arms: Arms, estimand: Estimand, options: Options, null: Any, margin: Any, bracket: Any
) -> SensitivityValue:
    refuse_any(
        (
            null is None and not estimand.is_comparison,
            "The mean under one rule has no null. Compare it with another rule, or pass " + argument("null") + ".",
        )
    )
    null, margin, targets = null_and_margin(estimand.null, null, margin, ": it is the least effect that would matter")
    parameter = family.parameter()
    path = Path.of(parameter, bracket)
    walk, bootstrap = _Walk(family, arms, estimand, options.choice), Bootstrap(arms, options, keep_fits=True)
    # The first answer that reaches the null, and the last that does not: each holds arrays of the sample's size.
    answers: dict[bool, tuple[float, Answer, Interval]] = {}

    def interval_gap(value: float) -> float:
        if walk.at(value) is None:
            return math.nan
        answer = walk.last if walk.last and walk.last_value == value else walk.solve(value)
        (interval,) = bootstrap.intervals([answer], f"{parameter.name} = {value:.4g}")
        found = gap_to(targets, interval.limits)
        rank = path.position(value) * (1 if found <= 0 else -1)
        if rank <= answers.get(found <= 0, (math.inf, None))[0]:
            answers[found <= 0] = rank, answer, interval
        return found

    if walk.at(path.start) is not None:
        walk.solved(path).require_bounds()  # With no bounds even at the start, there is nothing to search along.
    value = point_value = first_crossing(lambda value: gap_to(targets, walk.at(value)), path, 1e-8)
    solved = walk.solved(path)
    by_side = any("side" in each.program.reads for each in solved.endpoints)
    if by_side or parameter.name == "value" or not take_counts(solved.sets):
        value = point_value = first_crossing(lambda value: gap_to(targets, walk.at(value)), path, 1e-8, looks=_LOOKS)
    notes: list[str] = []
    resampled: dict[str, Any] = {"n_feasible": 0, "n_failed": 0}
    if options.n_boot:
        looks = 0 if walk.is_nested(path) and not by_side else _RESAMPLED_LOOKS
        value = first_crossing(interval_gap, path, 1e-6, point_value, looks)
        _, answer, interval = answers[math.isfinite(value)]
        resampled = {"n_feasible": interval.n_feasible, "n_failed": interval.n_failed, "_resampled": (interval,)}
        doubts = doubts_about(answer, interval)
        if math.isnan(interval.limits[0]):
            raise ModelError(f"The sensitivity value has no interval to rest on. {interval.left_out()}")
        notes += dict.fromkeys(filter(None, [interval.widened(), interval.left_out(), interval.heuristic(), *doubts]))
        notes += resampling_notes([solved], options, interval.separated)
        warned(["At the sensitivity value: " + doubt for doubt in doubts], BootstrapWarning)
    if value == path.start and bracket is None and parameter.name == "value":
        notes += _doubt_start(walk, path, "reaches the null")
    notes += (at_edge := warned([_reached_at_edge(walk, parameter.name, point_value, value)]))
    lower, upper = walk.bounds[min(walk.bounds, key=path.position)]
    notes += notes_that_hold(
        (
            walk.empty and not at_edge,
            "The family is empty at its first values: " + FIND_LEAST_FEASIBLE + " where that ends.",
        ),
        (math.inf in (value, point_value), f"The search ended at {parameter.name} = {path.stop:g}."),
        (
            margin is not None and (lower > targets[1] or upper < targets[0]),
            "The effect lies outside the margin from the start, so this value is no evidence of equivalence.",
        ),
    )
    shown = next((each for each in (value, point_value) if math.isfinite(each)), path.stop)
    model = name_of(family(shown))
    context = describe(arms, estimand, [solved], notes)
    plain = partial(weighted, arms, bootstrap if options.n_boot else None)
    e_value_fields, why_not = e_values(arms, estimand, context.estimate, targets, options.level, plain)
    return SensitivityValue(
        value=value,
        point_value=point_value,
        parameter=parameter.name,
        null=null,
        margin=margin,
        model=model,
        _family=family_name(model, parameter.name, shown),
        **resampled,
        **settings(options),
        _context=replace(context, notes=(*context.notes, *why_not)),
        **e_value_fields,
    )
