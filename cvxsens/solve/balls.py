"""Balls around the nominal weights that keep their total: a variance, or an f-divergence.

The weights in a ball are ``centre + unit * change``. Each kind limits the change in its own way, and holds
``sum(share * change)`` at 0, where each row of ``share`` sums to 1. Every array has a row for each program of a batch.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxsens.arrays import Bools, Floats, row_dots, row_sums
from cvxsens.solve.constraints import NONNEGATIVE, Key
from cvxsens.solve.quadratic import QuadraticSet, combination


@dataclass(frozen=True, eq=False)
class BallMultipliers:
    """The multipliers for maximising ``sum(share * values * change)`` over a ball."""

    of_equations: Floats
    of_radius: Floats
    of_floor: Floats
    """Those of each weight's lower limit, for a unit of its share."""


class NamedDual(NamedTuple):
    """The dual value of one of a set's cvxpy constraints, for a sum of standardised values."""

    label: str
    value: float
    size: float
    """The size of the constraint's sides."""


class Ball(ABC):
    """``key`` takes the label of one of the set's cvxpy constraints to that constraint's key."""

    share: Floats
    unit: Floats
    can_move: Bools
    """Whether each ball holds more than its centre."""

    def __init__(self, sample_weights: Floats, nominal: Floats, offset: float, key: Callable[[str], Key]) -> None:
        self.sample_weights = sample_weights
        self.key = key
        self.centre = np.where(sample_weights > 0, nominal, offset)
        self.total = row_dots(sample_weights, self.centre)
        self.typical = self.total / row_sums(sample_weights)

    @abstractmethod
    def violation(self, weights: Floats) -> Floats:
        """How far the weights miss the set's own constraints, relative to the size of their terms."""

    @abstractmethod
    def dual_bound(self, values: Floats, multipliers: BallMultipliers) -> Floats:
        """A number that ``sum(share * values * change)`` cannot pass, whatever the multipliers are."""

    @abstractmethod
    def named_duals(
        self, b: int, values: Floats, change: Floats, multipliers: BallMultipliers, level: float, size: float
    ) -> list[NamedDual]:
        """Those of program ``b``, in which a unit of combined weight gains its value plus ``level``."""

    def _dual_of_fixed(self, label: str, b: int, is_fixed: Bools, gains: Floats) -> NamedDual:
        """For a constraint that holds some weights at the centre."""
        duals = (self.sample_weights[b] * gains)[is_fixed]
        dual = duals[0] if len(duals) == 1 else np.abs(duals).sum()
        return NamedDual(label, dual, max(self.centre[b, is_fixed].max(), 1.0))


class QuadraticBall(Ball):
    """A ball with ``sum(share * change**2) <= reach**2``. Its ``sets`` hold the changes in units of that reach."""

    reach: Floats
    sets: QuadraticSet

    def _state(self, basis: Floats, floor: Floats, radius: Floats) -> None:
        """The change is orthogonal to the ``basis``, and is at least minus the combination ``floor`` of its rows.

        ``basis`` has the shape (programs or 1, k, weights). It is orthonormal under ``share``. Its first row is 1.
        """
        # No change is longer than one that piles everything on the least share, so a greater radius only costs digits.
        least_share = np.where(self.share > 0, self.share, 1.0).min(axis=1)
        longest = np.sqrt(floor[:, 0] ** 2 / least_share + row_dots(floor, floor))
        self.reach = np.minimum(radius, longest)
        self.sets = QuadraticSet(
            share=self.share,
            low=-combination(floor / self.reach[:, None], basis),
            high=np.full((1, 1), np.inf),
            terms=basis,
            limits=np.zeros_like(floor),
            n_equations=floor.shape[1],
            curvatures=np.ones((1, 1, 1)),
            centres=np.zeros((1, 1, 1)),
        )

    def dual_bound(self, values: Floats, multipliers: BallMultipliers) -> Floats:
        joined = np.column_stack([multipliers.of_equations, multipliers.of_radius])
        return self.reach * self.sets.dual_bound(values, joined)


