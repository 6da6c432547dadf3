"""From the fits of a block of resamples to the data of its arms."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.censoring import Censoring, is_complete, uncensored_chance
from cvxsens.arms.factors import ArmFactors
from cvxsens.arms.measures import Measure, risk_measure
from cvxsens.arms.populations import Population
from cvxsens.arrays import Floats, Ints, row_dots, row_sums
from cvxsens.containers import Memo
from cvxsens.data.draws import Group
from cvxsens.data.sample import Sample
from cvxsens.errors import CvxsensError, DataError
from cvxsens.nuisance.fits import Fits
from cvxsens.nuisance.outcome import Adjusted


class Arms:
    """The arms of the full sample or of a block of resamples, for one population and one measure.

    A block has the ``full`` sample's fits too, and the ``cache`` of what was worked out on that.
    """

    def __init__(
        self, fits: Fits, population: Population, measure: Measure, cache: Memo | None = None, full: Fits | None = None
    ) -> None:
        self.fits, self.population, self.measure = fits, population, measure
        self.sample, self.groups = fits.recipe.sample, fits.recipe.groups
        # Nothing held here may refer back to self: its arrays would then wait for the garbage collector.
        self.cache, self._full = Memo() if cache is None else cache, full or fits
        self._blocks: dict[int, tuple[ArmData, dict[int, CvxsensError]]] = {}

    def __len__(self) -> int:
        return len(self.fits.draws)

    def __reduce__(self) -> tuple[Any, ...]:
        return Arms, (self.fits, self.population, self.measure)

    def of_groups(self, groups: tuple[Group, ...]) -> Arms:
        """The same study of the full sample, with other arms."""
        return Arms(Fits.of_full_sample(replace(self.fits.recipe, groups=groups)), self.plain_population, self.measure)

    def afresh(self) -> Arms:
        """The same arms, with nothing kept from an earlier run, since a user's set may have changed."""
        return Arms(self.fits, self.population, self.measure)

    @property
    def version(self) -> tuple[Population, Measure, Memo]:
        """What tells these arms from others that have the same fits."""
        return self.population, self.measure, self.cache

    def resampled(self, fits: Fits, version: tuple[Population, Measure, Memo]) -> Arms:
        return Arms(fits, *version, self._full)

    def risks_at(self, time: float) -> Arms:
        """The same arms, with the risk by that time as their measure."""
        cause = getattr(self.measure.censoring, "cause", None)
        return Arms(self.fits, self.plain_population, risk_measure(self.sample, time, cause))

    @property
    def rests_on_nominal(self) -> bool:
        """Whether the arms need the nominal weights, whatever the model."""
        is_kaplan_meier = self.measure.censoring and not self.measure.censoring.model
        return bool(self.population.tilt or self.population.factors or is_kaplan_meier)

    @property
    def plain_population(self) -> Population:
        """For questions about the arms themselves, in which the estimand's coefficients have no part."""
        return replace(self.population, factors=None)

    @property
    def extent(self) -> tuple[float, float]:
        """The range that an arm's value cannot leave."""
        recipe = self.fits.recipe
        is_plain = recipe.stabilized and not (recipe.outcome_model or self.population.factors)
        return self.measure.extent if is_plain else (-np.inf, np.inf)

    def block(self, group: Group) -> ArmData:
        """The arm in every resample at once, with each observation's count in its sample weights."""
        return self._built(group)[0]

    def failures(self, group: Group) -> dict[int, CvxsensError]:
        """The resamples in which the arm cannot be made. Their rows in the block are stand-ins."""
        return self._built(group)[1]

    def one(self, group: Group, b: int = 0, repeat: bool = False) -> ArmData:
        """The arm in one resample. With ``repeat``, observations are as drawn, and one drawn twice comes twice."""
        block, failures = self._built(group)
        if b in failures:
            raise failures[b].with_traceback(None)
        sample_weights = block.sample_weights[b]
        places = np.flatnonzero(sample_weights)
        if repeat:
            draws, place_of = self.fits.draws, np.full(self.sample.n, -1)
            place_of[block.observations[places]] = places
            drawn = place_of[draws.rows(b)]
            places = np.r_[drawn[drawn >= 0], places[draws.counts[b, block.observations[places]] == 0]]
            sample_weights = sample_weights / np.maximum(draws.counts[b, block.observations], 1)

        def find_nominal() -> Floats:
            if group.weighted and b in self.fits.nominal.failures:
                raise self.fits.nominal.failures[b].with_traceback(None)
            return block.find_nominal()[b, places]

        return replace(
            block,
            observations=block.observations[places],
            outcome=block.outcome[places],
            values=block.values[min(b, len(block.values) - 1), places],
            augmentation=block.augmentation[b],
            sample_weights=sample_weights[places],
            find_nominal=find_nominal,
            population=block.population[b],
            prediction=None if block.prediction is None else block.prediction[b],
        )

    @cached_property
    def population_weights(self) -> Floats:
        sample_weights, tilt = self.fits.draws.sample_weights, self.population.tilt
        return sample_weights if tilt is None else sample_weights * tilt(self.fits.nominal)

    def _built(self, group: Group) -> tuple[ArmData, dict[int, CvxsensError]]:
        if group.code not in self._blocks:
            self._blocks[group.code] = self._build(group)
        return self._blocks[group.code]

    @property
    def _shares(self) -> Floats:
        """Each observation's share of the target population, which is the same for all arms."""

        def compute() -> Floats:
            weights = self.population_weights * (self.groups[0].in_target & (kept is None or kept))
            return weights / np.maximum(row_sums(weights), 1e-300)[:, None]

        return self.fits.memo("shares", (self.population.tilt, kept := self.population.kept), compute)

    def _build(self, group: Group) -> tuple[ArmData, dict[int, CvxsensError]]:
        factors, fits, adjusted = self.population.factors, self.fits, self.fits.adjusted(group)
        factor = None if factors is None else factors.of(group.code, self.population_weights, self._shares, fits)
        if factor is not None and adjusted is None:
            purpose, inputs = ("least squares", group.code), (factor.terms, self._shares)
            adjusted = fits.memo(purpose, inputs, lambda: factor.least_squares(self._assemble(group, None, None)[0]))
        return self._assemble(group, adjusted, factor)

    def _assemble(
        self, group: Group, adjusted: Adjusted | None, factor: ArmFactors | None
    ) -> tuple[ArmData, dict[int, CvxsensError]]:
        fits, weights, kept = self.fits, self.population_weights, self.population.kept
        failures = dict(fits.nominal.failures) if self.rests_on_nominal else {}
        kept = (np.ones(self.sample.n, bool) if factor is None else factor.is_used) & (kept is None or kept)
        in_target, rows = group.in_target & kept, group.observations[kept[group.observations]]
        columns = (lambda whole: whole) if kept.all() else partial(np.compress, kept[group.observations], axis=1)
        own_weights = fits.memo(("weights", group.code), (weights,), lambda: np.take(weights, group.observations, 1))
        arm = ArmData(
            group=group,
            place=self.groups.index(group),
            measure=self.measure,
            is_full_sample=fits.draws.is_full,
            sample=self.sample,
            cache=self.cache,
            training=partial(_training, self._full),
            observations=rows,
            outcome=self.sample.outcome[rows],
            values=self.measure.values[None, rows] if adjusted is None else columns(adjusted.values),
            augmentation=np.zeros(len(self)),
            sample_weights=columns(own_weights),
            find_nominal=lambda: columns(_nominal(fits, group)),
            population=weights,
            target=slice(None) if in_target.all() else np.flatnonzero(in_target),
            stabilized=fits.recipe.stabilized or not group.weighted,
            prediction=None if adjusted is None else adjusted.predictions,
        )
        if adjusted is not None:
            arm = (
                factor.applied(arm, adjusted, fits)
                if factor
                else replace(arm, augmentation=row_dots(self._shares, adjusted.predictions))
            )
            failures |= adjusted.failures
        if self.population.words or self.population.factors:
            lacking = (row_sums(arm.sample_weights) == 0) | (arm.size == 0)
            failures = dict.fromkeys(np.flatnonzero(lacking).tolist(), self._empty_arm(group)) | failures
        if self.measure.censoring is not None and len(rows):
            arm, short = self._complete_observations(arm, self.measure.censoring)
            failures = short | failures
        if failures and not fits.draws.is_full:
            arm = _with_stand_ins(arm, list(failures))
        return arm, failures

    def require_observations(self) -> None:
        """Refuse what can be told to be impossible without any fit."""
        for group in self.groups:
            rows = self.population.members(group.observations)
            if self.population.lacks(group):
                raise self._empty_arm(group)
            if self.measure.censoring is not None and (failure := self._past_follow_up(group, rows)):
                raise failure

    def _empty_arm(self, group: Group) -> DataError:
        return DataError(
            f"In {self.population.words or 'the sample'}, {group.label} or its target population has no observations, "
            + (
                "or none that bear on this estimand: it lacks a level of the terms, or its coefficient is always 0. "
                "Merge levels, or change the rule or the terms."
                if self.population.factors
                else "so that population is empty. Choose a wider one."
            ),
            argument="among",
        )

    def _past_follow_up(self, group: Group, rows: Ints) -> DataError | None:
        """The error, if these observations cannot tell the arm's value. A curve that ends with an event is at 0."""
        times, label = self.sample.outcome[rows], group.label + self.population.suffix
        if np.isnan(times).all():
            return DataError(f"No observation of {label} has an outcome. Choose a wider population.")
        if not (last := times.max()) < self.measure.horizon or self.sample.events[rows][times == last].all():
            return None
        return DataError(
            f"The horizon {self.measure.horizon:g} is past the follow-up of {label}, which ends at {last:g}. Choose an "
            "earlier horizon.",
            argument="statistic",
        )

    def _complete_observations(self, arm: ArmData, censoring: Censoring) -> tuple[ArmData, dict[int, CvxsensError]]:
        """Hand the incomplete observations' sample weights to the complete ones, and say where that cannot be done."""
        times, events, horizon = arm.outcome, censoring.events[arm.observations], censoring.horizon
        nominal = np.ones(arm.sample_weights.shape) if censoring.model else arm.find_nominal()
        combined, complete = arm.sample_weights * nominal, is_complete(times, events, horizon)
        if model := censoring.model:
            chances, failures = self.fits.memo("follow-up", (model,), lambda: model.chances(self.fits.draws))
            chances, short = np.take(chances, arm.observations, axis=1), dict(failures)
        else:
            chances, short = uncensored_chance(times, events, horizon, combined), {}
        sample_weights, late = arm.sample_weights / chances, np.flatnonzero(times >= horizon)
        for b in np.flatnonzero(~combined[:, late].any(axis=1)).tolist():
            failure = self._past_follow_up(arm.group, arm.observations[combined[b] > 0])
            heirs = np.flatnonzero(complete & (times >= min(horizon, times[-1])) & (nominal[b] > 0))
            if failure and (self.fits.draws.is_full or not len(heirs) or not combined[b].any()):
                short[b] = failure
            elif failure:
                # Dropping the resample would pull the interval inwards. So its curve stays level, and the weight that
                # has no complete observation to go to is given to a late one of the full sample.
                unplaced = combined[b].sum() - sample_weights[b, complete] @ nominal[b, complete]
                sample_weights[b, heirs[0]] = max(unplaced, 0.0) / nominal[b, heirs[0]]
        places = np.flatnonzero(complete)[np.argsort(arm.values[0, complete], kind="stable")]
        least = float(chances[0].min(initial=1.0, where=combined[0] > 0)) if model else 1.0
        return arm.part(places, sample_weights=np.take(sample_weights, places, axis=1), least_follow_up=least), short


def _nominal(fits: Fits, group: Group) -> Floats:
    if group.weighted:
        return fits.nominal.weights[group.code]
    return np.broadcast_to(1.0, (len(fits.draws), len(group.observations)))


def _training(fits: Fits, like: ArmData) -> tuple[Sample, Ints, Floats]:
    sample, measure = fits.recipe.sample, like.measure
    arm = Arms(fits, Population(), measure).one(fits.recipe.groups[like.place])
    if measure.censoring is not None:
        sample = copy.copy(sample)
        sample.outcome, sample.sample_weights = measure.values, sample.sample_weights.copy()
        sample.outcome_values = np.unique(measure.values[arm.observations])[:3]
        sample.sample_weights[arm.observations] = arm.sample_weights
    return sample, arm.observations, arm.values


def _with_stand_ins(arm: ArmData, failed: list[int]) -> ArmData:
    """Equal sample weights in the resamples that failed, so that arithmetic on the whole block stays finite."""
    sample_weights, population = arm.sample_weights.copy(), arm.population.copy()
    sample_weights[failed] = population[failed] = 1.0
    return replace(arm, sample_weights=sample_weights, population=population)
