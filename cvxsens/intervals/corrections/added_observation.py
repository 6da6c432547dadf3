"""One added observation: one that the sample lacks could have moved the bound, and no resample can hold it."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.build import Arms
from cvxsens.arms.measures import QuantileMeasure
from cvxsens.arms.view import SIGNS, Side
from cvxsens.arrays import Floats, Ints
from cvxsens.containers import Memo, grouped
from cvxsens.data.draws import Group
from cvxsens.endpoints.answer import Answer
from cvxsens.endpoints.endpoint import Endpoint
from cvxsens.errors import CvxsensError
from cvxsens.intervals.corrections.interface import Correction, stream
from cvxsens.models.building import build_programs
from cvxsens.models.scoped import lone_ball
from cvxsens.solve.quantile import extreme_quantile
from cvxsens.solve.solvers import SolverChoice

MARGIN = 0.25
"""The share of its weight's range that an added observation gets beyond its upper limit. It is a heuristic.

Only the observations past a threshold take their upper limit, so a bound rests on fewer of them than an estimate does,
and lacks more. With no range, as at gamma 1, the observation has just its nominal weight.
"""

_HEAVY = 0.02


class AddedObservations(Correction):
    name = "one added observation"

    def __init__(self, answer: Answer, endpoints: Sequence[Endpoint], seed: int, n_boot: int, shared: Memo) -> None:
        arms, self._extent, self._labels = answer.arms, answer.arms.extent, [each.label for each in answer.arms.groups]
        self._added: dict[tuple[int, Side], AddedObservation] = {}
        for endpoint, place, side in ((each, *own) for each in endpoints for own in each.sides.items()):
            make = partial(UnseenObservations, arms, arms.groups[place], answer.used_nominal, seed, n_boot)
            if added := shared.once((arms, place, answer.used_nominal), make).added_at(endpoint, side):
                self._added[place, side] = added

    def reason(self, places: Sequence[int]) -> str:
        keys = [key for key in itertools.product(places, SIGNS) if key in self._added]
        labels = grouped(dict.fromkeys((self._added[key].reason, self._labels[key[0]]) for key in keys))
        return ", and ".join(f"{reason} in {' and '.join(own)}" for reason, own in labels.items())

    def at(self, endpoint: Endpoint) -> dict[int, AddedObservation]:
        """By the positions of the arms in the endpoint's program."""
        return {column: self._added[key] for column, key in enumerate(endpoint.sides.items()) if key in self._added}

    def in_resamples(self, endpoint: Endpoint, numbers: Ints, choice: SolverChoice) -> Floats:
        program, measure, means = endpoint.program, endpoint.program.arms[0].measure, endpoint.means.copy()
        for column, added in self.at(endpoint).items():
            if isinstance(measure, QuantileMeasure):
                q = added.quantile_level(numbers, measure.q, program.size)
                found = extreme_quantile(program, q, endpoint.sign, choice if program.is_weighted else SolverChoice())
                return found.value[:, None]
            total = endpoint.solution.denominator if len(program.arms) == 1 else np.nan
            means[:, column] = added.mean_with(program.arms[column], numbers, means[:, column], total, self._extent)
        return means


