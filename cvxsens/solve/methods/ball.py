"""The method for one variance or divergence set: a ball around the nominal weights that keeps their total."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cvxsens.arrays import Bools, Floats, cache_sized, row_dots, row_sums
from cvxsens.solve.certificate import GAP_TOLERANCE, VIOLATION_TOLERANCE, verdict
from cvxsens.solve.constraints import Key
from cvxsens.solve.methods.ball_extremes import Extreme, clipped_line, exponential_tilt, moved_share
from cvxsens.solve.multipliers import NONNEGATIVE
from cvxsens.solve.program import Multiplier, Objective, Program, Solution, Status

NAMES = {"variance": "clipped line", "chi2": "clipped line", "kl": "exponential tilt", "tv": "sort and move"}


@dataclass(frozen=True, eq=False)
class Ball:
    """`VarianceRatio` (kind "variance", whose radius is ``r2``) or a `Divergence`, for a batch of nominal weights.

    ``key`` takes the label of one of the set's cvxpy constraints to its key.
    """

    kind: str
    radius: float
    nominal: Floats
    offset: float
    key: Callable[[str], Key] = str

    def __call__(self, program: Program, sign: int) -> Solution | None:
        """A program whose weights miss a constraint or their dual bound is marked as failed."""
        objective, divisor = program.objective, program.objective.divisor * np.ones(program.batch)
        if objective.denominator is not None and not objective.is_mean:
            return None
        combined, (value, violation, gap) = np.empty((program.batch, program.n)), np.empty((3, program.batch))
        with np.errstate(all="ignore"):
            for part in cache_sized(program.batch, program.n):
                found = self._optimum(program, sign, part).certified(divisor[part])
                combined[part], value[part], violation[part], gap[part] = found
        passed = (violation <= VIOLATION_TOLERANCE) & (np.abs(gap) <= GAP_TOLERANCE) & np.isfinite(value)
        return Solution(
            np.where(passed, Status.OPTIMAL, Status.FAILED),
            np.where(passed, objective.constant + value, np.nan),
            NAMES[self.kind],
            combined,
            objective.divisor_at(combined),
            partial(self._multipliers, program, sign, value, objective.divisor_at(combined)),
            violation=float(violation[passed].max(initial=0.0)),
            message=verdict(violation[passed.argmin()], gap[passed.argmin()]),
        )

    def _optimum(self, program: Program, sign: int, part: slice) -> _Optimum:
        objective, own = program.objective, replace(self, nominal=self.nominal[part])
        objective = (
            objective if len(objective.numerator) == 1 else replace(objective, numerator=objective.numerator[part])
        )
        return (_Variance if self.kind == "variance" else _Divergence)(
            own, program.sample_weights[part], objective, sign
        )

    def _multipliers(
        self, program: Program, sign: int, value: Floats, divisor: Floats, b: int
    ) -> dict[Key, Multiplier]:
        """In the units of the set's cvxpy constraints."""
        with np.errstate(all="ignore"):
            optimum = self._optimum(program, sign, slice(b, b + 1))
            # What a unit of combined weight gains, in standard units, beyond its standardised value.
            base = sign * float(optimum.centre[0] - optimum.is_mean * value[b]) / optimum.spread[0]
            found = [(key, dual / divisor[b], size) for key, dual, size in optimum.duals(base, float(program.size[b]))]
        return {
            NONNEGATIVE if label == NONNEGATIVE else self.key(label): Multiplier(
                dual * optimum.spread, float(dual * optimum.spread[0]), float(abs(dual) * size)
            )
            for label, dual, size in found
        }


