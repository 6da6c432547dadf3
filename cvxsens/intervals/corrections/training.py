"""Fit the multipliers of an endpoint's totals once without each fold of the observations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxsens.arrays import Bools, Floats, Ints, orthonormaliser
from cvxsens.endpoints.endpoint import Endpoint
from cvxsens.errors import CvxsensError
from cvxsens.intervals.corrections.interface import stream
from cvxsens.intervals.corrections.smoothed_dual import BoxedSample, steady_multipliers
from cvxsens.intervals.corrections.totals import TOTAL, Split, is_separable, split
from cvxsens.models.building import build_programs
from cvxsens.models.stacking import column_scales
from cvxsens.nuisance.folds import random_folds
from cvxsens.solve.constraints import LinearConstraints
from cvxsens.solve.links import Link
from cvxsens.solve.objective import Objective
from cvxsens.solve.optimiser import solve
from cvxsens.solve.program import Program
from cvxsens.solve.solution import Status
from cvxsens.solve.solvers import SolverChoice

FOLDS = 5


@dataclass(frozen=True, eq=False)
class _WithoutFold:
    """An endpoint's program as if all but one fold of the observations were the whole study."""

    is_kept: Bools
    """Which of the program's weights it has."""
    share: float
    """Its share of the target population."""
    restated: Split | None
    """None if the sets cannot be stated on it."""


class Training:
    def __init__(self, endpoint: Endpoint, parts: Split, seed: int) -> None:
        program = endpoint.program
        self._region = program.region
        self._parts = parts
        self._links: Sequence[Link] = ()
        self._blocks: Ints = np.zeros(program.region.n, int)
        if program.chain is not None and program.region.unlimited_mask is None:
            self._links = program.chain.links
            self._blocks = np.repeat(np.arange(len(program.blocks)), list(map(len, program.blocks)))
        self.folds = random_folds(program.arms[0].sample, stream(seed, 0), FOLDS)
        self.centre = _centre(endpoint)
        self.values = endpoint.sign * (program.objective.numerator[0] - self.centre * program.standardised.reference)
        """What is to be maximised."""
        self._subsamples = [self._without_fold(endpoint, fold) for fold in range(FOLDS)]
        self.is_refitted = np.zeros(len(parts.totals.keys), bool)
        """Which totals have terms that change with the observations, beyond their scale and origin."""

        whole = np.array([parts.totals.lower[0], parts.totals.upper[0]])
        in_proportion = np.array([subsample.share * whole for subsample in self._subsamples])
        with np.errstate(invalid="ignore"):
            restated = self._restated_limits(whole)
            self._limits = np.where(np.isnan(restated), in_proportion, restated)
            self.shifts = np.nan_to_num(in_proportion - self._limits).swapaxes(0, 1)
        """By side, fold and total, how far the fold's own limit lies from its share of the whole sample's."""

    def _without_fold(self, endpoint: Endpoint, fold: int) -> _WithoutFold:
        is_kept = self.folds != fold
        target = endpoint.program.arms[0].target
        share = target.weights @ is_kept[target.members] / target.size
        restated = _restated(endpoint, is_kept, with_cones=self._parts.cones is not None)
        return _WithoutFold(is_kept[endpoint.program.observations], float(share), restated)

    @property
    def spans_the_values(self) -> bool:
        """Whether the values are a combination of the constant and the totals' terms."""
        terms = np.column_stack([np.ones(len(self.values)), self._parts.totals.terms])
        basis = terms @ orthonormaliser(terms)[0]
        residuals = self.values - basis @ (self.values @ basis) / len(basis)
        return bool(residuals.std() <= 1e-6 * self.values.std())

    def multipliers(self, choice: SolverChoice) -> list[Floats]:
        """One or two candidates, each with a row for each fold.

        The smoothed dual sees the box and the links, but nothing else of the rest. More may matter, so the
        training programs' own multipliers are a candidate too.
        """
        smoothed = np.zeros((FOLDS, len(self._parts.totals.keys)))
        exact = np.zeros_like(smoothed)
        sees_all = is_separable(self._parts.rest.region) and not self._parts.rest.region.linear
        for fold, subsample in enumerate(self._subsamples):
            if subsample.is_kept.sum() < 2 or not subsample.share > 0:
                continue
            terms = self._parts.totals.terms[subsample.is_kept]
            totals = LinearConstraints.of(range(terms.shape[1]), terms, *self._limits[fold])
            smoothed[fold] = steady_multipliers(self._boxed(subsample), totals, self._parts.cones)
            solved = None if sees_all else self._exact_multipliers(subsample, totals, choice)
            exact[fold] = smoothed[fold] if solved is None else solved
        return [smoothed] if sees_all else [smoothed, exact]

    def _boxed(self, subsample: _WithoutFold) -> BoxedSample:
        region = self._region
        is_kept = subsample.is_kept
        low, high = region.combined_box
        size = region.size[0] * subsample.share
        sample_weights = region.sample_weights[0]
        links = [link.scaled(sample_weights).among(is_kept) for link in self._links]
        blocks = self._blocks[is_kept]
        return BoxedSample(
            self.values[is_kept], sample_weights[is_kept], low[0, is_kept], high[0, is_kept], size, blocks, links
        )

    def _restated_limits(self, whole: Floats) -> Floats:
        """By fold and side, the totals' limits without that fold. This also finds which terms are refitted.

        They are NaN for a total whose limits are not sums over the observations, as targets are.
        """
        totals = self._parts.totals
        limits = np.full((FOLDS, *whole.shape), np.nan)
        for fold, subsample in enumerate(self._subsamples):
            if subsample.restated is None:
                return np.full_like(limits, np.nan)
            restated = subsample.restated.totals
            if restated.keys != totals.keys or len(restated.terms) != subsample.is_kept.sum():
                self.is_refitted |= self._parts.cones is not None  # Cones that lose a row are not the same cones.
                return np.full_like(limits, np.nan)
            terms = totals.terms[subsample.is_kept]
            scales = column_scales(restated.terms, terms)
            is_same = _are_proportional(restated.terms, terms) & (scales > 0)
            limits[fold] = np.where(is_same, [restated.lower[0] * scales, restated.upper[0] * scales], np.nan)
            self.is_refitted |= ~(is_same | _are_proportional_once_centred(restated.terms, terms))
        # Each observation is in all but one of the subsamples.
        errors = np.abs(limits.sum(axis=0) - (FOLDS - 1) * whole)
        allowed = 1e-3 * self._region.size[0] * np.sqrt(np.mean(totals.terms**2, axis=0))
        is_no_sum = (errors > allowed) | np.isnan(limits).any(axis=0)
        return np.where(is_no_sum.any(axis=0), np.nan, limits)

    def _exact_multipliers(
        self, subsample: _WithoutFold, totals: LinearConstraints, choice: SolverChoice
    ) -> Floats | None:
        """Those of the training program, if it has an optimum. It leaves out the totals in cones, which get none."""
        if subsample.restated is None or not subsample.restated.totals.keys:
            return None
        rest = subsample.restated.rest.region
        if rest.n != subsample.is_kept.sum():  # Without the fold, a stage has lost its totals and so its block.
            return None
        linear = [constraints for constraints in rest.linear if constraints.keys != [TOTAL]]
        linear.append(totals.take(np.array(totals.keys) >= self._parts.n_in_cones))
        region = replace(rest, linear=[constraints for constraints in linear if constraints.keys])
        solution = solve(Program(region, Objective(self.values[None, subsample.is_kept])), 1, choice)
        if solution.outcome is not Status.OPTIMAL:
            return None
        by_key = solution.multipliers(0)
        return np.array([by_key[key].values[0] if key in by_key else 0.0 for key in totals.keys])