@dataclass(frozen=True, eq=False)
class AddedObservation:
    """For each resample, one observation: its sample weight, the limits of its combined weight, and its value.

    ``excess`` is how far the value lies past its prediction. With ``has_free_scale``, a multiple of the extreme weights
    may do as well as they do, so their total means nothing. If the set grows with the nominal weights' standard
    deviation, ``spread`` is the least that this is taken to be.
    """

    reason: str
    sign: int
    sample_weight: Floats
    low: Floats
    high: Floats
    value: Floats
    excess: Floats
    has_free_scale: bool
    spread: float

    def mean_with(
        self, arm: ArmData, numbers: Ints, mean: Floats, total: Floats | float, extent: tuple[float, float]
    ) -> Floats:
        """The arm's mean with it, from the mean without it and the combined weights' ``total``, if that is known."""
        if self.spread:
            share, weights = (
                np.atleast_2d(arm.sample_weights / arm.sample_weights.sum(axis=-1, keepdims=True)),
                arm.find_nominal(),
            )
            own = np.sqrt(np.sum(share * (weights - np.sum(share * weights, axis=1, keepdims=True)) ** 2, axis=1))
            centre = arm.nominal_value()
            mean = np.clip(centre + (mean - centre) * np.maximum(self.spread / np.maximum(own, 1e-300), 1.0), *extent)
        total, weighted = np.where(np.isnan(total) | self.has_free_scale, arm.size, total), mean - arm.augmentation
        with np.errstate(invalid="ignore"):
            gap = self.value[numbers] - (weighted if arm.stabilized else 0.0)
            combined, own = (
                np.where(self.sign * gap > 0, self.high[numbers], self.low[numbers]),
                self.sample_weight[numbers],
            )
            shift = (
                combined * gap / (total + combined)
                if arm.stabilized
                else (combined * gap - own * weighted) / (total + own)
            )
            return np.where(np.isfinite(mean), mean + shift, mean)

    def shift_past_plane(self, numbers: Ints, total: Floats) -> Floats:
        """How far it moves a mean outwards, where linear constraints already account for its prediction."""
        return self.high[numbers] * self.excess[numbers] / (total + self.high[numbers])

    def quantile_level(self, numbers: Ints, q: float, total: Floats) -> Floats:
        """The level among the other observations that is the ``q`` quantile of all, with this one at the far end."""
        return q + self.high[numbers] / total * (q if self.sign > 0 else q - 1)


