"""E-values (VanderWeele and Ding, 2017), from the ratio and the interval that hold with no hidden confounding."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.cvx.portable import Portable
from cvxsens.endpoints.solving import nominal_estimate, solve_model
from cvxsens.intervals.bootstrap import Bootstrap
from cvxsens.models.odds_ratio import OddsRatio
from cvxsens.results.report import formatter, percent, span
from cvxsens.solve.solvers import SolverChoice


@dataclass(frozen=True)
class Unconfounded:
    """An estimate with no hidden confounding, and its interval if it has one."""

    estimate: float
    interval: tuple[float, float] | None = None


@dataclass(frozen=True)
class EValues:
    """The E-values are NaN where there are none. For a ratio, the ``notes`` then say why."""

    of_estimate: float = math.nan
    of_interval: float = math.nan
    text: Portable[Callable[[int | None], str]] | None = None
    """Takes a number of digits to the words for a summary."""
    notes: tuple[str, ...] = ()


def e_values(
    arms: Arms,
    estimand: Estimand,
    estimate: float,
    targets: Sequence[float],
    confidence: float,
    find_unconfounded: Callable[[Estimand], Unconfounded],
) -> EValues:
    if estimand.effect == "difference":
        return EValues()
    obstacle = _obstacle(arms, estimand, estimate, targets)
    if obstacle:
        return EValues(notes=(f"There is no E-value, since {obstacle}.",))

    # Both arms' risks are known, so an odds ratio needs none of the usual approximations to a risk ratio.
    ratio = find_unconfounded(replace(estimand, effect="ratio"))
    positive_targets = [target for target in targets if target > 0]
    of_estimate = e_value(ratio.estimate, ratio.estimate, positive_targets)
    of_interval = of_estimate if ratio.interval is None else e_value(*ratio.interval, positive_targets)
    name = "risk ratio" if arms.measure.two_values == (0, 1) else "ratio of means"

    def text(digits: int | None) -> str:
        show = formatter([ratio.estimate, *(ratio.interval or ())], digits)
        pattern = ".4g" if digits is None else f".{digits}f"
        words = f"{of_estimate:{pattern}} for the {name} {show(ratio.estimate)}"
        if ratio.interval:
            interval = span(*ratio.interval, show)
            words += f", and {of_interval:{pattern}} for its {percent(confidence)} interval {interval}"
        return words

    return EValues(of_estimate, of_interval, Portable(text))


def _obstacle(arms: Arms, estimand: Estimand, estimate: float, targets: Sequence[float]) -> str:
    """Why this ratio has no E-value; empty if it has one."""
    if not arms.measure.is_linear:
        return "it is not defined for a ratio of quantiles"
    if np.nanmin(arms.measure.values) < 0:
        return "it needs an outcome that cannot be negative"
    if math.isnan(estimate):
        return "this model gives no estimate without hidden confounding to start from"
    if max(targets) <= 0:
        return "no confounder moves a ratio to 0 or below"
    if estimand.effect == "odds_ratio" and list(targets) != [1]:
        return "it is defined for risk ratios, and only an odds ratio of 1 fixes the risk ratio"
    return ""


def weighted_estimate(arms: Arms, bootstrap: Bootstrap | None, estimand: Estimand) -> Unconfounded:
    """The estimate under the nominal weights, and with a ``bootstrap`` its interval."""
    if bootstrap is None:
        return Unconfounded(nominal_estimate(arms, estimand))
    answer = solve_model(partial(OddsRatio, 1), arms, estimand, SolverChoice())
    estimate = nominal_estimate(arms, estimand)
    (interval,) = bootstrap.intervals([answer], "E-value")
    return Unconfounded(estimate, interval.limits)


def e_value(lower: float, upper: float, targets: Sequence[float] = (1.0,)) -> float:
    """The E-value for moving the nearer endpoint of a range of risk ratios to the nearest target; 1 if it holds one."""
    if math.isnan(lower) or math.isnan(upper):
        return math.nan
    if upper <= 0:
        return math.inf
    bias = min(max(1.0, lower / target, target / upper) for target in targets)
    return bias + math.sqrt(bias * (bias - 1))