def greatest_value(share: Floats, values: Floats) -> Floats:
    """The greatest of the values that have a share, in each program."""
    return np.where(share > 0, values, -np.inf).max(axis=1)


class VarianceBall(QuadraticBall):
    """The change in the weights is uncorrelated with them, and makes up at most the share ``r2`` of their variance."""

    def __init__(
        self, sample_weights: Floats, nominal: Floats, offset: float, key: Callable[[str], Key], r2: float
    ) -> None:
        super().__init__(sample_weights, nominal, offset, key)
        self.share = sample_weights / row_sums(sample_weights)[:, None]
        self.unit = self.typical[:, None]
        deviations = self.centre - self.unit
        deviations -= row_dots(self.share, deviations)[:, None]
        self.sd = np.sqrt(row_dots(self.share * deviations, deviations))
        self.standardised = deviations / np.where(self.sd > 0, self.sd, 1.0)[:, None]
        self.radius = self.sd * np.sqrt(r2 / (1 - r2))
        self.can_move = (self.radius > 1e-9 * self.typical) & (self.typical > 0)
        basis = np.stack([np.ones_like(self.standardised), self.standardised], axis=1)
        floor = np.column_stack([np.ones_like(self.typical), self.sd / self.typical])
        self._state(basis, floor, self.radius / self.typical)

    def violation(self, weights: Floats) -> Floats:
        errors = weights - self.centre
        weighted = self.share * errors
        covariance = row_dots(weighted, self.standardised)
        sd = np.sqrt(row_dots(weighted, errors))
        return np.maximum(np.abs(covariance), sd - self.radius) / np.abs(self.typical)

    def named_duals(
        self, b: int, values: Floats, change: Floats, multipliers: BallMultipliers, level: float, size: float
    ) -> list[NamedDual]:
        if not self.can_move[b]:
            fixed = self._dual_of_fixed("no error", b, self.sample_weights[b] > 0, values + level)
            return [NamedDual(NONNEGATIVE, 0.0, 1.0), fixed]
        count = self.sample_weights[b].sum()
        of_mean, of_covariance = multipliers.of_equations[b]
        of_floor = self.share[b] @ np.maximum(multipliers.of_floor[b], 0.0)
        return [
            NamedDual(NONNEGATIVE, count * of_floor, self.typical[b]),
            NamedDual("mean", count * (of_mean + level), 1.0),
            NamedDual("covariance", count * of_covariance / self.sd[b], 1.0),
            NamedDual("standard deviation", count * multipliers.of_radius[b], max(self.radius[b], 1.0)),
        ]


