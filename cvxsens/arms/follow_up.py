"""The follow-up stage of an arm: each complete observation is weighted for those that were lost."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.loss import Loss, reverse_kaplan_meier
from cvxsens.arms.stage import FOLLOW_UP, Stage, StageName
from cvxsens.arms.target import TargetPopulation
from cvxsens.arrays import Floats
from cvxsens.data.draws import Draws
from cvxsens.errors import CvxsensError


@dataclass(frozen=True, eq=False)
class FollowUpFit:
    """A ``loss`` in a block of resamples. Its model is fitted once, and serves every arm and population."""

    loss: Loss
    draws: Draws

    @cached_property
    def _modelled(self) -> tuple[Floats, dict[int, CvxsensError]]:
        """Every observation's chance of being complete in each resample, and the fits that failed."""
        assert self.loss.model is not None
        return self.loss.model.chances(self.draws)

    def added_to(self, arm: ArmData, arm_words: str) -> ArmData:
        """From a block with all its observations, that of the complete ones, with follow-up as its last stage."""
        is_complete = self.loss.is_complete[arm.observations]
        sample_weights = arm.source.sample_weights
        failures: dict[int, CvxsensError] = {}
        least_chance = 1.0
        if self.loss.model is None:
            earlier_weights = reduce(np.multiply, (stage.fitted for stage in arm.stages))
            chances = reverse_kaplan_meier(arm.outcome, ~is_complete, sample_weights * earlier_weights)
        else:
            earlier_weights = np.ones(sample_weights.shape)
            of_everyone, failed_fits = self._modelled
            failures.update(failed_fits)
            chances = np.take(of_everyone, arm.observations, axis=1)
            least_chance = float(chances[0].min(initial=1.0, where=sample_weights[0] > 0))
        weights = _Weights(sample_weights, earlier_weights, 1 / chances)
        failures.update(self._carry_curves_on(arm, arm_words, weights))

        stage = Stage(
            name=StageName(FOLLOW_UP),
            reached=TargetPopulation(self.loss.sample, arm.observations, arm.target.sample_weights),
            terms=arm.sample.roles.censoring,
            offset=1.0,
            find_fitted=lambda: weights.of_follow_up,
            least_chance=least_chance,
        )
        whole = replace(
            arm,
            source=replace(arm.source, sample_weights=weights.of_sample),
            stages=(*arm.stages, stage),
            failures={**failures, **arm.failures},
        )
        in_order_of_value = np.argsort(arm.values[0, is_complete], kind="stable")
        return whole.part(np.flatnonzero(is_complete)[in_order_of_value])

    def _carry_curves_on(self, arm: ArmData, arm_words: str, weights: _Weights) -> dict[int, CvxsensError]:
        """Mend the weights of each resample whose follow-up ends too soon, and return those that cannot be mended.

        Dropping such a resample would pull the interval inwards. So its curve stays level: the weight that has no
        complete observation to go to is given to a late one of the full sample.
        """
        combined = weights.of_sample * weights.of_earlier_stages
        is_complete = self.loss.is_complete[arm.observations]
        is_late = self.loss.is_followed_to_the_end[arm.observations]
        failures: dict[int, CvxsensError] = {}
        for b in np.flatnonzero(~combined[:, is_late].any(axis=1)).tolist():
            shortfall = self.loss.shortfall(arm.observations[combined[b] > 0], arm_words)
            if shortfall is None:
                continue
            heirs = np.flatnonzero(self.loss.possible_heirs(arm.observations) & (weights.of_earlier_stages[b] > 0))
            if self.draws.is_full or not len(heirs) or not combined[b].any():
                failures[b] = shortfall
                continue
            unplaced = combined[b].sum() - combined[b, is_complete] @ weights.of_follow_up[b, is_complete]
            weights.hand_over(b, heirs[0], max(unplaced, 0.0))
        return failures


@dataclass(eq=False)
class _Weights:
    """The three factors of each observation's weight in an arm, with a row for each resample."""

    of_sample: Floats
    of_earlier_stages: Floats
    of_follow_up: Floats

    def hand_over(self, b: int, heir: int, weight: float) -> None:
        """Give one observation this much weight in all."""
        self.of_sample = self.of_sample.copy()
        self.of_sample[b, heir] = weight / self.of_earlier_stages[b, heir]
        self.of_follow_up[b, heir] = 1.0
