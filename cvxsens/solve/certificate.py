"""The certificate that an answer needs before it is believed.

Weights that meet every constraint show that the maximum is at least their objective. Any multipliers show, by weak
duality, that it is at most some bound. An answer stands only when the two meet, so nothing rests on a solver's word.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from cvxsens.arrays import Floats
from cvxsens.containers import consecutive
from cvxsens.solve.constraints import Key
from cvxsens.solve.cuts import Cuts
from cvxsens.solve.multipliers import Part, by_key, proof_by_key
from cvxsens.solve.program import Multiplier, Program, Solution, Status
from cvxsens.solve.scaled import ScaledProgram

GAP_TOLERANCE = 1e-6
"""The greatest distance between an answer and its dual bound, in standard deviations of the objective's values."""

VIOLATION_TOLERANCE = 1e-6
"""The greatest violation of any scaled constraint, relative to the size of its terms."""

_FAR = 1e6
_TINY_TOTAL = (
    "the set allows weights whose total is next to zero, and the mean may be more extreme there than can be computed. "
    "Give the weights a lower limit, or fix their total"
)
_HIDDEN = (
    "a lazy set states its constraints in such different units that the rounding error of one can hide a violation of "
    "another. Divide each by the size of its terms"
)


def verdict(violation: float, gap: float) -> str:
    """Why an answer is not accepted; empty if it is."""
    if not violation <= VIOLATION_TOLERANCE:
        return f"its weights violate a constraint by {violation:.1e} (relative)"
    if not abs(gap) <= GAP_TOLERANCE:
        return f"its answer may be {abs(gap):.1e} standard deviations from the optimum"
    return ""