class UnseenObservations:
    """What one arm of the full sample may lack. It reads the study, and a model only for the limits of a weight."""

    def __init__(self, arms: Arms, group: Group, used_nominal: bool, seed: int, n_boot: int) -> None:
        self._arms, self._group, self._arm = arms, group, arms.one(group)
        self._has_nominal = used_nominal or not group.weighted
        self._draws = stream(seed, 1, group.code).random((n_boot, 2))

    @cached_property
    def _candidates(self) -> tuple[Ints, Floats, Floats, Floats]:
        """The observations that could be added, with the chance, the sample weight and the nominal weight of each."""
        arm, group, fits = self._arm, self._group, self._arms.fits
        candidates = arm.target_observations[arm.target_weights > 0]
        sample_weights = arm.population[candidates] * (
            arm.sample_weights.sum() / arm.population[arm.observations].sum()
        )
        weights = np.full(len(candidates), arm.size / arm.sample_weights.sum())
        if group.weighted and self._has_nominal:
            if fits.recipe.has_scores and fits.nominal.scores is not None:
                weights = 1 / np.maximum(fits.nominal.scores[group.code, candidates], 1e-12) - 1 + group.offset
            elif group.code in fits.nominal.everywhere:
                weights = np.minimum(fits.nominal.everywhere[group.code][candidates], 1e12)
            else:  # Only the arm's own observations have weights, and each represents as many as its weight says.
                order = np.argsort(arm.observations)
                weights = arm.find_nominal()[order]
                return arm.observations[order], weights, arm.sample_weights[order], weights
        return candidates, np.ones(len(candidates)), sample_weights, weights

    @cached_property
    def _is_heavy(self) -> bool:
        _, _, sample_weights, weights = self._candidates
        heaviest = np.max(sample_weights * weights)
        if self._arm.measure.censoring is not None and self._has_nominal:
            heaviest = max(heaviest, np.max(self._arm.sample_weights * self._arm.find_nominal()))
        return bool(heaviest > _HEAVY * self._arm.size)

    @cached_property
    def _regression(self) -> tuple[Floats, Floats]:
        """Every observation's linear prediction, and the arm's residuals."""
        arm, basis = self._arm, self._arm.sample.covariates.basis
        centre = arm.sample_weights @ arm.values / arm.sample_weights.sum()
        inside, values, slopes = basis[arm.observations], arm.values - centre, np.zeros(basis.shape[1])
        if len(arm) > 2 * basis.shape[1]:
            weighted = inside.T * arm.sample_weights
            slopes = np.linalg.lstsq(weighted @ inside, weighted @ values, rcond=1e-10)[0]
        residuals = values - inside @ slopes
        return centre + basis @ slopes, np.where(np.abs(residuals) > 1e-9 * values.std(), residuals, 0.0)

    def _reason(self, sign: int) -> tuple[str, bool]:
        """Why this side needs an added observation, if it does; and whether its tail is long."""
        arm, measure = self._arm, self._arm.measure
        heavy = f"an observation can carry over {_HEAVY:.0%} of the weight" if self._is_heavy else ""
        if not measure.is_linear:
            return heavy, False
        if measure.two_values is not None:
            signs = sign * (1.0 if arm.scale is None else np.sign(arm.scale[arm.observations]))
            observed = signs * (measure.values[arm.observations] - np.mean(measure.two_values))
            is_rare = observed.max() < 0 or tail_length(observed, arm.sample_weights) > 1
            return heavy or ("one of the outcome's values is rare" if is_rare else ""), is_rare
        is_long = tail_length(sign * self._regression[1], arm.sample_weights) > 1
        return heavy or ("the outcome has a long tail" if is_long else ""), is_long

    def _weights_spread(self, endpoint: Endpoint) -> float:
        """The weights' standard deviation as the target population tells it, if a set's size rests on that; else 0.

        The arm's own observations lack the heaviest weights, and those make most of the variance.
        """
        ball, mean = lone_ball(list(endpoint.program.sets.values())), self._arm.size / self._arm.sample_weights.sum()
        if not (ball and ball[0] == "variance" and self._is_heavy and np.ptp(self._arm.find_nominal()) >= 1e-6 * mean):
            return 0.0
        _, chance, sample_weights, weights = self._candidates
        return float(np.sqrt(max(mean * np.average(weights, weights=chance * sample_weights) - mean**2, 0.0)))

    def added_at(self, endpoint: Endpoint, side: Side) -> AddedObservation | None:
        sign, arm, measure, program = SIGNS[side], self._arm, self._arm.measure, endpoint.program
        reason, is_long = self._reason(sign)
        if not reason:
            return None
        candidates, chance, sample_weights, weights = self._candidates
        picks = np.searchsorted(np.cumsum(chance)[:-1] / chance.sum(), self._draws[:, 0], side="right")
        predicted, residuals = self._regression[0][candidates], self._regression[1]
        if measure.two_values is not None:
            scale = 1.0 if arm.scale is None else arm.scale[candidates[picks]]
            outcomes = np.take(measure.two_values, np.broadcast_to(sign * scale > 0, len(picks)).astype(int))
            value = scale * (outcomes - (0.0 if arm.prediction is None else arm.prediction[candidates[picks]]))
        else:
            random = np.sort(np.abs(residuals))[(self._draws[:, 1] * len(residuals)).astype(int)]
            value = predicted[picks] + sign * (np.max(sign * residuals) if is_long else random)
            value = np.clip(value, *measure.extent) if arm.scale is None else value
        has_free_scale = program.objective.denominator is not None and not (
            program.is_box_and_dense or arm.group.offset
        )
        low = high = np.ones_like(weights)
        if program.is_weighted:
            is_own = (arm.sample.codes[candidates] == self._group.code) & arm.sample.responded[candidates]
            outcome = np.where(is_own, arm.sample.outcome[candidates], np.median(arm.outcome))
            unseen = replace(
                arm,
                observations=candidates,
                outcome=outcome,
                values=predicted,
                sample_weights=sample_weights,
                find_nominal=lambda: weights,
                is_full_sample=False,
            )
            low, high = _box_of(unseen, endpoint)
            if not (program.is_box_and_dense and np.isfinite(high).all()):
                high = np.clip(self._reach(unseen, endpoint, is_long, has_free_scale), low, high)
        high = high + MARGIN * (np.minimum(high, 1e150) - low)
        low, high = (np.minimum(sample_weights * limit, 1e6 * arm.size)[picks] for limit in (low, high))
        excess, spread = np.maximum(sign * (value - predicted[picks]), 0.0), self._weights_spread(endpoint)
        return AddedObservation(reason, sign, sample_weights[picks], low, high, value, excess, has_free_scale, spread)

    def _reach(self, unseen: ArmData, endpoint: Endpoint, is_long: bool, has_free_scale: bool) -> Floats:
        """Where the sets say more than a box, an unseen observation's weight moves as the arm's own did."""
        (arm, extreme), offset = endpoint.weights_of(unseen.place), self._group.offset
        if has_free_scale:
            extreme = extreme * arm.size / (arm.sample_weights @ extreme)
        values = endpoint.program.objective.numerator[0, endpoint.program.columns[arm.place]]
        if not self._has_nominal:
            return np.full(
                len(unseen), _even_among_ties(arm.sample_weights * extreme, arm.sample_weights, values).max()
            )
        odds = arm.find_nominal() - offset
        free = odds > 1e-6
        own = arm.sample_weights[free]
        ratios = _even_among_ties(own * (extreme - offset)[free], own * odds[free], values[free])
        # One far out in a long tail is raised as much as any was, unless that one took all there was to move.
        share = 1.0 if is_long and not rests_on_few_observations(endpoint) else 0.95
        most = max(float(np.quantile(ratios, share)), 1.0) if len(ratios) else 1.0
        return np.maximum(offset + (unseen.find_nominal() - offset) * most, unseen.find_nominal())


