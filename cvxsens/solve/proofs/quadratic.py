"""The proof for box constraints, a few dense linear ones and a few sums of squares: weights, and a few multipliers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxsens.arrays import Floats, row_dots, row_sums
from cvxsens.solve.constraints import Key
from cvxsens.solve.multipliers import Contribution, by_key
from cvxsens.solve.program import Program
from cvxsens.solve.proofs.interface import VIOLATION_TOLERANCE, Evidence, Proof
from cvxsens.solve.quadratic import QuadraticSet
from cvxsens.solve.region import NO_LIMIT, FeasibleRegion
from cvxsens.solve.solution import Multiplier, Status


class QuadraticRegion:
    """A region with `sums_of_squares` as quadratic ``sets``, in which ``x`` is the weights over their typical size."""

    @np.errstate(all="ignore")
    def __init__(self, region: FeasibleRegion) -> None:
        total = region.size if region.fixed_total is None else np.abs(region.fixed_total)
        self.total = total[:, None]
        """The combined weights are ``total * share * x``."""
        count = row_sums(region.sample_weights)[:, None]
        share = region.sample_weights / count
        typical = self.total / count

        # The totals are each orthogonal constraint's upper limit, and then minus each inequality's lower limit.
        orthogonal = region.orthogonal
        identity = np.eye(orthogonal.matrix.shape[1])
        has_upper = np.isfinite(orthogonal.upper).any(axis=0)
        is_inequality = np.arange(len(identity)) >= orthogonal.n_equations
        has_lower = np.isfinite(orthogonal.lower).any(axis=0) & is_inequality
        self.to_orthogonal = np.vstack([identity[has_upper], -identity[has_lower]])
        """Takes the totals' multipliers to those of the orthogonal constraints."""
        limits = np.hstack([orthogonal.upper[:, has_upper], -orthogonal.lower[:, has_lower]])

        lower, upper = region.box
        is_present = share > 0
        squares = region.sums_of_squares
        curvatures = [square.coefficients * (typical / square.radius[:, None]) ** 2 / share for square in squares]
        self.sets = QuadraticSet(
            share=share,
            low=np.where(is_present, lower / typical, 0.0),
            high=np.where(is_present, np.maximum(lower, upper) / typical, 0.0),
            terms=(self.to_orthogonal @ orthogonal.matrix.T)[None],
            limits=np.minimum(limits / self.total, NO_LIMIT),
            n_equations=orthogonal.n_equations,
            curvatures=np.where(is_present[:, None], np.stack(curvatures, axis=1), 0.0),
            centres=np.stack([square.centres / typical for square in squares], axis=1),
        )


@dataclass(frozen=True, eq=False)
class QuadraticOptimum(Proof):
    """A point of each set, and multipliers for the maximum of `Program.gradient` there."""

    scaled: QuadraticRegion
    x: Floats
    multipliers: Floats

    @np.errstate(all="ignore")
    def examine(self, program: Program, sign: int) -> Evidence:
        sets = self.scaled.sets
        x = np.clip(self.x, sets.low, sets.high)
        weighted = sets.share * x
        combined = self.scaled.total * weighted

        gradient = sign * program.standardised.values
        divisor = row_sums(weighted)
        if program.is_fractional:
            reference = program.standardised.reference
            ratios = row_dots(weighted, gradient) / (weighted @ reference)
            gradient = gradient - ratios[:, None] * reference
            divisor = (sets.share * sets.low) @ reference  # No better weights have a smaller denominator.
        elif program.objective.is_ratio:
            divisor = weighted @ program.standardised.reference

        slacks = sets.slacks(x)
        slacks[:, : sets.n_totals] /= row_sums(weighted)[:, None]
        gap = sets.dual_bound(gradient, self.multipliers) - row_dots(weighted, gradient)
        return Evidence(
            status=np.full(program.region.batch, Status.OPTIMAL),
            value=program.value(combined),
            violation=sets.violation(slacks),
            gap=gap / divisor,
            combined=combined,
            denominator=program.objective.divisor_at(combined),
            multipliers=partial(self._by_key, program, sign, combined, slacks),
        )

    def _by_key(self, program: Program, sign: int, combined: Floats, slacks: Floats, b: int) -> dict[Key, Multiplier]:
        region = program.region
        binding = np.where(slacks[b] <= VIOLATION_TOLERANCE, self.multipliers[b], 0.0)
        of_totals, of_squares = np.split(binding, [self.scaled.sets.n_totals])
        sample_weights = region.sample_weights[b]
        weights = np.divide(combined[b], sample_weights, out=np.zeros(region.n), where=sample_weights > 0)

        contributions = []
        gradient = np.zeros(region.n)
        for square, multiplier in zip(region.sums_of_squares, of_squares * self.scaled.total[b], strict=True):
            radius = square.radius[b]
            contributions.append(Contribution.single(square.key, multiplier / radius * square.unit, multiplier))
            gradient += multiplier / radius**2 * square.coefficients[b] * (weights - square.centres[b])
        return by_key(program, sign, combined[b], of_totals @ self.scaled.to_orthogonal, b, contributions, gradient)
