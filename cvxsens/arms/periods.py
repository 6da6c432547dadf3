"""The stages of a strategy's arm: in each period a treatment, and then follow-up if anyone is lost."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.stage import FOLLOW_UP, TREATMENT, Stage, StageName
from cvxsens.arms.target import TargetPopulation
from cvxsens.arrays import Bools, Floats, Ints, row_sums
from cvxsens.data.people import People
from cvxsens.errors import CvxsensError, DataError
from cvxsens.nuisance.fits import Fits
from cvxsens.nuisance.periods import PeriodModels, follow_up_terms


class Step(NamedTuple):
    """One stage of a strategy, as the rows of those who ``reached`` it and which of them passed."""

    name: StageName
    period: int
    reached: Ints
    has_passed: Bools

    def chances(self, fits: Fits) -> Floats:
        """By resample and row of the whole panel, the chance of passing a stage of its kind, for those who did."""
        return fits.periods.of_treatment if self.name.kind == TREATMENT else fits.periods.of_staying


def steps_of(models: PeriodModels, strategy: int, is_kept: Bools | None) -> Iterator[Step]:
    """``is_kept`` marks the people in the population, if that is not everyone.

    Someone whose history settles that they follow the strategy has no decision to make, and skips that stage. No set
    can then move their weight from 1.
    """
    rows = models.rows
    had_followed = rows.had_followed(strategy)
    if is_kept is not None:
        had_followed = had_followed & is_kept[rows.person]
    for period, in_period in enumerate(rows.by_period):
        words = rows.period_words(period)
        reached = in_period[had_followed[in_period]]
        follows = rows.follows[strategy, reached]
        is_open = models.is_modelled[reached] | ~follows
        yield Step(StageName(TREATMENT, words), period, reached[is_open], follows[is_open])
        if models.has_follow_up:
            at_risk = reached[follows & rows.could_be_lost[reached]]
            yield Step(StageName(FOLLOW_UP, words), period, at_risk, ~rows.is_lost[at_risk])


@dataclass(frozen=True, eq=False)
class PeriodsFit:
    """Gives the arms of a panel their stages, as `FollowUpFit` gives another study's arms their last."""

    people: People
    fits: Fits

    def added_to(self, arm: ArmData, arm_words: str) -> ArmData:
        """From a block with all who followed the strategy, that of the complete ones, with the periods as stages."""
        *earlier, treatment = arm.stages
        complete = np.flatnonzero(self.people.is_complete[arm.observations])
        arm = replace(arm, stages=tuple(earlier)).part(complete[np.argsort(arm.values[0, complete], kind="stable")])

        is_kept = np.zeros(self.people.n, bool)
        is_kept[treatment.reached.observations] = True
        weights_of_rows = treatment.reached.sample_weights.take(self.people.rows.person, axis=1)
        steps = list(steps_of(self.fits.recipe.period_models, arm.group.code, is_kept))
        stages = [self._stage(step, arm.observations, weights_of_rows) for step in steps]
        failures = self._without_followers(arm, stages, arm_words) | self.fits.periods.failures | dict(arm.failures)
        return replace(arm, stages=(*arm.stages, *stages), failures=failures)

    def _stage(self, step: Step, observations: Ints, weights_of_rows: Floats) -> Stage:
        rows = self.people.rows
        row_of_person = np.full(self.people.n, -1)
        row_of_person[rows.person[step.reached]] = step.reached
        own_rows = row_of_person[observations]
        return Stage(
            name=step.name,
            reached=TargetPopulation(rows, step.reached, weights_of_rows),
            terms=follow_up_terms(rows) if step.name.kind == FOLLOW_UP else None,
            offset=1.0,
            find_fitted=partial(_inverse_chances, step.chances(self.fits), own_rows),
            rows=own_rows,
        )

    def _without_followers(self, arm: ArmData, stages: list[Stage], arm_words: str) -> dict[int, CvxsensError]:
        """In the full sample, someone must stand for those who reached each stage. A resample needs only some weight.

        Dropping a resample in which the last followers are missing would pull the interval inwards.
        """
        if not self.fits.draws.is_full:
            is_empty = row_sums(arm.source.sample_weights) == 0
            error = DataError(f"No one in the resample followed {arm_words} until their outcome was seen.")
            return dict.fromkeys(np.flatnonzero(is_empty).tolist(), error)
        for stage in stages:
            if stage.reached.size[0] > 0 and not len(arm.observations[stage.columns]):
                return {
                    0: DataError(
                        f"Of the {len(stage.reached.observations):,} people who had followed {arm_words} up to "
                        f"{stage.name.period}, none went on following it until their outcome was seen, so no one can "
                        "stand for them. Choose a strategy that more people follow, or fewer periods.",
                        argument="estimand",
                    )
                }
        return {}


def _inverse_chances(chances: Floats, rows: Ints) -> Floats:
    return np.where(rows >= 0, 1 / chances.take(rows, axis=1), 1.0)
