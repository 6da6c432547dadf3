"""What each stage must balance for quantile balancing to be sharp (compare Tan, 2025).

For the upper bound, go from the last stage to the first. ``Q[k]`` is the quantile regression of the outcome ``y`` on
the terms of stage ``k``, weighted by the later stages' extreme weights. The extreme weight ``u[k](y)`` is the stage's
upper limit where ``y > Q[k]``, and its lower limit elsewhere. Then go forwards:

    h[0](y) = y        h[k](y) = u[k](y) * (h[k-1](y) - h[k-1](Q[k]))

Stage ``k`` balances ``h[k-1](Q[k])``, which with one stage is just the quantile. The lower bound mirrors this. A stage
that fits no quantile counts with its fitted weights as ``u[k]``, and nothing is subtracted there. Any terms give valid
bounds, so none of this needs to be right.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.stage import Stage, StageName
from cvxsens.arrays import Floats
from cvxsens.data.sample import Sample
from cvxsens.models.declarations import RatioRange


@dataclass(frozen=True, eq=False)
class QuantileFitter:
    ratios: RatioRange
    fit: Callable[[ArmData, Sample], Floats]
    """Takes the arm at a stage, and its table with the outcomes and weights to fit, to the quantile less the mean."""


@dataclass(frozen=True, eq=False)
class _StageQuantile:
    """A stage's fitted ``quantile`` and the limits of its weights, for each observation of the arm."""

    quantile: Floats
    lower: Floats
    upper: Floats

    def extreme_weights(self, values: Floats, sign: int, tie: float) -> Floats:
        return np.where(sign * (values - self.quantile) > tie, self.upper, self.lower)


def terms_to_balance(
    arm: ArmData, fitters: Mapping[StageName, QuantileFitter], sign: int, shift: Floats | float
) -> dict[StageName, dict[str, Floats]]:
    """By name, the terms of each stage that has a fitter. The weights average the arm's values plus ``shift``."""
    tie = 1e-9 * arm.values.std()
    quantiles = _from_last_to_first(arm, fitters, sign, tie)
    # Each entry is h(Q) for the quantile Q of a stage to come, where h has passed through the stages so far.
    transformed = {name: fit.quantile + shift for name, fit in quantiles.items()}
    earlier_weights = np.ones(len(arm))
    terms: dict[StageName, dict[str, Floats]] = {}
    for stage in arm.weighted_stages:
        at_kink = transformed.pop(stage.name, 0.0)
        if stage.name in quantiles:
            terms[stage.name] = {"quantile": np.asarray(at_kink)}
            if len(terms) == 1:  # No earlier quantile has taken out the outcome's origin, which these weights multiply.
                terms[stage.name]["earlier weights"] = arm.values.std() * earlier_weights
        if not transformed:
            break
        for later, value in transformed.items():
            weights = stage.fitted
            if stage.name in quantiles:
                weights = quantiles[stage.name].extreme_weights(quantiles[later].quantile, sign, tie)
            transformed[later] = weights * (value - at_kink)
        earlier_weights = earlier_weights * stage.fitted
    return terms


def _from_last_to_first(
    arm: ArmData, fitters: Mapping[StageName, QuantileFitter], sign: int, tie: float
) -> dict[StageName, _StageQuantile]:
    """The quantiles are of the arm's values less their mean."""
    values = arm.values - arm.values.mean()
    quantiles = {}
    sample_weights = arm.source.sample_weights
    for stage in reversed(arm.weighted_stages):
        weights = stage.fitted
        if stage.name in fitters and len(values[stage.columns]):
            fitter = fitters[stage.name]
            at_stage = arm.at(stage.name)
            quantile = values.copy()
            training = _training_table(arm, stage, at_stage, sample_weights)
            quantile[stage.columns] = fitter.fit(at_stage, training) + values[stage.columns].mean()
            odds = stage.fitted - stage.offset
            lower, upper = np.sort([stage.offset + ratio * odds for ratio in fitter.ratios], axis=0)
            quantiles[stage.name] = _StageQuantile(quantile, lower, upper)
            weights = quantiles[stage.name].extreme_weights(values, sign, tie)
        sample_weights = sample_weights * weights
    return quantiles


def _training_table(arm: ArmData, stage: Stage, at_stage: ArmData, sample_weights: Floats) -> Sample:
    """The stage's table, in which the arm's rows have the measure's values and are weighted for the later stages."""
    table = at_stage.sample
    if len(arm.stages) == 1 and arm.measure.loss is None and stage.rows is None:
        return table
    outcome = np.full(table.n, np.nan)
    outcome[at_stage.observations] = arm.measure.values[arm.observations[stage.columns]]
    return table.with_outcome(outcome, at_stage.observations, sample_weights[stage.columns])
