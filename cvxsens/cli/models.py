"""The flags that name models, and the family that they make together."""

from __future__ import annotations

import functools
import operator
from argparse import Namespace
from collections.abc import Callable

import cvxsens as cs
from cvxsens import arguments
from cvxsens.analyses import search
from cvxsens.arms.stage import FOLLOW_UP, SELECTION

# The order is part of the interface: when no flag has several values, the first that is given is the one varied.
MODELS: dict[str, Callable[[float, Namespace], cs.ConstraintSet]] = {
    "odds_ratio": lambda gamma, _: cs.OddsRatio(gamma),
    "quantile_balancing": lambda gamma, _: cs.QuantileBalancing(gamma),
    "risk_ratio": lambda gamma, _: cs.RiskRatio(gamma),
    "variance_ratio": lambda r2, _: cs.VarianceRatio(r2),
    "divergence": lambda radius, flags: cs.Divergence(flags.divergence_kind or "kl", radius),
    "positivity": lambda delta, _: cs.Positivity(delta),
    "lipschitz": lambda constant, flags: cs.Lipschitz(constant, on=flags.lipschitz_on),
    "follow_up_gamma": lambda gamma, _: cs.OddsRatio(arguments.ratio("follow_up_gamma", gamma)).at(FOLLOW_UP),
    "selection_gamma": lambda gamma, _: cs.OddsRatio(arguments.ratio("selection_gamma", gamma)).at(SELECTION),
    "estimating_equations": lambda tolerance, flags: cs.EstimatingEquations(
        flags.equation_terms, tolerance=tolerance, target=flags.equation_target or "population"
    ),
}
STAGE_OF = {"follow_up_gamma": FOLLOW_UP, "selection_gamma": SELECTION}
"""The flags that name their stage. The others are about the study's default stage."""


def named_models(flags: Namespace) -> dict[str, list[float]]:
    """The values of each model flag that was given. A bare --estimating-equations has a tolerance of 0."""
    given = dict(vars(flags))
    if flags.doubly_sharp:
        given["odds_ratio"] = flags.doubly_sharp
    return {name: given[name] or [0.0] for name in MODELS if given[name] is not None}


class Family:
    """The intersection of the named models, as a function of the one that varies."""

    def __init__(self, flags: Namespace) -> None:
        self._flags = flags
        self._named = named_models(flags)
        self.varied = max(self._named, key=lambda name: len(self._named[name]))
        self.stage = STAGE_OF.get(self.varied)
        self.values = self._named[self.varied]
        self.models = [self(value) for value in self.values]
        self.parameter = search.Family.of(self).parameter().name

    def __call__(self, value: float) -> cs.ConstraintSet:
        sets = []
        for name, values in self._named.items():
            parameter = value if name == self.varied else values[0]
            sets.append(MODELS[name](parameter, self._flags))
        return functools.reduce(operator.and_, sets)
