"""What the search for a sensitivity value costs, beside the one interval that it ends with."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cvxsens as cs
from benchmarks.timing import timed
from benchmarks.workloads import Row, simulated, simulated_study


def own_box(gamma: float) -> cs.ConstraintSet:
    def limits(w: Any, arm: cs.Arm) -> list[Any]:
        odds = arm.nominal - 1
        return [w >= 1 + odds / gamma, w <= 1 + odds * gamma]

    return cs.constraint(limits)


def with_equations(gamma: float) -> cs.ConstraintSet:
    return cs.OddsRatio(gamma) & cs.EstimatingEquations()


FAMILIES: dict[str, Callable[[float], cs.ConstraintSet]] = {
    "QuantileBalancing": cs.QuantileBalancing,
    "a box as a plain function": own_box,
    "OddsRatio & EstimatingEquations": with_equations,
}


def searches(quick: bool) -> Iterator[Row]:
    """The error is the distance from the null of the interval at the value that was found."""
    table = simulated(300 if quick else 3000, 6)
    same = {"n_boot": 20 if quick else 1000, "seed": 0}
    for name, family in FAMILIES.items():
        ours, found = timed(partial(simulated_study(table).sensitivity_value, family, **same))
        theirs, bounds = timed(partial(simulated_study(table).bounds, family(found.value), **same))
        work = f"sensitivity_value, {name}, 3,000 observations"
        yield Row(work, "one interval", ours, theirs, 4, abs(bounds.ci_lower), at_most=True)
