"""The observations that an arm of the sample may lack, and how one of them would move a bound."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.build import Arms
from cvxsens.arms.source import Source
from cvxsens.arms.stage import TREATMENT, StageName
from cvxsens.arms.view import SIGNS, Side
from cvxsens.arrays import Floats, Ints
from cvxsens.data.draws import Group
from cvxsens.endpoints.endpoint import Endpoint
from cvxsens.errors import CvxsensError
from cvxsens.intervals.corrections.extremes import even_among_ties, rests_on_few_observations, tail_length
from cvxsens.intervals.corrections.interface import stream
from cvxsens.models.building import build_programs
from cvxsens.models.scoped import Key, lone_ball
from cvxsens.solve.balls import VarianceBall

MARGIN = 0.25
"""The share of its weight's range that an added observation gets beyond its upper limit. It is a heuristic.

Only the observations past a threshold take their upper limit, so a bound rests on fewer of them than an estimate does,
and lacks more. With no range, as at gamma 1, the observation has just its nominal weight.
"""

_HEAVY = 0.02
"""An observation is heavy if it can carry more than this share of an arm's weight."""


@dataclass(frozen=True, eq=False)
class AddedObservation:
    """One observation for each resample, which moves one side of an arm's bounds outwards."""

    reason: str
    sign: int
    sample_weight: Floats
    low: Floats
    """The lower limit of its combined weight."""
    high: Floats
    value: Floats
    excess: Floats
    """How far its value lies past its prediction."""
    has_free_scale: bool
    """Whether a multiple of the extreme weights may do as well as they do, so that their total means nothing."""
    least_spread: float
    """If the set grows with the nominal weights' standard deviation, the least that this is taken to be; else 0."""

    def mean_with(
        self, arm: ArmData, numbers: Ints, mean: Floats, total: Floats | float, extent: tuple[float, float]
    ) -> Floats:
        """The arm's mean with it, from the mean without it and the combined weights' ``total``, if that is known."""
        if self.least_spread:
            mean = np.clip(self._stretched(arm, mean), *extent)
        total = np.where(np.isnan(total) | self.has_free_scale, arm.size, total)
        weighted_mean = mean - arm.augmentation
        value = self.value[numbers]
        with np.errstate(invalid="ignore"):
            if arm.stabilized:
                combined = self._extreme_weight(numbers, value - weighted_mean)
                shift = combined * (value - weighted_mean) / (total + combined)
            else:  # It joins the target population too, whose size is the divisor.
                combined = self._extreme_weight(numbers, value)
                sample_weight = self.sample_weight[numbers]
                shift = (combined * value - sample_weight * weighted_mean) / (total + sample_weight)
            return np.where(np.isfinite(mean), mean + shift, mean)

    def _extreme_weight(self, numbers: Ints, gain: Floats) -> Floats:
        return np.where(self.sign * gain > 0, self.high[numbers], self.low[numbers])

    def _stretched(self, arm: ArmData, mean: Floats) -> Floats:
        """The bound as it would be if the nominal weights had at least the least spread."""
        shares = np.atleast_2d(arm.sample_weights / arm.sample_weights.sum(axis=-1, keepdims=True))
        deviations = arm.nominal - np.sum(shares * arm.nominal, axis=1, keepdims=True)
        spread = np.sqrt(np.sum(shares * deviations**2, axis=1))
        stretch = np.maximum(self.least_spread / np.maximum(spread, 1e-300), 1.0)
        estimate = arm.nominal_value()
        return estimate + (mean - estimate) * stretch

    def shift_past_plane(self, numbers: Ints, total: Floats) -> Floats:
        """How far it moves a mean outwards, where linear constraints already account for its prediction."""
        return self.high[numbers] * self.excess[numbers] / (total + self.high[numbers])

    def quantile_level(self, numbers: Ints, q: float, total: Floats) -> Floats:
        """The level among the other observations that is the ``q`` quantile of all, with this one at the far end."""
        share = self.high[numbers] / total
        return q + share * q if self.sign > 0 else q - share * (1 - q)