def _centre(endpoint: Endpoint) -> float:
    """What can be taken from every value without moving the optimal weights: for a ratio, the optimum itself."""
    program = endpoint.program
    if program.is_fractional:
        return float((endpoint.solution.value - program.objective.constant)[0])
    return program.standardised.centre


def _are_proportional(terms: Floats, other: Floats) -> Bools:
    """Whether each column is a multiple of the same column of the other matrix."""
    errors = terms * column_scales(terms, other) - other
    return np.linalg.norm(errors, axis=0) <= 1e-6 * np.linalg.norm(other, axis=0)


def _are_proportional_once_centred(terms: Floats, other: Floats) -> Bools:
    """The same, but for a constant on the observations that either column involves."""
    is_involved = (terms != 0) | (other != 0)
    counts = np.maximum(is_involved.sum(axis=0), 1)

    def centred(matrix: Floats) -> Floats:
        return matrix - is_involved * matrix.sum(axis=0) / counts

    return _are_proportional(centred(terms), centred(other))


def _restated(endpoint: Endpoint, is_kept: Bools, with_cones: bool) -> Split | None:
    """The endpoint's program as if the observations that are kept were the whole study."""
    stated = []
    for whole, side in endpoint.stated:
        arm = whole.subsample(is_kept)
        if not (len(arm) and arm.size):
            return None
        stated.append((arm, side))
    try:
        programs = build_programs(list(endpoint.program.sets.values()), stated)
    except CvxsensError:  # A set need not make sense on a part of the observations.
        return None
    return next((split(program, with_cones) for program in programs if program.places == endpoint.program.places), None)
