"""The arms of the full sample, or of a block of resamples."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.assembly import Assembler
from cvxsens.arms.coefficients import Coefficients
from cvxsens.arms.measures import Measure, RiskMeasure, cause_of
from cvxsens.arms.populations import Population
from cvxsens.arms.question import Question
from cvxsens.arrays import Floats, Ints
from cvxsens.data.draws import Draws, Group
from cvxsens.data.people import People
from cvxsens.errors import CvxsensError, DataError, ModelError, argument
from cvxsens.nuisance.fits import Fits


class Arms:
    """The answer of some ``fits`` to a ``question``, before any model. Each arm is assembled when it is first used."""

    def __init__(self, fits: Fits, question: Question, assembler: Assembler | None = None) -> None:
        """Without an ``assembler``, the fits must be those of the full sample."""
        self.fits = fits
        self.question = question
        self.sample = fits.recipe.sample
        self.everyone = fits.recipe.everyone
        """The sample, and after it any other population to which it is carried."""
        self.groups = fits.recipe.groups
        # Nothing held here may refer back to self: its arrays would then wait for the garbage collector.
        self._assembler = assembler or Assembler.of(fits, fits, question)
        self.block = functools.cache(functools.partial(self._assembler.arm, question))
        """Takes a group to its arm in every resample at once, with each observation's count in its sample weights."""

    def __len__(self) -> int:
        return len(self.fits.draws)

    def __reduce__(self) -> tuple[type[Arms], tuple[Fits, Question]]:
        """Only the arms of the full sample are pickled, and they are assembled anew."""
        return Arms, (self.fits, self.question)

    @property
    def population(self) -> Population:
        return self.question.population

    @property
    def measure(self) -> Measure:
        return self.question.measure

    @property
    def coefficients(self) -> Coefficients | None:
        return self.question.coefficients

    @property
    def included(self) -> list[Group]:
        """The groups that bear on the question."""
        return [group for group in self.groups if group.code not in self.question.left_out]

    @property
    def weighted(self) -> list[Group]:
        """Those of them that the estimand weights."""
        return [group for group in self.included if group.weighted]

    @property
    def population_weights(self) -> Floats:
        """Every observation's sample weight in each resample, times the population's tilt."""
        return self._assembler.sample_weights.product

    @property
    def extent(self) -> tuple[float, float]:
        """The range that an arm's value cannot leave."""
        recipe = self.fits.recipe
        if recipe.stabilized and not (recipe.outcome_model or self.coefficients):
            return self.measure.extent
        return -np.inf, np.inf

    def asking(self, question: Question) -> Arms:
        """The arms for another question about the same resamples."""
        recipe = question.recipe
        if recipe is None or recipe is self.fits.recipe:
            return Arms(self.fits, question, self._assembler.serving(question))
        fits = Fits(recipe, Draws(recipe.sample, recipe.groups, self.fits.draws.seed, self.fits.draws.numbers))
        full_sample_fits = fits if fits.draws.is_full else Fits.of_full_sample(recipe)
        return Arms(fits, question, Assembler.of(fits, full_sample_fits, question))

    def risks_at(self, time: float) -> Arms:
        """The same arms, with the risk by that time as their measure and with no coefficients."""
        if not isinstance(self.sample, People):
            return self.asking(Question(self.population, RiskMeasure.of(self.sample, time, cause_of(self.measure))))
        horizon = self.sample.rows.horizon
        if horizon is not None and time > horizon * (1 + 1e-6):
            raise ModelError(
                f"The time {time:g} is past the study's horizon, {horizon:g}, where a panel's rows are cut off. Give "
                "the statistic a later horizon.",
                argument="times",
            )
        people = self.sample.up_to(time)
        groups = tuple(Group.of(people, group.code, group.label, None) for group in self.groups)
        recipe = replace(self.fits.recipe, sample=people, groups=groups)
        return self.asking(
            Question(self.population, RiskMeasure.of(people, time, cause_of(self.measure)), recipe=recipe)
        )

    def of_groups(self, groups: tuple[Group, ...]) -> Arms:
        """The same study of the full sample, with other arms and with no coefficients."""
        fits = Fits.of_full_sample(replace(self.fits.recipe, groups=groups))
        return Arms(fits, Question(self.population, self.measure))

    def without_target(self) -> Arms:
        """The same arms of the full sample, standing for the study's own population and with no coefficients."""
        if self.fits.recipe.stacked is None:
            return self
        kept = self.population.kept
        population = Population() if kept is None else Population(self.population.words, kept[: self.sample.n])
        fits = Fits(replace(self.fits.recipe, stacked=None), self.fits.draws, self.fits.nominal)
        return Arms(fits, Question(population, self.measure))

    def resampled(self, seed: int, numbers: Sequence[int]) -> Arms:
        """From the arms of the full sample, those of a block of resamples."""
        fits = self.fits.resamples(seed, numbers)
        return Arms(fits, self.question, Assembler.of(fits, self.fits, self.question))

    def one(self, group: Group, b: int = 0, repeat: bool = False) -> ArmData:
        """The arm in one resample. With ``repeat``, observations are as drawn, and one drawn twice comes twice."""
        block = self.block(group)
        if b in block.failures:
            raise block.failures[b].with_traceback(None)
        sample_weights = block.source.sample_weights[b]
        columns = np.flatnonzero(sample_weights)
        if repeat:
            counts = self.fits.draws.counts[b, block.observations]
            never_drawn = columns[counts[columns] == 0]  # One that carries a survival curve on.
            columns = np.concatenate([self._as_drawn(block, b, columns), never_drawn])
            sample_weights = sample_weights / np.maximum(counts, 1)
        arm = block.in_resample(b, columns, sample_weights[columns])
        if not group.weighted or self.question.needs_nominal:
            return arm
        checked = functools.partial(_nominal_unless_failed, self.fits, block, b, columns)
        return replace(arm, stages=(replace(arm.stage, find_fitted=checked), *arm.stages[1:]))

    def _as_drawn(self, block: ArmData, b: int, columns: Ints) -> Ints:
        """Some columns of a block, each as often and in the order that resample ``b`` drew its observation."""
        column_of = np.full(self.sample.n, -1)
        column_of[block.observations[columns]] = columns
        drawn = column_of[self.fits.draws.rows(b)]
        return drawn[drawn >= 0]

    def require_observations(self) -> None:
        """Refuse what can be told to be impossible without any fit."""
        for group in self.included:
            if error := self._impossibility(group):
                raise error

    def _impossibility(self, group: Group) -> CvxsensError | None:
        if isinstance(self.sample, People) and not len(group.observations):
            return DataError(
                f"No one followed {group.label} in all their periods. Choose a strategy that some people follow, with "
                + argument("policy", python="estimand=Policy(rule)")
                + ".",
                argument="estimand",
            )
        if self.population.lacks(group):
            return self.question.empty_arm_error(group.label)
        if self.measure.loss is None:
            return None
        members = self.population.members(group.observations)
        if isinstance(self.sample, People) and not self.sample.responded[members].any():
            last_period = self.sample.rows.period_words(len(self.sample.rows.by_period) - 1)
            return DataError(
                f"No one who followed {group.label}{self.population.suffix} has an outcome in the last period, "
                f"{last_period}. Drop the rows after the period in which the outcome is to be read, or choose a "
                "strategy that more people follow.",
                argument="outcome",
            )
        return self.measure.loss.shortfall(members, group.label + self.population.suffix)


def _nominal_unless_failed(fits: Fits, block: ArmData, b: int, columns: Ints) -> Floats:
    """A block holds stand-ins for the weights that could not be fitted, and a single resample must not."""
    if b in fits.nominal.failures:
        raise fits.nominal.failures[b].with_traceback(None)
    return block.nominal[b, columns]
