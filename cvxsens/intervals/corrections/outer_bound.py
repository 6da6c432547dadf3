"""The outer bound that fixed multipliers give, by weak duality.

For any multipliers ``b``, the greatest ``combined @ (values - terms @ b) + limits @ b`` without some constraints on
totals bounds the greatest ``combined @ values`` with them. Where the totals lie in cones, ``b`` must be in the duals.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cvxsens.arrays import Floats, Ints, row_dots
from cvxsens.cvx.cones import Cones
from cvxsens.intervals.corrections.totals import Split, is_separable, split
from cvxsens.intervals.corrections.training import FOLDS
from cvxsens.models.arms_program import ArmsProgram
from cvxsens.models.stacking import column_scales
from cvxsens.solve.constraints import Key, support, usable_multipliers
from cvxsens.solve.links import best_weights
from cvxsens.solve.objective import Objective
from cvxsens.solve.optimiser import Optimiser
from cvxsens.solve.region import NO_LIMIT
from cvxsens.solve.solvers import SolverChoice

_MOST_STEPS = 50


@dataclass(frozen=True, eq=False)
class Planes:
    """A plane in the terms of the full sample's totals, for each fold of the observations."""

    folds: Ints
    """The fold of every observation of the sample."""
    weight_numbers: pd.Index
    """Those of the full sample's program, whose weights are the rows of ``terms``."""
    names: list[tuple[Key, int]]
    """Those of its totals, which are the columns."""
    terms: Floats
    cones: Sequence[Cones]
    """The cones that the first totals lie in."""
    multipliers: Floats
    """By fold and total."""
    sign: int
    centre: float
    """What is taken from the values before the plane is."""
    excess_of_folds: float
    """What the folds' own limits add beyond their shares of the whole sample's, for a unit of the program's size."""

    def carried_to(self, weight_numbers: Ints, parts: Split) -> Floats:
        """The multipliers of a resample's totals, matched by their keys. One that the full sample lacks has none.

        A function may divide a constraint by something that the resample changes, so each is brought to scale.
        """
        totals = parts.totals
        column_of = {name: column for column, name in enumerate(self.names)}
        columns = np.array([column_of.get(name, -1) for name in parts.names], int)
        rows = self.weight_numbers.get_indexer(pd.Index(weight_numbers))
        is_shared = rows >= 0
        scales = column_scales(totals.terms[is_shared], self.terms[rows[is_shared]][:, columns])
        if parts.cones is not None:  # A cone's multipliers stay in its dual only if all are scaled alike.
            in_cones = slice(len(parts.cones.offset))
            has_terms = totals.terms[:, in_cones].any(axis=0)
            scales[in_cones] = np.median(np.abs(scales[in_cones][has_terms]))
        carried = np.where(columns >= 0, self.multipliers[:, columns] * scales, 0.0)
        return usable_multipliers(carried, totals.lower.min(axis=0), totals.upper.max(axis=0))


class OuterBound:
    """The bound that some planes give on any objective over a program's region, even where that is empty."""

    def __init__(self, planes: Planes, program: ArmsProgram, choice: SolverChoice) -> None:
        self._planes = planes
        self._program = program
        self._region = program.region
        parts = split(program, with_cones=bool(planes.cones))
        if parts.cones is not None and parts.cones.cones != planes.cones:
            parts = split(program, with_cones=False)  # The multipliers are not in the duals of this resample's cones.
        self._rest = parts.rest
        self._optimiser = Optimiser(parts.rest.region, choice)

        totals = parts.totals
        observations = program.observations
        multipliers = planes.carried_to(program.weight_numbers, parts)
        heights_in_each_fold = totals.terms @ multipliers.T
        self._heights = heights_in_each_fold[np.arange(len(observations)), planes.folds[observations]]
        """Each observation's ``terms @ b``."""
        target = program.arms[0].target
        fold_sizes = np.atleast_2d(target.weights) @ np.eye(FOLDS)[planes.folds[target.members]]
        limits_in_each_fold = support(multipliers, totals.lower[:, None], totals.upper[:, None])
        mean_limits = np.sum(fold_sizes * limits_in_each_fold, axis=1) / fold_sizes.sum(axis=1)
        self._limits = mean_limits + planes.excess_of_folds * self._region.size
        """Each program's ``limits @ b``."""

    def on(self, objective: Objective, outwards: Floats | float = 0.0) -> Floats:
        """The bound for each program of the batch, moved ``outwards`` by so much."""
        sign = self._planes.sign
        total = self._program.with_objective(objective).fixed_reference
        reference = np.ones(self._region.n) if objective.denominator is None else objective.denominator
        centre = self._planes.centre if objective.is_ratio or total is not None else 0.0
        residuals = sign * (objective.numerator - centre * reference) - self._heights
        if objective.is_ratio and total is None:
            return objective.constant + centre + sign * (self._greatest_ratio(residuals, reference) + outwards)
        greatest, _ = self._greatest_sum(residuals, reference)
        divisor = total if objective.is_ratio and total is not None else objective.divisor
        of_centre = 0.0 if total is None else centre * total / divisor
        return objective.constant + of_centre + sign * ((greatest + self._limits) / divisor + outwards)

    def _greatest_ratio(self, residuals: Floats, reference: Floats) -> Floats:
        def improved(ratio: Floats) -> Floats:
            greatest, total = self._greatest_sum(residuals - ratio[:, None] * reference, reference)
            is_unbounded = np.isinf(greatest) | (total == 0)
            return np.where(is_unbounded, np.inf, ratio + (greatest + self._limits) / total)

        return _dinkelbach(improved, self._region.batch, tolerance=1e-7 * np.abs(residuals).mean())

    def _greatest_sum(self, values: Floats, reference: Floats) -> tuple[Floats, Floats]:
        """The greatest ``combined @ values`` that the other constraints allow, and ``combined @ reference`` there."""
        region = self._region
        if not is_separable(self._rest.region) or self._rest.region.linear:
            solution = self._optimiser.solve(self._rest.with_objective(Objective(values)), 1)
            return solution.value, region.size if solution.combined is None else solution.combined @ reference
        if region.links:
            sample_weights = region.sample_weights[0]
            (lower,), (upper,) = region.box
            combined = sample_weights * best_weights(region.links, sample_weights * values[0], lower, upper)
            return values @ combined, np.atleast_1d(combined @ reference)
        low, high = region.combined_box
        if region.fixed_total is not None:
            high = np.minimum(high, region.fixed_total[:, None])
        combined = np.where(values > 0, np.maximum(low, high), low)
        total = combined @ reference
        return np.where(total >= NO_LIMIT, np.inf, row_dots(combined, values)), total


@np.errstate(invalid="ignore", divide="ignore")
def _dinkelbach(improved: Callable[[Floats], Floats], batch: int, tolerance: float) -> Floats:
    """The greatest value of each of some ratios, or NaN if that is not proved.

    ``improved(ratio)`` is the ratio at the point that maximises ``numerator - ratio * denominator``. The optimum is the
    only value that this gives back, so reaching it is the proof.
    """
    ratios: Floats = np.zeros(batch)
    for _ in range(_MOST_STEPS):
        is_finite = np.isfinite(ratios)
        new_ratios = np.where(is_finite, improved(np.where(is_finite, ratios, 0.0)), ratios)
        is_moving = np.isfinite(new_ratios) & (np.abs(new_ratios - ratios) > tolerance)
        ratios = new_ratios
        if not is_moving.any():
            break
    return np.where(is_moving, np.nan, ratios)
