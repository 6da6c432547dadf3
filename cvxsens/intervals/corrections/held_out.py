"""Held-out multipliers: an outer bound that does not fit the multipliers of some totals to its own noise.

Each observation takes its multipliers from the other folds, and the resamples hold them fixed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from cvxsens.arms.measures import QuantileMeasure
from cvxsens.arms.view import Side
from cvxsens.arrays import Floats, Ints
from cvxsens.endpoints.answer import Answer
from cvxsens.endpoints.endpoint import Endpoint
from cvxsens.intervals.corrections.added_observation import AddedObservations
from cvxsens.intervals.corrections.extremes import tail_length
from cvxsens.intervals.corrections.interface import Correction
from cvxsens.intervals.corrections.outer_bound import OuterBound, Planes
from cvxsens.intervals.corrections.totals import TOTAL, Split, split
from cvxsens.intervals.corrections.training import Training
from cvxsens.intervals.corrections.unseen import MARGIN
from cvxsens.solve.constraints import support
from cvxsens.solve.quantile import bisected_quantile


@dataclass(frozen=True, eq=False)
class _HeldOut:
    """What the resamples need to know of one endpoint of the full sample."""

    planes: Planes
    slopes: Floats
    means: Floats
    tail: float
    """What one more observation like the most extreme would add to the bound."""


@dataclass(frozen=True, eq=False)
class HeldOutMultipliers(Correction):
    name = "held-out multipliers"
    method = "to hold the interval of a dual bound with held-out multipliers, cross-fitted in five folds"

    by_endpoint: dict[tuple[tuple[int, ...], Side], _HeldOut]
    """By the places of the endpoint's arms, and its side."""
    added: AddedObservations
    extent: tuple[float, float]

    @classmethod
    def planned(
        cls, answer: Answer, endpoints: Sequence[Endpoint], seed: int, added: AddedObservations
    ) -> tuple[HeldOutMultipliers, list[Endpoint]]:
        """The correction, and the endpoints with constraints that follow the noise and that it cannot hold out."""
        by_endpoint = {}
        left_over = []
        for endpoint in endpoints:
            if endpoint.program.region.ball or not endpoint.slopes.any():
                continue
            held_out, is_left_over = _planned(endpoint, seed)
            if held_out is not None:
                by_endpoint[endpoint.program.places, endpoint.side] = held_out
            if is_left_over:
                left_over.append(endpoint)
        return cls(by_endpoint, added, answer.arms.extent), left_over

    def reason(self, places: Sequence[int]) -> str:
        if any(set(held_places) & set(places) for held_places, _ in self.by_endpoint):
            return "a sample fits the multipliers of weighted totals to its own noise"
        return ""

    def in_resamples(self, endpoint: Endpoint, numbers: Ints) -> Floats | None:
        program = endpoint.program
        held_out = self.by_endpoint.get((program.places, endpoint.side))
        if held_out is None:
            return None
        outer_bound = OuterBound(held_out.planes, program, endpoint.problem.optimiser.choice)
        added = self.added.at(endpoint)
        measure = program.arms[0].measure
        if isinstance(measure, QuantileMeasure):
            q = added[0].quantile_level(numbers, measure.q, program.region.size) if added else measure.q
            return bisected_quantile(program, partial(outer_bound.on, outwards=held_out.tail), q)[:, None]

        slopes = held_out.slopes
        shift = np.zeros(len(numbers))
        for column, observation in added.items():
            shift += abs(slopes[column]) * observation.shift_past_plane(numbers, program.arms[column].size)
        objective = endpoint.problem.with_sum_of_means(slopes).objective
        bound = outer_bound.on(objective, outwards=np.maximum(held_out.tail, shift))
        if len(slopes) == 1:
            return np.clip(bound, *self.extent)[:, None]
        # The bound is on the effect's tangent in the full sample, and one arm takes the whole difference.
        means = np.where(np.isfinite(endpoint.means), endpoint.means, held_out.means)
        first = np.flatnonzero(slopes)[0]
        means[:, first] += (bound - means @ slopes) / slopes[first]
        return means


