"""The proofs for any single program, in the variables ``z`` and the conic form of its `ScaledProgram`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxsens.arrays import Floats
from cvxsens.containers import consecutive
from cvxsens.cvx.cones import ConicForm
from cvxsens.solve.constraints import Key
from cvxsens.solve.cuts import Cuts
from cvxsens.solve.multipliers import Contribution, by_key
from cvxsens.solve.program import Program
from cvxsens.solve.proofs.interface import GAP_TOLERANCE, Evidence, Proof
from cvxsens.solve.scaled import ScaledProgram
from cvxsens.solve.solution import Multiplier, Status

_FAR = 1e6
"""Where nothing limits a variable, a proof of emptiness must rule out this many times its typical size."""

_HIDDEN = (
    "a lazy set states its constraints in such different units that the rounding error of one can hide a violation of "
    "another. Divide each by the size of its terms"
)


@dataclass(frozen=True)
class DualBound:
    """Over the whole set, ``gradient @ combined <= constant + slope * sum(combined) + unbalanced``.

    The slope comes from the weights that have no upper limit. The auxiliary variables are free, so their reduced costs
    should be zero: ``unbalanced`` is what the remainder can add while those variables keep their present sizes.
    """

    constant: float
    slope: float
    unbalanced: float


@dataclass(frozen=True, eq=False)
class ConicDuals:
    """Multipliers of ``form``, which holds a scaled program's constraints and then any cuts."""

    scaled: ScaledProgram
    form: ConicForm
    multipliers: Floats

    @classmethod
    def of(cls, cuts: Cuts, multipliers: Floats) -> ConicDuals:
        """A solver may leave an inequality's multiplier a little below zero, where it would prove nothing."""
        form = cuts.form
        return cls(cuts.scaled, form, np.where(form.rows_of("linear"), np.maximum(multipliers, 0.0), multipliers))

    def bound(self, gradient: Floats, z: Floats | float = 0.0) -> DualBound:
        scaled = self.scaled
        n_moving = len(scaled.moving)
        reduced_costs = scaled.cost(gradient) - self.multipliers @ self.form.matrix
        of_weights = reduced_costs[:n_moving]
        is_limited = np.isfinite(scaled.range)
        constant = gradient @ scaled.base + self.multipliers @ self.form.offset
        constant += np.maximum(of_weights[is_limited], 0.0) @ scaled.range[is_limited]
        slope = np.max(of_weights[~is_limited] / scaled.per_x[~is_limited], initial=0.0)
        remainders = np.abs(reduced_costs) * np.maximum(np.abs(z), 1.0)
        return DualBound(float(constant), float(slope), float(remainders[n_moving:].sum()))

    def without_constants(self) -> ConicDuals:
        """The multipliers of just the cones that have no constant. Near zero weights, only those cones bind."""
        has_constant = self.form.largest_in_cone(np.abs(self.form.offset)) != 0
        return ConicDuals(self.scaled, self.form, np.where(has_constant[self.form.cone_of_row], 0.0, self.multipliers))


@dataclass(frozen=True, eq=False)
class ConicOptimum(Proof):
    """A point, and multipliers for the maximum of `Program.gradient` there."""

    cuts: Cuts
    z: Floats
    multipliers: Floats

    def examine(self, program: Program, sign: int) -> Evidence:
        scaled = self.cuts.scaled
        duals = ConicDuals.of(self.cuts, self.multipliers)
        form = duals.form
        inside = scaled.clipped(self.z)
        point = scaled.point(inside)
        weights = point[: scaled.n]
        combined = program.region.sample_weights * weights
        denominator = program.objective.divisor_at(combined)
        if not denominator[0] > 0:
            return Evidence.of_nothing("every weight is zero, so there is no mean")

        distances = form.distances(inside)
        row_sizes = np.abs(form.offset) + abs(form.matrix) @ np.abs(inside)
        cone_sizes = np.maximum(form.largest_in_cone(row_sizes), 1.0)
        upper_limits = np.maximum(*program.region.box)[0]
        violation = max(
            np.max(np.abs(self.z - inside) / np.maximum(inside, 1.0)),
            np.max(weights / np.maximum(upper_limits, 1e-300) - 1),
            np.max(distances / cone_sizes, initial=0.0),
        )

        gradient = program.gradient(combined[0], sign)
        bound = duals.bound(gradient, inside)
        total = float(combined.sum()) / scaled.unit
        divisor = denominator[0] / scaled.unit if program.objective.is_ratio else max(total, scaled.n)
        greatest = bound.constant + bound.unbalanced + bound.slope * max(total, divisor)
        attained = gradient @ combined[0] / scaled.unit
        # The objective gains by violating a cone, and its bound gains by multipliers outside the dual cone.
        unearned = distances @ form.largest_in_cone(np.abs(duals.multipliers))
        unearned += form.dual_distances(duals.multipliers) @ cone_sizes
        return Evidence(
            status=np.array([Status.OPTIMAL]),
            value=program.value(combined),
            violation=float(violation),
            gap=(abs(greatest - attained) + unearned) / divisor,
            combined=combined,
            denominator=denominator,
            multipliers=partial(self._by_key, program, sign, point, duals.multipliers),
            point=point,
            sizes=scaled.stated_sizes,
            needed_denominator=_needed_denominator(program, gradient, duals),
            objection=_HIDDEN if self.cuts.may_be_hidden else "",
            has_remedy=self.cuts.may_be_hidden,
        )

    def _by_key(self, program: Program, sign: int, point: Floats, multipliers: Floats, b: int) -> dict[Key, Multiplier]:
        region = program.region
        scaled = self.cuts.scaled
        of_scaled, of_cuts = np.split(multipliers, [len(scaled.form.offset)])
        of_orthogonal, of_conic = scaled.stated_multipliers(of_scaled, region.orthogonal.matrix.shape[1])
        contributions, gradient = self.cuts.stated_multipliers(of_cuts)
        row_sizes = np.abs(scaled.stated.offset) + abs(scaled.stated.matrix) @ np.abs(point)
        row_ranges = consecutive(len(conic.form.offset) for conic in region.conic)
        for conic, rows in zip(region.conic, row_ranges, strict=True):
            if conic.compiled is not None:
                compiled = conic.compiled.constraint_multipliers(point, of_conic[rows])
                for key, (duals, size) in zip(conic.keys, compiled, strict=True):
                    influence = np.abs(duals).sum() * max(size, 1)
                    contributions.append(Contribution(key, np.arange(len(duals)), duals, influence))
            elif conic.entries is not None:
                duals = of_conic[rows][: len(conic.entries)]
                influence = np.abs(duals) @ row_sizes[rows][: len(duals)]
                contributions.append(Contribution(conic.keys[0], conic.entries, duals * conic.unit, influence))
        gradient = gradient + (of_conic @ scaled.stated.matrix)[: region.n]
        combined = scaled.sample_weights * point[: region.n]
        return by_key(program, sign, combined, of_orthogonal, 0, contributions, gradient)


