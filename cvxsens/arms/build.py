"""From the fits of a block of resamples to the data of its arms."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.censoring import Censoring, is_complete, uncensored_chance
from cvxsens.arms.factors import Factors, least_squares, with_factors
from cvxsens.arms.measures import Measure, risk_measure
from cvxsens.arms.populations import Population
from cvxsens.arrays import Bools, Floats, Ints, row_dots, row_sums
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
        self._blocks = Memo()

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
        return bool(self.population.tilt or self.population.factors or self.measure.is_kaplan_meier)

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
        return self._blocks.once(
            group.code, lambda: self._assemble(group, self._adjusted(group), self.population.factors)
        )

    def residuals(self, group: Group) -> ArmData:
        """The `block` before any factors of its coefficient multiply it."""
        return self._assemble(group, self._adjusted(group))

    def one(self, group: Group, b: int = 0, repeat: bool = False) -> ArmData:
        """The arm in one resample. With ``repeat``, observations are as drawn, and one drawn twice comes twice."""
        block = self.block(group)
        if b in block.failures:
            raise block.failures[b].with_traceback(None)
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

    @property
    def shares(self) -> Floats:
        """Each observation's share of the target population, which is the same for all arms."""

        def compute() -> Floats:
            weights = self.population_weights * (self.groups[0].in_target & (kept is None or kept))
            return weights / np.maximum(row_sums(weights), 1e-300)[:, None]

        return self.fits.memo("shares", (self.population.tilt, kept := self.population.kept), compute)

    def _adjusted(self, group: Group) -> Adjusted | None:
        """The outcome model's part. An arm that has factors and no such model is regressed on them instead."""
        factors, adjusted = self.population.factors, self.fits.adjusted(group)
        terms = None if factors is None else factors.by_code.get(group.code, factors.terms)
        if adjusted is not None or terms is None:
            return adjusted
        return self.fits.memo(
            (least_squares, group.code), (terms, self.shares), lambda: least_squares(self._assemble(group), terms)
        )

    def _is_identified(self, group: Group, factors: Factors) -> Bools:
        """For each resample, whether the arm's complete observations identify a regression at its point."""
        at_each_point = self.fits.memo(
            ("identified", group.code),
            (factors.points,),
            lambda: factors.is_identified((arm := self._assemble(group)).observations, arm.sample_weights),
        )
        return at_each_point[:, factors.place]

    def _assemble(self, group: Group, adjusted: Adjusted | None = None, factors: Factors | None = None) -> ArmData:
        fits, weights, is_member = self.fits, self.population_weights, self.population.kept
        failures = dict(fits.nominal.failures) if self.rests_on_nominal else {}
        own_factors = None if factors is None else factors.of(group.code, self.shares, fits)
        kept = np.full(self.sample.n, own_factors is None or own_factors.any(axis=0)) & (is_member is None or is_member)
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
                replace(arm, augmentation=row_dots(self.shares, adjusted.predictions))
                if own_factors is None
                else with_factors(arm, own_factors, self.shares)
            )
            failures |= adjusted.failures
        if self.population.words or self.population.factors:
            lacking = (row_sums(arm.sample_weights) == 0) | (arm.size == 0)
            if factors is not None and factors.points is not None:
                lacking |= ~self._is_identified(group, factors)
            failures = dict.fromkeys(np.flatnonzero(lacking).tolist(), self._empty_arm(group)) | failures
        if self.measure.censoring is not None and len(rows):
            arm, short = self._complete_observations(arm, self.measure.censoring)
            failures = short | failures
        return _with_failures(arm, failures) if failures else arm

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


def _with_failures(arm: ArmData, failures: dict[int, CvxsensError]) -> ArmData:
    """Equal sample weights stand in for the resamples that failed, so that arithmetic on the block stays finite."""
    sample_weights, population = arm.sample_weights.copy(), arm.population.copy()
    sample_weights[list(failures)] = population[list(failures)] = 1.0
    return replace(arm, sample_weights=sample_weights, population=population, failures=failures)