@dataclass(frozen=True, eq=False)
class _Candidates:
    """The observations that could be added, with the weights that each would have in the arm."""

    observations: Ints
    frequencies: Floats
    """In proportion to the number of the target population's observations that each represents."""
    sample_weights: Floats
    nominal: Floats
    donors: Ints | None = None
    """For each, the position in the arm of the observation whose later stages it shares, if there is one."""


@dataclass(frozen=True, eq=False)
class _LinearFit:
    """The arm's least-squares regression of its values on the covariates."""

    predictions: Floats
    """For every observation of the sample."""
    residuals: Floats
    """For the arm's own."""


def unseen_in_each_arm(arms: Arms, used_nominal: bool, seed: int, n_boot: int) -> list[UnseenObservations]:
    return [UnseenObservations(arms, group, used_nominal, seed, n_boot) for group in arms.groups]


class UnseenObservations:
    """What one arm of the full sample may lack. It reads the study, and a model only for the limits of a weight."""

    def __init__(self, arms: Arms, group: Group, used_nominal: bool, seed: int, n_boot: int) -> None:
        self._arms = arms
        self._group = group
        self._has_nominal = used_nominal or not group.weighted
        uniforms = stream(seed, 1, group.code).random((n_boot, 2))
        self._candidate_draws = uniforms[:, 0]
        self._residual_draws = uniforms[:, 1]

    @cached_property
    def _arm(self) -> ArmData:
        return self._arms.one(self._group)

    def added_at(self, endpoint: Endpoint, side: Side) -> AddedObservation | None:
        """None if this side of the arm needs no added observation."""
        sign = SIGNS[side]
        has_long_tail = self._has_long_tail(sign)
        reason = self._reason(endpoint, has_long_tail)
        if not reason:
            return None
        candidates = self._candidates
        cumulative = np.cumsum(candidates.frequencies) / candidates.frequencies.sum()
        picks = np.searchsorted(cumulative[:-1], self._candidate_draws, side="right")
        picked = candidates.observations[picks]
        values = self._values(picked, sign, has_long_tail)
        low, high = self._limits(endpoint, has_long_tail)
        sample_weights = candidates.sample_weights[picks]
        heaviest = 1e6 * self._arm.size
        return AddedObservation(
            reason=reason,
            sign=sign,
            sample_weight=sample_weights,
            low=np.minimum(sample_weights * low[picks], heaviest),
            high=np.minimum(sample_weights * high[picks], heaviest),
            value=values,
            excess=np.maximum(sign * (values - self._linear_fit.predictions[picked]), 0.0),
            has_free_scale=self._has_free_scale(endpoint),
            least_spread=self._least_spread(endpoint),
        )

    def _reason(self, endpoint: Endpoint, has_long_tail: bool) -> str:
        """Why a side needs an added observation; empty if it does not."""
        if self._is_heavy or self._compounds_to_heavy(endpoint):
            return f"an observation can carry over {_HEAVY:.0%} of the weight"
        if not has_long_tail:
            return ""
        if self._arm.measure.two_values is None:
            return "the outcome has a long tail"
        return "one of the outcome's values is rare"

    @cached_property
    def _candidates(self) -> _Candidates:
        arm = self._arm
        target = arm.target
        observations = target.observations[target.weights > 0]
        nominal = self._nominal_of(observations)
        # A bound is most likely to lack an observation with a large coefficient, so those are drawn more often.
        coefficient_sizes = np.ones(arm.sample.n)
        if arm.scale is not None:
            coefficient_sizes = target.sample_weights / np.maximum(self._arms.population_weights[0], 1e-300)
        if nominal is None:  # Only the arm's own observations have weights, and each represents as many as that says.
            order = np.argsort(arm.observations)
            frequencies = arm.nominal * coefficient_sizes[arm.observations]
            if not self._starts_at_one_treatment:
                frequencies = frequencies * arm.sample_weights / arm.source.sample_weights
            own = _Candidates(
                arm.observations[order], frequencies[order], arm.sample_weights[order], arm.nominal[order], order
            )
            return self._with_unmatched_of_target(own, coefficient_sizes)
        mean_later_weight = arm.sample_weights.sum() / target.sample_weights[arm.observations].sum()
        sample_weights = target.sample_weights[observations] * mean_later_weight
        return _Candidates(observations, coefficient_sizes[observations], sample_weights, nominal)

    def _with_unmatched_of_target(self, own: _Candidates, coefficient_sizes: Floats) -> _Candidates:
        """Join those of a `Target` whose odds against being in the study are greater than any in the arm.

        They have no treatment or follow-up, so they take the later weights of the arm's observation that is nearest.
        """
        recipe = self._arms.fits.recipe
        scores = None if recipe.stacked is None else recipe.selection_model.scores
        if scores is None:
            return own
        assert own.donors is not None
        target = self._arm.target
        odds = 1 / np.maximum(scores[target.observations], 1e-12) - 1
        nearest = own.nominal.argmax()
        is_unmatched = (odds > own.nominal[nearest] * (1 + 1e-6)) & (target.weights > 0)
        unmatched = target.observations[is_unmatched]
        shares = target.weights[is_unmatched] / target.size
        own_shares = own.frequencies / own.frequencies.sum() * (1 - shares.sum())
        relative_sizes = coefficient_sizes[unmatched] / coefficient_sizes[own.observations[nearest]]
        return _Candidates(
            observations=np.concatenate([own.observations, unmatched]),
            frequencies=np.concatenate([own_shares, shares]),
            sample_weights=np.concatenate([own.sample_weights, own.sample_weights[nearest] * relative_sizes]),
            nominal=np.concatenate([own.nominal, odds[is_unmatched]]),
            donors=np.concatenate([own.donors, np.full(len(unmatched), own.donors[nearest])]),
        )

    @property
    def _starts_at_one_treatment(self) -> bool:
        return self._arm.stage.name == StageName(TREATMENT)

    def _nominal_of(self, observations: Ints) -> Floats | None:
        """The nominal weight that each would have in this arm; None if the study's weights cannot say."""
        group = self._group
        fits = self._arms.fits
        if not self._starts_at_one_treatment:
            return None
        if not (group.weighted and self._has_nominal):
            return np.full(len(observations), self._mean_weight)
        if fits.recipe.has_scores and fits.nominal.scores is not None:
            scores = np.maximum(fits.nominal.scores[group.code, observations], 1e-12)
            return 1 / scores - 1 + group.offset
        if group.code in fits.nominal.everywhere:
            return np.minimum(fits.nominal.everywhere[group.code][observations], 1e12)
        return None

    @property
    def _mean_weight(self) -> float:
        return float(self._arm.size / self._arm.sample_weights.sum())

    @cached_property
    def _is_heavy(self) -> bool:
        arm = self._arm
        heaviest = np.max(self._candidates.sample_weights * self._candidates.nominal)
        if len(arm.stages) > 1 and self._has_nominal:  # The candidates have only the later stages' mean weight.
            heaviest = max(heaviest, np.max(arm.sample_weights * arm.nominal))
        return bool(heaviest > _HEAVY * arm.size)

    def _compounds_to_heavy(self, endpoint: Endpoint) -> bool:
        """The limits of several doubted stages multiply, so the fitted weights understate what one can carry.

        That is for box constraints alone, under which an extreme observation takes the upper limit at every stage.
        """
        chain = endpoint.program.chain
        if chain is None or len(chain.doubted) < 2 or not endpoint.program.region.is_box:
            return False
        _, high = self._limits(endpoint, has_long_tail=False)
        return bool(np.max(self._candidates.sample_weights * high) > _HEAVY * self._arm.size)

    @cached_property
    def _linear_fit(self) -> _LinearFit:
        arm = self._arm
        basis = arm.sample.covariates.basis
        terms = basis[arm.observations]
        centre = np.average(arm.values, weights=arm.sample_weights)
        deviations = arm.values - centre
        slopes: Floats = np.zeros(basis.shape[1])
        if len(arm) > 2 * basis.shape[1]:
            weighted_terms = terms.T * arm.sample_weights
            slopes = np.linalg.lstsq(weighted_terms @ terms, weighted_terms @ deviations, rcond=1e-10)[0]
        residuals = deviations - terms @ slopes
        residuals[np.abs(residuals) <= 1e-9 * deviations.std()] = 0.0
        return _LinearFit(centre + basis @ slopes, residuals)

    def _has_long_tail(self, sign: int) -> bool:
        """An outcome with two values has one if the value on this side is rare or absent."""
        arm = self._arm
        measure = arm.measure
        if not measure.is_linear:
            return False
        if measure.two_values is None:
            return tail_length(sign * self._linear_fit.residuals, arm.sample_weights) > 1
        outwards = sign * (measure.values[arm.observations] - np.mean(measure.two_values))
        if arm.scale is not None:
            outwards *= np.sign(arm.scale[arm.observations])
        return bool(outwards.max() < 0 or tail_length(outwards, arm.sample_weights) > 1)

    def _values(self, picked: Ints, sign: int, has_long_tail: bool) -> Floats:
        """The value of each resample's added observation, which is as far out on this side as is plausible."""
        arm = self._arm
        if arm.measure.two_values is not None:
            least, greatest = arm.measure.two_values
            scale = np.ones(len(picked)) if arm.scale is None else arm.scale[picked]
            outcomes = np.where(sign * scale > 0, greatest, least)
            predictions = 0.0 if arm.prediction is None else arm.prediction[picked]
            return scale * (outcomes - predictions)
        residuals = self._linear_fit.residuals
        if has_long_tail:
            distances = np.max(sign * residuals)
        else:
            ranks = (self._residual_draws * len(residuals)).astype(int)
            distances = np.sort(np.abs(residuals))[ranks]
        values = self._linear_fit.predictions[picked] + sign * distances
        return np.clip(values, *arm.measure.extent) if arm.scale is None else values

    def _has_free_scale(self, endpoint: Endpoint) -> bool:
        program = endpoint.program
        return program.objective.is_ratio and not (program.region.is_linked_and_dense or self._arm.stage.offset)

    def _limits(self, endpoint: Endpoint, has_long_tail: bool) -> tuple[Floats, Floats]:
        """The least and the greatest weight of each candidate, with the `MARGIN`."""
        if not endpoint.program.is_weighted:
            ones = np.ones(len(self._candidates.observations))
            return ones, ones
        low, high = _box_of(self._as_an_arm, endpoint)
        if not (endpoint.program.region.is_linked_and_dense and np.isfinite(high).all()):
            high = np.clip(self._reach(endpoint, has_long_tail), low, high)
        return low, high + MARGIN * (np.minimum(high, 1e150) - low)

    @cached_property
    def _as_an_arm(self) -> ArmData:
        """The candidates in place of the arm's own observations. Those with no outcome in it take its median."""
        arm = self._arm
        candidates = self._candidates
        if not self._starts_at_one_treatment:
            assert candidates.donors is not None
            of_donors = arm.part(candidates.donors)
            first, *later = of_donors.stages
            return replace(of_donors, stages=(first.with_fitted(candidates.nominal), *later), is_full_sample=False)
        sample = arm.sample
        observations = candidates.observations
        sample_weights = arm.target.sample_weights[observations]
        treatment, *later = arm.stages
        of_follow_up = np.maximum(candidates.sample_weights / sample_weights, 1.0)
        has_outcome = (sample.codes[observations] == self._group.code) & sample.responded[observations]
        outcome = np.where(has_outcome, sample.outcome[observations], np.median(arm.outcome))
        return replace(
            arm,
            source=Source(sample, self._group, observations, outcome, sample_weights),
            stages=(treatment.with_fitted(candidates.nominal), *(stage.with_fitted(of_follow_up) for stage in later)),
            values=self._linear_fit.predictions[observations],
            is_full_sample=False,
        )

    def _reach(self, endpoint: Endpoint, has_long_tail: bool) -> Floats:
        """Where the sets say more than a box, a candidate's weight rises as far as the arm's own did."""
        program = endpoint.program
        nominal = self._candidates.nominal
        arm, extreme = endpoint.weights_of(self._arm.place)
        if self._has_free_scale(endpoint):
            extreme = extreme * arm.size / (arm.sample_weights @ extreme)
        values = program.objective.averaged[0, program.columns[arm.place]]
        if not self._has_nominal:
            greatest_weight = even_among_ties(arm.sample_weights * extreme, arm.sample_weights, values).max()
            return np.full(len(nominal), greatest_weight)
        offset = arm.stage.offset
        is_free = arm.nominal - offset > 1e-6
        if not is_free.any():
            return nominal
        fitted_odds = (arm.sample_weights * (arm.nominal - offset))[is_free]
        extreme_odds = (arm.sample_weights * (extreme - offset))[is_free]
        odds_ratios = even_among_ties(extreme_odds, fitted_odds, values[is_free])
        # One far out in a long tail is raised as much as any was, unless that one took all there was to move.
        level = 1.0 if has_long_tail and not rests_on_few_observations(endpoint) else 0.95
        odds_ratio = max(float(np.quantile(odds_ratios, level)), 1.0)
        return np.maximum(offset + (nominal - offset) * odds_ratio, nominal)

    def _least_spread(self, endpoint: Endpoint) -> float:
        """The weights' standard deviation as the target population tells it, if a set's size rests on that; else 0.

        The arm's own observations lack the heaviest weights, and those make most of the variance.
        """
        ball = lone_ball(list(endpoint.program.sets.values()))
        if ball is None or ball.kind is not VarianceBall or not self._is_heavy:
            return 0.0
        if endpoint.program.chain is not None or endpoint.program.blocks[0].stage.name != self._arm.stage.name:
            return 0.0
        if np.ptp(self._arm.nominal) < 1e-6 * self._mean_weight:
            return 0.0
        candidates = self._candidates
        mean_in_target = np.average(candidates.nominal, weights=candidates.frequencies * candidates.sample_weights)
        variance = self._mean_weight * float(mean_in_target) - self._mean_weight**2
        return float(np.sqrt(max(variance, 0.0)))


def _box_of(unseen: ArmData, endpoint: Endpoint) -> tuple[Floats, Floats]:
    """The box constraints that the sets would put on those observations in place of the arm's own."""
    program = endpoint.program
    with_boxes = {box.key.number for box in program.region.boxes if isinstance(box.key, Key)}
    if program.region.boxes or program.region.ball:
        sets = [scoped for scoped in program.sets.values() if scoped.number in with_boxes or not scoped.is_joint]
        stated = [(unseen if arm.place == unseen.place else arm, side) for arm, side in endpoint.stated]
        with contextlib.suppress(CvxsensError):  # A set may read a column that only the arm's own observations have.
            boxed = next(boxed for boxed in build_programs(sets, stated, "box") if unseen.place in boxed.places)
            (lower,), (upper,) = boxed.region.box
            columns = boxed.columns[unseen.place]
            # This takes the program's weights to those of the arm's first stage that have the same product.
            scale = boxed.combined_of(unseen.place, boxed.region.sample_weights[0]) / unseen.sample_weights
            return scale * np.minimum(lower, upper)[columns], scale * upper[columns]
    return np.zeros(len(unseen)), np.full(len(unseen), np.inf)
