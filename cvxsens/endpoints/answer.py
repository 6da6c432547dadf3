"""A model solved on the full sample, and why it has no bounds if it has none."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arms.view import Side
from cvxsens.arrays import Floats
from cvxsens.endpoints.emptiness import explain_empty
from cvxsens.endpoints.endpoint import Endpoint
from cvxsens.endpoints.risk_curve import RiskCurve
from cvxsens.errors import DataError, ModelError, SolverError, UnboundedError, argument
from cvxsens.models.base import ConstraintSet
from cvxsens.models.scoped import ScopedSet, is_staged
from cvxsens.nuisance.given import Given
from cvxsens.solve.solution import Solution, Status
from cvxsens.solve.solvers import SolverChoice

MakeModel = Callable[[], ConstraintSet]
"""Gives a model. It is called before each use, since a family may set a cvxpy Parameter or whatever its sets read."""


class UndefinedEffectError(DataError, ModelError):
    """The arms' means have bounds, but their ratio has none. Either the outcome or the model may be to blame."""


@dataclass(frozen=True, eq=False)
class TimeBound:
    """One ``side`` of the bounds on a quantile of a censored time, in the arm at ``place``."""

    place: int
    side: Side
    time: float
    """When that bound on the risk reaches the quantile's level ``q``; infinite if it does not during follow-up."""
    q: float
    curve: RiskCurve
    risk: Answer
    """The bounds on the arm's risk at that time, or at the curve's last time."""


@dataclass(frozen=True, eq=False)
class Answer:
    """The bounds on an estimand under a model."""

    make: MakeModel
    name: str
    sets: list[ScopedSet]
    arms: Arms
    estimand: Estimand
    choice: SolverChoice
    every_endpoint: tuple[Endpoint, ...]
    means: Floats
    """Each arm's lower and upper value. Under a joint set they are those at which the effect takes its bounds."""
    time_bounds: tuple[TimeBound, ...] = ()
    """For a quantile of a censored time, how each of the means was found. The endpoints are those of the risks."""

    @cached_property
    def endpoints(self) -> list[Endpoint]:
        """Those of the weighted arms."""
        return [endpoint for endpoint in self.every_endpoint if endpoint.program.is_weighted]

    @property
    def used_nominal(self) -> bool:
        is_read = any("nominal" in endpoint.program.reads for endpoint in self.endpoints)
        return is_read or self.arms.question.needs_nominal or is_staged(self.sets, self.arms.sample)

    @property
    def has_nominal(self) -> bool:
        """Whether a result can show the nominal weights. Nothing is fitted for show, but given ones need no fit."""
        return self.used_nominal or isinstance(self.arms.fits.recipe.weighting, Given)

    @property
    def solver(self) -> str:
        methods = dict.fromkeys(endpoint.solution.method for endpoint in self.endpoints)
        return " and ".join(filter(None, methods))

    @cached_property
    def _worst(self) -> list[Endpoint]:
        """Of the endpoints that the estimand rests on, those with the worst status."""
        needed = [
            endpoint
            for endpoint in self.every_endpoint
            if any(arm.place in self.estimand.places for arm, _ in endpoint.stated)
        ]
        worst_status = max(endpoint.solution.outcome for endpoint in needed)
        return [endpoint for endpoint in needed if endpoint.solution.outcome is worst_status]

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The effect at the arms' extreme means, even where those are only suprema or make a ratio meaningless."""
        bounds, _ = self.estimand.combine(self.means[None])
        lower, upper = bounds[0].tolist()
        return lower, upper

    @cached_property
    def _why_undefined(self) -> str:
        """Why a ratio of these means has no meaning; empty if it has one."""
        _, troubles = self.estimand.combine(self.means[None])
        return troubles.get(0, "")

    @property
    def solver_status(self) -> Status:
        return self._worst[0].solution.outcome

    @property
    def status(self) -> Status:
        """A ratio that has no meaning counts as a failure."""
        if self.solver_status is Status.OPTIMAL and self._why_undefined:
            return Status.FAILED
        return self.solver_status

    @property
    def bounds(self) -> tuple[float, float]:
        """NaN unless the status is optimal."""
        return self.extremes if self.status is Status.OPTIMAL else (np.nan, np.nan)

    @property
    def trouble(self) -> str:
        """In one sentence, why there are no bounds; empty if there are."""
        first = self._worst[0]
        if self.solver_status is Status.INFEASIBLE:
            labels = dict.fromkeys(endpoint.label for endpoint in self._worst)
            return f"The set is empty in {' and '.join(labels)}."
        if self.solver_status is Status.UNBOUNDED:
            return (
                f"The weights are unbounded in {first.label}: they grow without limit towards its {first.side} bound."
            )
        if self.solver_status is Status.FAILED:
            return (
                f"{first.solution.method} failed on the {first.side} bound of {first.label}: {first.solution.message}."
            )
        return self._why_undefined

    def require_bounds(self) -> tuple[float, float]:
        """The effect's bounds, or the error that says why there are none."""
        if self.solver_status is Status.INFEASIBLE:
            raise explain_empty(self._one_empty_endpoint_for_each_arm())
        if self.solver_status is Status.UNBOUNDED:
            raise UnboundedError(
                f"{self.name} gives no bound. {self.trouble} Join it with a set that limits the weights, such as "
                + argument("odds_ratio", 2, python="OddsRatio(2)")
                + ", "
                + argument("positivity", 0.01, python="Positivity(0.01)")
                + " or "
                + argument("estimating_equations", python="EstimatingEquations()")
                + "."
            )
        if self.solver_status is Status.FAILED:
            advice = advice_after(self._worst[0].solution, self.choice)
            raise SolverError(f"{self.trouble} No bound is given for {self.name}." + advice)
        if self._why_undefined:
            raise UndefinedEffectError(self._why_undefined)
        return self.bounds

    def _one_empty_endpoint_for_each_arm(self) -> list[Endpoint]:
        by_label: dict[str, Endpoint] = {}
        for endpoint in self.endpoints:
            if endpoint.solution.outcome is Status.INFEASIBLE:
                by_label.setdefault(endpoint.label, endpoint)
        return list(by_label.values())


def advice_after(failure: Solution, choice: SolverChoice) -> str:
    """What to try, unless the failure has said so itself: a guess would then lead away from the true cause."""
    if failure.has_remedy:
        return ""
    if not choice.name:
        return " Rescale the set's constraints."
    if choice.options:
        return " Check or loosen solver_options, or try solver=None."
    return " Name another solver, or " + argument("solver", None, python="leave solver=None") + "."
