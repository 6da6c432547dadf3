"""From the fits of a block of resamples to the data of one arm in all of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.coefficients import PointCoefficients, StatedCoefficients, least_squares, with_signs
from cvxsens.arms.follow_up import FollowUpFit
from cvxsens.arms.periods import PeriodsFit
from cvxsens.arms.populations import Population
from cvxsens.arms.question import Question
from cvxsens.arms.sample_weights import SampleWeights
from cvxsens.arms.source import Source
from cvxsens.arms.stage import SELECTION, TREATMENT, Stage, StageName
from cvxsens.arms.target import TargetPopulation
from cvxsens.arrays import Bools, Floats, Ints, row_dots, row_sums
from cvxsens.data.draws import Group
from cvxsens.data.people import People
from cvxsens.errors import CvxsensError
from cvxsens.nuisance.fits import Fits
from cvxsens.nuisance.outcome import Adjusted


@dataclass(frozen=True, eq=False)
class _RegressionFit:
    """What all the points of an `EffectRegression` share in a block. The dictionaries are by the arms' codes."""

    slopes: Floats
    adjusted: dict[int, Adjusted]
    is_identified: dict[int, Bools]


@dataclass(frozen=True, eq=False)
class Assembler:
    """Makes arms from the ``fits`` to a block, for a ``question`` or for another point of its regression."""

    fits: Fits
    full_sample_fits: Fits
    question: Question
    later_stages: FollowUpFit | PeriodsFit | None

    @classmethod
    def of(cls, fits: Fits, full_sample_fits: Fits, question: Question) -> Assembler:
        if isinstance(fits.recipe.sample, People):
            return cls(fits, full_sample_fits, question, PeriodsFit(fits.recipe.sample, fits))
        loss = question.measure.loss
        return cls(fits, full_sample_fits, question, None if loss is None else FollowUpFit(loss, fits.draws))

    def serving(self, question: Question) -> Assembler:
        """The assembler for another question, which is handed the fits that the change leaves as they were."""
        if question.measure is not self.question.measure:
            return Assembler.of(self.fits, self.full_sample_fits, question)
        if question.population is self.question.population and question.regression is self.question.regression:
            return self
        return replace(self, question=question)

    @cached_property
    def sample_weights(self) -> SampleWeights:
        """Without the size of any coefficient."""
        tilt = self.question.population.tilt
        return SampleWeights(self.fits.draws_of_everyone, None if tilt is None else tilt(self.fits.nominal))

    @cached_property
    def shares(self) -> Floats:
        """Each observation's share of the target population, which is the same for all arms."""
        is_member = self.question.population.target_of(self.fits.recipe.groups[0])
        weights = self.sample_weights.product * is_member
        return weights / np.maximum(row_sums(weights), 1e-300)[:, None]

    @cached_property
    def _is_in_population(self) -> Bools:
        kept = self.question.population.kept
        return np.ones(self.fits.recipe.everyone.n, bool) if kept is None else kept

    @cached_property
    def _regression_fit(self) -> _RegressionFit:
        regression = self.question.regression
        assert regression is not None
        adjusted = {}
        is_identified = {}
        for group in self.fits.recipe.groups:
            arm = self._plain_arm(group)
            adjusted[group.code] = self.fits.adjusted.get(group.code) or least_squares(arm, regression.terms)
            is_identified[group.code] = regression.is_identified(arm)
        return _RegressionFit(regression.slopes(self.shares), adjusted, is_identified)

    def arm(self, question: Question, group: Group) -> ArmData:
        """An arm whose coefficient varies, and that has no outcome model, is regressed on that coefficient instead."""
        coefficients = question.coefficients
        adjusted = self.fits.adjusted.get(group.code)
        if isinstance(coefficients, PointCoefficients):
            fit = self._regression_fit
            is_lacking = ~fit.is_identified[group.code][:, coefficients.point]
            return self._assembled(
                question, group, fit.adjusted[group.code], coefficients.values(fit.slopes), is_lacking
            )
        if isinstance(coefficients, StatedCoefficients) and group.code in coefficients.by_code:
            c = coefficients.by_code[group.code]
            return self._assembled(question, group, adjusted or least_squares(self._plain_arm(group), c), c[None])
        return self._assembled(question, group, adjusted)

    def _plain_arm(self, group: Group) -> ArmData:
        """With no outcome model, and with the coefficient 1."""
        return self._assembled(self.question, group, adjusted=None)

    def _assembled(
        self,
        question: Question,
        group: Group,
        adjusted: Adjusted | None,
        c: Floats | None = None,
        is_lacking: Bools | bool = False,
    ) -> ArmData:
        """``c`` is the coefficient, if it varies. ``is_lacking`` marks the resamples that do not identify it."""
        if c is None:
            arm = self._up_to_treatment(group, adjusted, self._is_in_population, self.sample_weights)
            if adjusted is not None:
                arm = replace(arm, augmentation=row_dots(self.shares, adjusted.predictions))
        else:
            is_kept = self._is_in_population & c.any(axis=0)
            sample_weights = replace(self.sample_weights, coefficient_sizes=np.abs(c))
            arm = with_signs(self._up_to_treatment(group, adjusted, is_kept, sample_weights), c, self.shares)

        failures: dict[int, CvxsensError] = {}
        if question.population.words or question.coefficients:
            is_empty = is_lacking | (row_sums(arm.source.sample_weights) == 0) | (arm.size == 0)
            failures = dict.fromkeys(np.flatnonzero(is_empty).tolist(), question.empty_arm_error(group.label))
        if question.needs_nominal:
            failures.update(self.fits.nominal.failures)
        if self.fits.recipe.stacked is not None:
            failures.update(self.fits.selection.failures)
        if adjusted is not None:
            failures.update(adjusted.failures)
        if failures:
            arm = replace(arm, failures=failures)

        if self.later_stages is not None and len(arm):
            arm = self.later_stages.added_to(arm, group.label + question.population.suffix)
        return _with_stand_ins(arm) if arm.failures else arm

    def _up_to_treatment(
        self, group: Group, adjusted: Adjusted | None, is_kept: Bools, sample_weights: SampleWeights
    ) -> ArmData:
        """The arm with no stage after the treatment, so with every observation that ``is_kept``, complete or not."""
        recipe = self.fits.recipe
        sample = recipe.sample
        measure = self.question.measure
        is_in_arm = is_kept[group.observations]
        observations = group.observations[is_in_arm]
        weights = sample_weights.product
        outcome = sample.outcome[observations]
        source = Source(recipe.everyone, group, observations, outcome, weights.take(observations, axis=1))
        is_in_target = self.question.population.target_of(group) & is_kept
        target = TargetPopulation(recipe.everyone, _positions(is_in_target), weights)
        stages = []
        reached = target
        if recipe.stacked is not None:
            stages.append(_selection(self.fits, target, observations))
            reached = TargetPopulation(sample, np.flatnonzero(is_kept[: sample.n]), weights)
        if sample.has_several_arms:
            stages.append(_treatment(self.fits, reached, group, is_in_arm))
        place = recipe.groups.index(group)
        # With no weights, the two kinds of mean are the same.
        has_weights = any(stage.is_weighted for stage in stages) or measure.loss is not None
        return ArmData(
            source=source,
            target=target,
            stages=tuple(stages),
            measure=measure,
            place=place,
            values=measure.values[None, observations] if adjusted is None else _columns(adjusted.values, is_in_arm),
            augmentation=np.zeros(len(self.fits.draws)),
            stabilized=recipe.stabilized or not has_weights,
            is_full_sample=self.fits.draws.is_full,
            find_whole_arm=partial(_whole_arm, self.full_sample_fits, self.question, place),
            prediction=None if adjusted is None else adjusted.predictions,
        )