def _needed_denominator(program: Program, gradient: Floats, duals: ConicDuals) -> float:
    """A gap that is small beside the answer's own denominator may be large beside that of better weights.

    No ratio passes the answer by the tolerance if the numerator, less that much of the denominator, is never positive.
    Where the multipliers do not show that, this is the least denominator beside which the gap is small enough.
    """
    if not program.is_fractional:
        return 0.0
    stricter = gradient - GAP_TOLERANCE * program.standardised.reference
    for candidate in (duals, duals.without_constants()):
        bound = candidate.bound(stricter)
        if bound.constant <= 0 and bound.slope <= 0:
            return 0.0
    bound = duals.bound(gradient)
    if bound.constant <= 0:
        return 0.0
    if bound.slope >= GAP_TOLERANCE:
        return np.inf
    return bound.constant * duals.scaled.unit / (GAP_TOLERANCE - bound.slope)


@dataclass(frozen=True, eq=False)
class ConicEmptiness(Proof):
    """Multipliers that combine the constraints into one that no weights can meet. ``z`` shows the variables' sizes.

    They prove only that no member lies within some distance, which must pass all that the box allows.
    """

    duals: ConicDuals
    z: Floats | float = 0.0

    def examine(self, program: Program, sign: int) -> Evidence:
        scaled = self.duals.scaled
        bound = self.duals.bound(np.zeros(scaled.n), self.z)
        if scaled.is_open_ended:
            greatest_total = scaled.n * _FAR
            greatest_auxiliary = _FAR
        else:
            greatest_total = scaled.n
            greatest_weight = np.where(np.isfinite(scaled.range), scaled.range, scaled.n).max()
            greatest_auxiliary = min(10 * (1 + greatest_weight) ** 2, _FAR)  # It may be a weight's square.
        doubt = bound.slope * greatest_total + bound.unbalanced * greatest_auxiliary
        margin = min(-bound.constant - bound.unbalanced, 1.0)  # A large constant earns no credit.
        if not doubt + 1e-9 < margin:
            return Evidence.of_nothing("")
        orthogonal = program.region.orthogonal
        of_scaled = self.duals.multipliers[: len(scaled.form.offset)]
        of_orthogonal, _ = scaled.stated_multipliers(of_scaled, orthogonal.matrix.shape[1])
        return Evidence.of_emptiness(program, orthogonal.transform @ of_orthogonal)


@dataclass(frozen=True, eq=False)
class ConicSupremum(Proof):
    """The weights can grow for ever along a direction in which ``sign`` times the standardised objective is ``limit``.

    A ratio's limit is its supremum only if the ``duals`` show that no weights do better.
    """

    limit: float
    duals: ConicDuals | None
    z: Floats | float

    def examine(self, program: Program, sign: int) -> Evidence:
        status = np.array([Status.UNBOUNDED])
        if not program.objective.is_ratio:
            return Evidence(status, np.array([sign * np.inf]))
        if self.duals is None:
            return Evidence.of_nothing("the weights are unbounded, and it did not find the limit of their mean")
        standard = program.standardised
        bound = self.duals.bound(sign * standard.values[0] - self.limit * standard.reference, self.z)
        gap = max((bound.constant + bound.unbalanced) / program.region.n, bound.slope)
        return Evidence(status, program.ratio_from_standard_units(sign * self.limit), gap=gap)