def _planned(endpoint: Endpoint, seed: int, with_cones: bool = True) -> tuple[_HeldOut | None, bool]:
    """What is held out of one endpoint, if anything; and whether other constraints are left that follow the noise."""
    program = endpoint.program
    parts = split(program, with_cones)
    if parts.is_worth_holding_out:
        training = Training(endpoint, parts, seed)
        if parts.cones is not None and training.is_refitted[: len(parts.cones.offset)].any():
            return _planned(endpoint, seed, with_cones=False)
        is_refitted = bool(training.is_refitted.any())
        # Where refitted terms fix the objective, no multiplier follows the noise, and a plane would miss the refits.
        if not (is_refitted and training.spans_the_values):
            planes = _shortest_planes(endpoint, parts, training)
            if planes is None:
                return _planned(endpoint, seed, with_cones=False)
            tail = _tail(planes, endpoint, parts, training.values)
            return _HeldOut(planes, endpoint.slopes, endpoint.means, tail), is_refitted or parts.leaves_many_multipliers
    whole = parts if parts.cones is None else split(program, with_cones=False)
    return None, whole.leaves_many_multipliers


def _shortest_planes(endpoint: Endpoint, parts: Split, training: Training) -> Planes | None:
    """Those that give the shortest bound on the full sample; None if only the cones keep the weights bounded."""
    program = endpoint.program
    choice = endpoint.problem.optimiser.choice
    candidates = [_planes(endpoint, parts, training, multipliers) for multipliers in training.multipliers(choice)]
    if program.region.is_box_and_dense:
        return candidates[0]
    bounds = np.array([OuterBound(planes, program, choice).on(program.objective)[0] for planes in candidates])
    lengths = np.where(np.isnan(bounds), np.inf, endpoint.sign * bounds)
    if parts.cones is not None and lengths.min() == np.inf:
        return None
    return candidates[lengths.argmin()]


def _planes(endpoint: Endpoint, parts: Split, training: Training, multipliers: Floats) -> Planes:
    region = endpoint.program.region
    totals = parts.totals
    if totals.keys[-1] == TOTAL:  # The rest keeps the total, so a plane's height must not differ by chance.
        mean_terms = np.average(totals.terms, axis=0, weights=region.sample_weights[0])
        multipliers = multipliers.copy()
        multipliers[:, -1] -= multipliers @ mean_terms
    return Planes(
        folds=training.folds,
        weight_numbers=pd.Index(endpoint.program.weight_numbers),
        names=parts.names,
        terms=totals.terms,
        cones=parts.cones.cones if parts.cones else (),
        multipliers=multipliers,
        sign=endpoint.sign,
        centre=training.centre,
        excess_of_folds=support(multipliers, *training.shifts).sum() / region.size[0],
    )


def _tail(planes: Planes, endpoint: Endpoint, parts: Split, values: Floats) -> float:
    """The bound is a sum of scores. If those have a long tail, the sample probably lacks some of it."""
    region = endpoint.program.region
    target = endpoint.program.arms[0].target
    observations = endpoint.program.observations
    heights = np.einsum("nk,nk->n", planes.terms, planes.multipliers[planes.folds[observations]])
    low, high = (limits[0] for limits in region.combined_box)
    combined = np.where(values > heights, np.minimum(high, region.size[0]), low)
    if not parts.rest.region.is_box and endpoint.solution.combined is not None:
        combined = endpoint.solution.combined[0]
    scores = np.bincount(observations, combined * (values - heights), len(planes.folds))
    scores = scores[np.union1d(observations, target.observations)]

    # The target population adds the plane's own variance, and little skewness.
    plane_variance = np.var(heights) * np.sum(target.weights**2) / len(scores)
    share_of_variance = np.var(scores) / (np.var(scores) + plane_variance or 1.0)
    length = tail_length(scores, np.ones(len(scores))) * share_of_variance**1.5
    # It comes in by degrees, so that the interval does not jump along a family.
    degree = np.clip(5 * (length - 0.8), 0, 1)
    margin = MARGIN * (1 - low.sum() / max(high.sum(), 1e-300))
    return float(degree * (1 + margin) * (scores.max() - scores.mean()) / region.size[0])