class Certifier:
    """Judges what one method says of a program, in a scaled program's variables ``z``.

    Multipliers are those of ``cuts.form``, for the maximum of `Program.gradient`. ``least_denominator`` gives a lower
    bound on a ratio's denominator, at the cost of a solve.
    """

    def __init__(
        self, program: Program, sign: int, scaled: ScaledProgram, method: str, least_denominator: Callable[[], float]
    ) -> None:
        self.program, self.sign, self.scaled, self.method = program, sign, scaled, method
        self.cuts, self.least_denominator = Cuts(program.lazy, scaled), least_denominator

    def gradient(self, z: Floats | None = None) -> Floats:
        """At a point; or with none, that of the objective's numerator."""
        combined = np.zeros(self.scaled.n) if z is None else self.scaled.sample_weights * self.scaled.weights(z)
        return self.program.gradient(combined, self.sign)

    def failure(self, reason: str, has_remedy: bool = False) -> Solution:
        return Solution.failure(self.method, reason, has_remedy)

    def emptiness(self, multipliers: Floats, z: Floats | float = 0.0) -> Solution | None:
        """The answer "infeasible", if these multipliers prove it.

        They prove only that no member lies within some distance, which must pass all that the box allows. With no
        upper limit it must be a million times the variables' scale, and a large constant earns no credit.
        """
        scaled = self.scaled
        bound, slope, unbalanced = self._bound(np.zeros(scaled.n), multipliers, z)
        growth = np.where(np.isfinite(scaled.range), scaled.range, scaled.n).max()
        # An auxiliary variable may be a weight's square.
        auxiliary = _FAR if scaled.is_open_ended else min(10 * (1 + growth) ** 2, _FAR)
        doubt = slope * scaled.n * (_FAR if scaled.is_open_ended else 1.0) + unbalanced * auxiliary
        if not doubt + 1e-9 < min(-bound - unbalanced, 1.0):
            return None
        orthogonal = self.program.orthogonal
        of_dense = scaled.stated_multipliers(multipliers[: len(scaled.form.offset)], orthogonal.matrix.shape[1])[0]
        return Solution.empty(
            self.method, multipliers=partial(proof_by_key, self.program, orthogonal.transform @ of_dense)
        )

    def optimum(self, z: Floats, multipliers: Floats) -> Solution:
        """Recover the weights from ``z``, check the constraints and the dual bound, and recompute the objective."""
        program, scaled, form, inside = self.program, self.scaled, self.cuts.form, self.scaled.clipped(z)
        point = scaled.point(inside)
        combined = program.sample_weights * point[: program.n]
        denominator = program.objective.divisor_at(combined)
        if not denominator[0] > 0:
            return self.failure("every weight is zero, so there is no mean")
        distances = form.distances(inside)
        sizes = np.maximum(form.largest_in_cone(np.abs(form.offset) + abs(form.matrix) @ np.abs(inside)), 1.0)
        violation = max(
            np.max(np.abs(z - inside) / np.maximum(inside, 1.0)),
            np.max(point[: program.n] / np.maximum(np.maximum(*program.box)[0], 1e-300) - 1),
            np.max(distances / sizes, initial=0.0),
        )
        # What the objective gains by violating a cone, and its bound by multipliers outside the dual cone.
        multipliers = np.where(form.rows_of("linear"), np.maximum(multipliers, 0.0), multipliers)
        gained = distances @ form.largest_in_cone(np.abs(multipliers)) + form.dual_distances(multipliers) @ sizes
        gradient, total = self.gradient(inside), float(combined.sum()) / scaled.unit
        bound, slope, unbalanced = self._bound(gradient, multipliers, inside)
        reach = max(total, program.n) if program.objective.denominator is None else denominator[0] / scaled.unit
        gap = abs(bound + unbalanced + slope * max(total, reach) - gradient @ combined[0] / scaled.unit) + gained
        if reason := verdict(violation, gap / reach):
            return self.failure(reason)
        if self.cuts.may_be_hidden:
            return self.failure(_HIDDEN, has_remedy=True)
        if program.is_fractional and not self._holds_for_every_total(gradient, multipliers):
            return self.failure(_TINY_TOTAL, has_remedy=True)
        return Solution(
            np.array([Status.OPTIMAL]),
            program.value(combined),
            self.method,
            combined,
            denominator,
            partial(self._by_key, point, multipliers),
            point,
            scaled.stated_sizes,
            float(violation),
        )

    def supremum(self, limit: float, multipliers: Floats | None, z: Floats | float) -> Solution:
        """The answer "unbounded", where the objective in standard units tends to ``limit`` along a checked direction.

        A ratio's limit is its supremum only if the multipliers show that no weights do better.
        """
        objective, (_, centre, spread, reference, _) = self.program.objective, self.program.standardised
        value = np.array([self.sign * np.inf])
        if objective.denominator is not None:
            if multipliers is None:
                return self.failure("the weights are unbounded, and it did not find the limit of their mean")
            bound, slope, unbalanced = self._bound(self.gradient() - limit * reference, multipliers, z)
            if reason := verdict(0.0, max((bound + unbalanced) / self.program.n, slope)):
                return self.failure(reason)
            value = objective.constant + np.array([centre + spread * self.sign * limit])
        return Solution(np.array([Status.UNBOUNDED]), value, self.method)

    def _bound(self, gradient: Floats, multipliers: Floats, z: Floats | float = 0.0) -> tuple[float, float, float]:
        """Three numbers such that ``gradient @ combined <= first + second * sum(combined) + third`` over the set.

        The auxiliary variables are free, so the multipliers should exert no force on them. The third number is what
        is left of that, while they keep to their present sizes.
        """
        scaled, form, m = self.scaled, self.cuts.form, len(self.scaled.moving)
        multipliers = np.where(form.rows_of("linear"), np.maximum(multipliers, 0.0), multipliers)
        reduced, limited = scaled.cost(gradient) - multipliers @ form.matrix, np.isfinite(scaled.range)
        bound = gradient @ scaled.base + multipliers @ form.offset
        bound += np.maximum(reduced[:m][limited], 0.0) @ scaled.range[limited]
        slope = np.max(reduced[:m][~limited] / scaled.per_x[~limited], initial=0.0)
        return float(bound), float(slope), float(np.sum((np.abs(reduced) * np.maximum(np.abs(z), 1.0))[m:]))

    def _holds_for_every_total(self, gradient: Floats, multipliers: Floats) -> bool:
        """A gap that is small beside the answer's own denominator may be large beside that of better weights.

        No ratio passes the answer by the tolerance if the numerator, less that much of the denominator, is never
        positive. Near zero weights only the constraints with no constant bind, so their multipliers are tried alone.
        """
        form, stricter = self.cuts.form, gradient - GAP_TOLERANCE * self.program.standardised.reference
        without_constant = (form.largest_in_cone(np.abs(form.offset)) == 0)[form.cone_of_row]
        if any(max(self._bound(stricter, each)[:2]) <= 0 for each in (multipliers, multipliers * without_constant)):
            return True
        bound, slope, _ = self._bound(gradient, multipliers)
        return bound <= 0 or bound <= (GAP_TOLERANCE - slope) * self.least_denominator() / self.scaled.unit

    def _by_key(self, point: Floats, multipliers: Floats, _: int = 0) -> dict[Key, Multiplier]:
        program, scaled = self.program, self.scaled
        own, of_cuts = np.split(multipliers, [len(scaled.form.offset)])
        of_orthogonal, of_conic = scaled.stated_multipliers(own, program.orthogonal.matrix.shape[1])
        lazy, gradient = self.cuts.stated_multipliers(of_cuts)
        parts: list[Part] = list(lazy)
        sizes = np.abs(scaled.stated.offset) + abs(scaled.stated.matrix) @ np.abs(point)
        for each, at in zip(program.conic, consecutive(len(each.form.offset) for each in program.conic), strict=True):
            if each.compiled is not None:
                found = zip(each.keys, each.compiled.constraint_multipliers(point, of_conic[at]), strict=True)
                parts += [
                    (key, np.arange(len(own)), own, np.abs(own).sum() * max(size, 1)) for key, (own, size) in found
                ]
            elif each.entries is not None:
                own = of_conic[at][: len(each.entries)]
                parts.append((each.keys[0], each.entries, own * each.unit, np.abs(own) @ sizes[at][: len(own)]))
        gradient = gradient + (of_conic @ scaled.stated.matrix)[: program.n]
        return by_key(program, self.sign, scaled.sample_weights * point[: program.n], of_orthogonal, 0, parts, gradient)