def _positions(is_member: Bools) -> Ints | slice:
    """A slice for everyone, which copies nothing."""
    return slice(None) if is_member.all() else np.flatnonzero(is_member)


def _columns(matrix: Floats, is_kept: Bools) -> Floats:
    return matrix if is_kept.all() else np.compress(is_kept, matrix, axis=1)


def _selection(fits: Fits, target: TargetPopulation, observations: Ints) -> Stage:
    return Stage(
        name=StageName(SELECTION),
        reached=target,
        terms=None,
        offset=0.0,
        find_fitted=lambda: fits.selection.weights.take(observations, axis=1),
    )


def _treatment(fits: Fits, reached: TargetPopulation, group: Group, is_in_arm: Bools) -> Stage:
    return Stage(
        name=StageName(TREATMENT),
        reached=reached,
        terms=None,
        offset=group.offset,
        find_fitted=partial(_nominal_weights, fits, group, is_in_arm),
        is_weighted=group.weighted,
    )


def _nominal_weights(fits: Fits, group: Group, is_in_arm: Bools) -> Floats:
    if group.weighted:
        return _columns(fits.nominal.weights[group.code], is_in_arm)
    return np.broadcast_to(1.0, (len(fits.draws), int(is_in_arm.sum())))


def _with_stand_ins(arm: ArmData) -> ArmData:
    """Equal weights stand in for the resamples that failed, so that arithmetic on the block stays finite."""
    failed = list(arm.failures)

    def mended(weights: Floats) -> Floats:
        weights = weights.copy()
        weights[failed] = 1.0
        return weights

    first, *later = arm.stages
    target = replace(arm.target, sample_weights=mended(arm.target.sample_weights))
    return replace(
        arm,
        source=replace(arm.source, sample_weights=mended(arm.source.sample_weights)),
        target=target,
        stages=(first, *(stage.with_fitted(mended(stage.fitted)) for stage in later)),
    )


def _whole_arm(fits: Fits, asked: Question, place: int) -> ArmData:
    """The arm in the full sample, with no query, tilt or coefficient."""
    question = Question(Population(is_outside=asked.population.is_outside), asked.measure)
    block = Assembler.of(fits, fits, question).arm(question, fits.recipe.groups[place])
    if block.failures:
        raise block.failures[0].with_traceback(None)
    return block.in_resample(0, np.arange(len(block)), block.source.sample_weights[0])