class _Optimum(ABC):
    """The optimum of a batch, whose weights are ``nominal + unit * change`` for a change that `Extreme` describes."""

    share: Floats
    unit: Floats
    moves: Bools

    def __init__(self, ball: Ball, sample_weights: Floats, objective: Objective, sign: int) -> None:
        self.ball, self.sample_weights, self.is_mean, self.sign = ball, sample_weights, objective.is_mean, sign
        self.nominal = np.where(sample_weights > 0, ball.nominal, ball.offset)
        self.total = row_dots(sample_weights, self.nominal)
        self.typical = self.total / row_sums(sample_weights)
        self.centre = objective.numerator.mean(axis=1)
        centred = objective.numerator - self.centre[:, None]
        spread = np.sqrt(row_dots(centred, centred) / sample_weights.shape[1])
        self.spread = np.where(spread > 0, spread, 1.0)
        self.values = centred * (sign / self.spread)[:, None]

    @abstractmethod
    def solve(self, which: Bools | slice, values: Floats) -> Extreme: ...

    @abstractmethod
    def violation(self, weights: Floats) -> Floats:
        """How far the weights miss the set's own constraints, relative to the size of their terms."""

    @abstractmethod
    def duals(self, base: float, size: float) -> list[tuple[str, float, float]]:
        """Each label, its multiplier for a sum of standardised values, and the size of the constraint's sides."""

    @cached_property
    def extreme(self) -> Extreme:
        """The extreme of the programs whose weights can move."""
        which = slice(None) if self.moves.all() else self.moves
        return self.solve(which, self.values if len(self.values) == 1 else self.values[which])

    def certified(self, divisor: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The combined weights, their value, their violation and their distance from the dual bound."""
        change, bound = np.zeros(self.sample_weights.shape), np.zeros(len(self.sample_weights))
        if self.moves.any():
            change[self.moves], bound[self.moves] = self.extreme[:2]
        weights = np.maximum(self.nominal + self.unit * change, 0.0)
        combined = self.sample_weights * weights
        moment, nominal_moment = (
            row_dots(combined, self.values),
            row_dots(self.sample_weights * self.nominal, self.values),
        )
        reach = row_sums(self.sample_weights * self.unit)
        violation = np.maximum(np.abs(row_sums(combined) - self.total) / np.abs(self.total), self.violation(weights))
        value = self.centre * (1.0 if self.is_mean else self.total / divisor)
        value = value + self.sign * self.spread * moment / (self.total if self.is_mean else divisor)
        return combined, value, violation, (reach * bound - moment + nominal_moment) / self.total

    def pinned(self, label: str, fixed: Bools, base: float) -> tuple[str, float, float]:
        gains = (self.sample_weights[0] * (self.values[0] + base))[fixed]
        return label, gains[0] if len(gains) == 1 else np.abs(gains).sum(), max(self.nominal[0, fixed].max(), 1.0)


class _Variance(_Optimum):
    def __init__(self, ball: Ball, sample_weights: Floats, objective: Objective, sign: int) -> None:
        super().__init__(ball, sample_weights, objective, sign)
        self.share, self.unit = sample_weights / row_sums(sample_weights)[:, None], self.typical[:, None]
        centred = self.nominal - self.unit
        centred -= row_dots(self.share, centred)[:, None]
        self.sd = np.sqrt(row_dots(self.share * centred, centred))
        self.standardised = centred / np.where(self.sd > 0, self.sd, 1.0)[:, None]
        self.radius = self.sd * np.sqrt(ball.radius / (1 - ball.radius))
        self.moves = (self.radius > 1e-9 * self.typical) & (self.typical > 0)

    def solve(self, which: Bools | slice, values: Floats) -> Extreme:
        standardised, typical = self.standardised[which], self.typical[which]
        basis = np.stack([np.ones_like(standardised), standardised], axis=1)
        floor = np.column_stack([np.ones_like(typical), self.sd[which] / typical])
        return clipped_line(self.share[which], values, basis, floor, self.radius[which] / typical)

    def violation(self, weights: Floats) -> Floats:
        error = weights - self.nominal
        weighted = self.share * error
        covariance, sd = row_dots(weighted, self.standardised), np.sqrt(row_dots(weighted, error))
        return np.maximum(np.abs(covariance), sd - self.radius) / np.abs(self.typical)

    def duals(self, base: float, size: float) -> list[tuple[str, float, float]]:
        if not self.moves[0]:
            return [(NONNEGATIVE, 0.0, 1.0), self.pinned("no error", self.sample_weights[0] > 0, base)]
        count, (level, slope) = self.sample_weights.sum(), self.extreme.equation_duals[0]
        return [
            (NONNEGATIVE, count * (self.share[0] @ np.maximum(self.extreme.floor_duals[0], 0.0)), self.typical[0]),
            ("mean", count * (level + base), 1.0),
            ("covariance", count * slope / self.sd[0], 1.0),
            ("standard deviation", count * self.extreme.radius_dual[0], max(self.radius[0], 1.0)),
        ]


class _Divergence(_Optimum):
    def __init__(self, ball: Ball, sample_weights: Floats, objective: Objective, sign: int) -> None:
        super().__init__(ball, sample_weights, objective, sign)
        odds = self.nominal - ball.offset
        self.defined = odds.min(axis=1) >= -1e-9
        self.free = (odds > 1e-8 * self.typical[:, None]) & (ball.radius > 0)
        self.unit = odds * self.free
        self.share = sample_weights * self.unit
        self.reach = row_sums(self.share)
        self.moves = (self.reach > 0) & self.defined
        self.share /= np.where(self.reach > 0, self.reach, 1.0)[:, None]

    def solve(self, which: Bools | slice, values: Floats) -> Extreme:
        share, radius = self.share[which], self.ball.radius
        if self.ball.kind != "chi2":
            return (exponential_tilt if self.ball.kind == "kl" else moved_share)(share, values, radius)
        ones = np.ones((len(share), 1, share.shape[1]))
        return clipped_line(share, values, ones, ones[:, :, 0], np.full(len(share), np.sqrt(radius)))

    def violation(self, weights: Floats) -> Floats:
        change = (weights - self.nominal) / np.where(self.free, self.unit, 1.0)
        weighted, limit = self.share * change, self.ball.radius
        if self.ball.kind == "tv":
            distance = row_sums(np.abs(weighted)) / 2
        elif self.ball.kind == "chi2":
            distance, limit = np.sqrt(row_dots(weighted, change)), np.sqrt(limit)
        else:
            divergence = row_dots(self.share + weighted, np.log(np.maximum(1 + change, 1e-300))) - row_sums(weighted)
            distance, limit = np.sqrt(np.maximum(divergence, 0.0)), np.sqrt(limit)
        missed = np.maximum((distance - limit) / max(limit, 1.0), -1 - change.min(axis=1))
        return np.where(self.defined, np.maximum(missed, np.abs(row_sums(weighted))), np.inf)

    def duals(self, base: float, size: float) -> list[tuple[str, float, float]]:
        found, fixed = [(NONNEGATIVE, 0.0, 1.0)], ~self.free[0] & (self.sample_weights[0] > 0)
        if not self.moves[0]:
            return [*found, self.pinned("fixed rows", fixed, base)]
        free, level = self.free[0], self.extreme.equation_duals[0, 0]
        if fixed.any():
            found.append(self.pinned("fixed rows", fixed, -level))
        largest = free.sum() * np.max(self.share[0] * (1 + self.extreme.change[0]))
        limit = np.sqrt(self.ball.radius) if self.ball.kind == "chi2" else self.ball.radius
        return [
            *found,
            ("r >= 0", self.reach[0] * np.maximum(self.extreme.floor_duals[0, free], 0.0).mean(), max(largest, 1.0)),
            ("mean", size * (level + base), 1.0),
            ("radius", self.reach[0] * self.extreme.radius_dual[0], max(limit, 1.0)),
        ]