class DivergenceBall(Ball):
    """A ball of the odds ratios ``r = 1 + change``, which are not negative. A weight whose odds are 0 is fixed."""

    def __init__(
        self, sample_weights: Floats, nominal: Floats, offset: float, key: Callable[[str], Key], radius: float
    ) -> None:
        super().__init__(sample_weights, nominal, offset, key)
        odds = self.centre - offset
        self.radius = radius
        self.is_defined = odds.min(axis=1) >= -1e-9
        self.is_free = (odds > 1e-8 * self.typical[:, None]) & (radius > 0)
        self.unit = np.where(self.is_free, odds, 0.0)
        self.total_odds = row_dots(sample_weights, self.unit)
        self.can_move = (self.total_odds > 0) & self.is_defined
        self.share = sample_weights * self.unit / np.where(self.total_odds > 0, self.total_odds, 1.0)[:, None]

    @property
    def stated_radius(self) -> float:
        """The right side of the set's cvxpy constraint."""
        return self.radius

    @abstractmethod
    def excess(self, change: Floats) -> Floats:
        """How far the change lies outside the radius, on the scale of a distance."""

    def violation(self, weights: Floats) -> Floats:
        change = (weights - self.centre) / np.where(self.is_free, self.unit, 1.0)
        below_zero = -1 - change.min(axis=1)
        off_mean = np.abs(row_dots(self.share, change))
        worst = np.max([self.excess(change), below_zero, off_mean], axis=0)
        return np.where(self.is_defined, worst, np.inf)

    def named_duals(
        self, b: int, values: Floats, change: Floats, multipliers: BallMultipliers, level: float, size: float
    ) -> list[NamedDual]:
        duals = [NamedDual(NONNEGATIVE, 0.0, 1.0)]
        is_free = self.is_free[b]
        is_fixed = ~is_free & (self.sample_weights[b] > 0)
        if not self.can_move[b]:
            return [*duals, self._dual_of_fixed("fixed rows", b, is_fixed, values + level)]
        of_mean = multipliers.of_equations[b, 0]
        if is_fixed.any():
            duals.append(self._dual_of_fixed("fixed rows", b, is_fixed, values - of_mean))
        of_floor = np.maximum(multipliers.of_floor[b, is_free], 0.0).mean()
        largest = is_free.sum() * np.max(self.share[b] * (1 + change))
        return [
            *duals,
            NamedDual("r >= 0", self.total_odds[b] * of_floor, max(largest, 1.0)),
            NamedDual("mean", size * (of_mean + level), 1.0),
            NamedDual("radius", self.total_odds[b] * multipliers.of_radius[b], max(self.stated_radius, 1.0)),
        ]


def _relative_excess(distance: Floats, limit: float) -> Floats:
    return (distance - limit) / max(limit, 1.0)


class ChiSquaredBall(DivergenceBall, QuadraticBall):
    """``sum(share * change**2) <= radius``."""

    def __init__(
        self, sample_weights: Floats, nominal: Floats, offset: float, key: Callable[[str], Key], radius: float
    ) -> None:
        super().__init__(sample_weights, nominal, offset, key, radius)
        batch, n = self.share.shape
        radii = np.full(batch, self.stated_radius)
        self._state(np.ones((1, 1, n)), np.ones((batch, 1)), radii)

    @property
    def stated_radius(self) -> float:
        return np.sqrt(self.radius)

    def excess(self, change: Floats) -> Floats:
        return _relative_excess(np.sqrt(row_dots(self.share * change, change)), self.stated_radius)


class KullbackLeiblerBall(DivergenceBall):
    """``sum(share * r * log(r)) <= radius``."""

    def excess(self, change: Floats) -> Floats:
        ratios = 1 + change
        logarithms = np.log(np.maximum(ratios, 1e-300))
        divergence = row_dots(self.share * ratios, logarithms) - row_dots(self.share, change)
        return _relative_excess(np.sqrt(np.maximum(divergence, 0.0)), np.sqrt(self.radius))

    def dual_bound(self, values: Floats, multipliers: BallMultipliers) -> Floats:
        below_top = np.minimum(values - greatest_value(self.share, values)[:, None], 0.0)
        if self.radius < 1e-17:  # Rounding swamps the dual here, and Pinsker's inequality is tight enough.
            return -below_top.min(axis=1) * np.sqrt(self.radius / 2)
        temperature = np.maximum(multipliers.of_radius, 1e-300)
        tilted_total = row_dots(self.share, np.exp(below_top / temperature[:, None]))
        return temperature * (self.radius + np.log(tilted_total)) - row_dots(self.share, below_top)


class TotalVariationBall(DivergenceBall):
    """``sum(share * abs(change)) / 2 <= radius``."""

    def excess(self, change: Floats) -> Floats:
        return _relative_excess(row_dots(self.share, np.abs(change)) / 2, self.radius)

    def dual_bound(self, values: Floats, multipliers: BallMultipliers) -> Floats:
        of_floor = np.maximum(multipliers.of_floor, 0.0)
        gains = np.abs(values - multipliers.of_equations + of_floor)
        return 2 * min(self.radius, 1.0) * greatest_value(self.share, gains) + row_dots(self.share, of_floor)