def _box_of(unseen: ArmData, endpoint: Endpoint) -> tuple[Floats, Floats]:
    """The box constraints that the sets would put on those observations in place of the arm's own."""
    program = endpoint.program
    boxed = {each.key.number for each in program.boxes}
    sets = [each for each in program.sets.values() if each.number in boxed or not each.is_joint]
    arms = [(unseen if arm.place == unseen.place else arm, side) for arm, side in endpoint.stated]
    with contextlib.suppress(CvxsensError):  # A set may read a column that only the arm's own observations have.
        for each in build_programs(sets, arms, "box") if boxed or program.closed_form else []:
            if unseen.place in each.places:
                low, high = (limit[0, each.columns[unseen.place]] for limit in each.box)
                return np.minimum(low, high), high
    return np.zeros(len(unseen)), np.full(len(unseen), np.inf)


def tail_length(values: Floats, sample_weights: Floats) -> float:
    """The skewness, in units of ``0.1 * sqrt(n)``. Above 1, the upper tail is too long for a mean to be normal."""
    deviations = values - sample_weights @ values / sample_weights.sum()
    weighted = sample_weights * deviations * deviations / sample_weights.sum()
    variance = weighted.sum()
    return float(weighted @ deviations / variance**1.5 / (0.1 * np.sqrt(len(values)))) if variance > 0 else 0.0


def _even_among_ties(amounts: Floats, sizes: Floats, values: Floats) -> Floats:
    """Each amount for a unit of size, pooled with those of the same value, which solvers may treat unalike."""
    ties = np.unique(values, return_inverse=True)[1]
    return (np.bincount(ties, amounts) / np.bincount(ties, sizes))[ties]


def rests_on_few_observations(endpoint: Endpoint) -> bool:
    """Whether a few observations, with no upper limit of their own, take most of the weight that the set can move."""
    program, combined = endpoint.program, endpoint.solution.combined
    few = 3 + sum(not program.is_exempt(key) for key in program.dense.keys)
    if combined is None or program.n < 10 * few:
        return False
    low, is_unlimited = program.combined_box[0][0], program.combined_box[1][0] >= program.size[0] / 2
    if not is_unlimited.any():
        return False
    if "nominal" in program.reads:
        low = np.concatenate([arm.sample_weights * arm.find_nominal() for arm in program.arms])
    raised = np.maximum(_even_among_ties(combined[0] - low, np.ones(len(low)), program.objective.numerator[0]), 0.0)
    top = np.argsort(raised)[-few:]
    return bool(raised[top] @ is_unlimited[top] > max(0.9 * raised.sum(), 1e-4 * program.size[0]))
