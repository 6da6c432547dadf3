"""The ratio and the interval that E-values are computed from: those with no hidden confounding."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.cvx.portable import Portable
from cvxsens.endpoints.solving import nominal_estimate, solve_model
from cvxsens.intervals.bootstrap import Bootstrap
from cvxsens.models.odds_ratio import OddsRatio
from cvxsens.results.report import formatter, notes_that_hold, percent, span
from cvxsens.solve.solvers import SolverChoice

Plain = tuple[float, tuple[float, float] | None]


def e_values(
    arms: Arms,
    estimand: Estimand,
    estimate: float,
    targets: Sequence[float],
    confidence: float,
    plain: Callable[[Estimand], Plain],
) -> tuple[dict[str, Any], list[str]]:
    """A result's E-value fields, or else a note on why it has none. ``plain`` gives an estimate and its interval."""
    if estimand.effect == "difference":
        return {}, []
    obstacles = notes_that_hold(
        (not arms.measure.is_linear, "it is not defined for a ratio of quantiles"),
        (np.nanmin(arms.measure.values) < 0, "it needs an outcome that cannot be negative"),
        (math.isnan(estimate), "this model gives no estimate without hidden confounding to start from"),
        (max(targets) <= 0, "no confounder moves a ratio to 0 or below"),
        (
            estimand.effect == "odds_ratio" and list(targets) != [1],
            "it is defined for risk ratios, and only an odds ratio of 1 fixes the risk ratio",
        ),
    )
    if obstacles:
        return {}, [f"There is no E-value, since {obstacles[0]}."]
    # Both arms' risks are known, so an odds ratio needs none of the usual approximations to a risk ratio.
    ratio, interval = plain(replace(estimand, effect="ratio"))
    name = "risk ratio" if arms.measure.two_values == (0, 1) else "ratio of means"
    return e_value_fields(name, ratio, interval, [each for each in targets if each > 0], confidence), []


def weighted(arms: Arms, bootstrap: Bootstrap | None, estimand: Estimand) -> Plain:
    """The weighted estimate, and with a ``bootstrap`` its interval."""
    if bootstrap is None:
        return nominal_estimate(arms, estimand), None
    answer = solve_model(partial(OddsRatio, 1), arms, estimand, SolverChoice())
    return nominal_estimate(arms, estimand), bootstrap.intervals([answer], "E-value")[0].limits


def e_value(lower: float, upper: float, targets: Sequence[float] = (1.0,)) -> float:
    """The E-value for moving the nearer endpoint of a range of risk ratios to the nearest target; 1 if it holds one."""
    if math.isnan(lower) or math.isnan(upper):
        return math.nan
    ratio = min(max(1.0, lower / target, target / upper if upper > 0 else math.inf) for target in targets)
    return ratio + math.sqrt(ratio * (ratio - 1))


def e_value_fields(
    name: str, ratio: float, interval: tuple[float, float] | None, targets: Sequence[float], confidence: float
) -> dict[str, Any]:
    """A `SensitivityValue`'s E-values, from the ratio with no hidden confounding and its interval, if it has one."""
    of_estimate = e_value(ratio, ratio, targets)
    of_interval = of_estimate if interval is None else e_value(*interval, targets)

    def text(digits: int | None) -> str:
        show, pattern = formatter([ratio, *(interval or ())], digits), ".4g" if digits is None else f".{digits}f"
        return f"{of_estimate:{pattern}} for the {name} {show(ratio)}" + (
            f", and {of_interval:{pattern}} for its {percent(confidence)} interval {span(*interval, show)}"
            if interval
            else ""
        )

    return {"point_e_value": of_estimate, "e_value": of_interval, "_e_value_text": Portable(text)}
