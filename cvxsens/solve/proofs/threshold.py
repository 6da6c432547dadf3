"""The proof for box constraints alone: a threshold, beyond which the values take their upper limits.

The corner that a threshold ``t`` picks has the greatest ``sum(combined * (values - t))`` in the box. So if its mean
does not pass ``t``, no weights in the box have a mean that does.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxsens.arrays import ROUNDING, Bools, Floats
from cvxsens.solve.constraints import Key
from cvxsens.solve.multipliers import by_key
from cvxsens.solve.program import Program
from cvxsens.solve.proofs.interface import GAP_TOLERANCE, Evidence, Proof
from cvxsens.solve.solution import Multiplier, Status


@dataclass(frozen=True, eq=False)
class Threshold(Proof):
    """``thresholds`` are in standard units, and are 0 for a linear objective.

    ``denominator`` is a mean's at the corner where the method ended. Tied values can give it several.
    """

    thresholds: Floats
    denominator: Floats | float = np.nan

    @np.errstate(invalid="ignore", divide="ignore")
    def examine(self, program: Program, sign: int) -> Evidence:
        evidence = self._of_mean(program, sign) if program.objective.is_mean else self._of_corner(program, sign)
        if program.region.unlimited_mask is None:
            return evidence
        return self._with_unlimited(evidence, program, sign, program.region.unlimited_mask)

    def _of_mean(self, program: Program, sign: int) -> Evidence:
        gap = self._gap(program, sign)
        if program.region.batch == 1:
            return replace(self._of_corner(program, sign), gap=gap)
        # A batch leaves out its weights, which saves half the time.
        return Evidence(
            status=np.full(program.region.batch, Status.OPTIMAL),
            value=program.ratio_from_standard_units(self.thresholds),
            gap=gap,
            denominator=self.denominator,
            multipliers=partial(self._multipliers, program, sign),
        )

    def _gap(self, program: Program, sign: int) -> Floats:
        """How far the best mean at the threshold's corners is from it; infinite if weights may do better."""
        sums = program.box_sums
        shortfall = sign * (self.thresholds - sums.at(self.thresholds, sign).mean)
        is_passed = shortfall < -sums.ranges.tie
        if not np.all(shortfall <= GAP_TOLERANCE):
            with_ties = sums.at(self.thresholds, sign, raise_ties=True)
            shortfall = np.fmin(shortfall, sign * (self.thresholds - with_ties.mean))
        return np.where(is_passed, np.inf, shortfall)

    def _of_corner(self, program: Program, sign: int) -> Evidence:
        combined = self._corner(program, sign)
        return Evidence(
            status=np.full(program.region.batch, Status.OPTIMAL),
            value=program.value(combined),
            combined=combined,
            denominator=program.objective.divisor_at(combined),
            multipliers=partial(self._multipliers, program, sign),
        )

    def _corner(self, program: Program, sign: int) -> Floats:
        low, high = program.finite_box
        values = program.standardised.values
        edge = (self.thresholds - sign * ROUNDING)[:, None]
        is_raised = values > edge if sign > 0 else values < edge
        return np.where(is_raised, high, low)

    def _multipliers(self, program: Program, sign: int, b: int) -> dict[Key, Multiplier]:
        return by_key(program, sign, self._corner(program, sign)[b], np.zeros(0), b)

    def _with_unlimited(self, evidence: Evidence, program: Program, sign: int, is_unlimited: Bools) -> Evidence:
        """Weights with no upper limit stay at their lower limits, unless the most extreme of them takes over."""
        can_grow = is_unlimited & (program.region.sample_weights > 0)
        most_extreme = np.where(can_grow, sign * program.standardised.values, -np.inf).max(axis=1)
        if program.objective.is_mean:
            _, high = program.finite_box
            has_no_other_weight = ~high.any(axis=1)
            is_as_good = most_extreme >= sign * self.thresholds - GAP_TOLERANCE
            is_unbounded = np.isfinite(most_extreme) & (has_no_other_weight | is_as_good)
            limit = program.ratio_from_standard_units(sign * most_extreme)
            supremum = sign * np.fmax(sign * limit, sign * evidence.value)
            denominator = np.where(is_unbounded, np.inf, evidence.denominator)
        else:
            is_unbounded = most_extreme > 0
            supremum = np.full(len(is_unbounded), sign * np.inf)
            denominator = np.asarray(evidence.denominator)
        return replace(
            evidence,
            status=np.where(is_unbounded, Status.UNBOUNDED, evidence.status),
            value=np.where(is_unbounded, supremum, evidence.value),
            gap=np.where(is_unbounded, 0.0, evidence.gap),
            denominator=denominator,
        )
