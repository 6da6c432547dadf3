"""Sets with box constraints, a few totals and a few sums of squares, and weak duality for them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxsens.arrays import Bools, Floats, Ints, row_dots

LEAST_MULTIPLIER = 1e-10
"""A sum of squares keeps this multiplier when it does not bind, so that one point maximises the Lagrangian.

That raises the dual bound by at most half as much.
"""


@dataclass(frozen=True, eq=False)
class QuadraticSet:
    """A batch of sets of vectors ``x`` with ``low <= x <= high``, and with limits on ``k`` totals and ``m`` squares.

    The totals are ``sum(share * terms * x) <= limits``, and the first ``n_equations`` of them are equations. The sums
    of squares are ``sum(share * curvatures * (x - centres) ** 2) <= 1``. Each ``x`` that can move is in some sum of
    squares. Multipliers have a column for each total, and then one for half of each sum of squares.

    The first axis of each array is the batch's, or has length 1 if all the sets share it. ``terms`` has the shape
    (batch, k, n), and ``curvatures`` and ``centres`` broadcast to (batch, m, n).
    """

    share: Floats
    low: Floats
    high: Floats
    terms: Floats
    limits: Floats
    n_equations: int
    curvatures: Floats
    centres: Floats

    @property
    def n_totals(self) -> int:
        return self.terms.shape[1]

    @property
    def n_squares(self) -> int:
        return self.curvatures.shape[1]

    @cached_property
    def least_multipliers(self) -> Floats:
        counts = [self.n_equations, self.n_totals - self.n_equations, self.n_squares]
        return np.repeat([-np.inf, 0.0, LEAST_MULTIPLIER], counts)

    @cached_property
    def _weighted_centres(self) -> Floats:
        return self.curvatures * self.centres

    def take(self, programs: Bools | slice) -> QuadraticSet:
        def taken(array: Floats) -> Floats:
            return array[programs] if len(array) == len(self.share) else array

        return replace(
            self,
            share=taken(self.share),
            low=taken(self.low),
            high=taken(self.high),
            terms=taken(self.terms),
            limits=taken(self.limits),
            curvatures=taken(self.curvatures),
            centres=taken(self.centres),
        )

    def plane(self, multipliers: Floats) -> Floats:
        """The combination of the terms that these multipliers give."""
        return combination(multipliers[:, : self.n_totals], self.terms)

    def curvature(self, multipliers: Floats) -> Floats:
        """Minus the Lagrangian's second derivative in each ``x``, for a unit of share. It is never quite zero."""
        return combination(multipliers[:, self.n_totals :], self.curvatures) + 1e-200

    def normals(self, x: Floats) -> Floats:
        """The gradient of half of each sum of squares, for a unit of share."""
        return self.curvatures * (x[:, None] - self.centres)

    def slacks(self, x: Floats) -> Floats:
        """How far each total, and half of each sum of squares, lies below its limit."""
        totals = sums(self.terms, self.share * x)
        squares = sums(self.curvatures * (x[:, None] - self.centres) ** 2, self.share)
        return np.hstack([self.limits - totals, (1 - squares) / 2])

    def violation(self, slacks: Floats) -> Floats:
        """The most by which a constraint with these slacks is missed."""
        of_equations = np.abs(slacks[:, : self.n_equations]).max(axis=1, initial=0.0)
        return np.maximum(of_equations, -slacks.min(axis=1, initial=0.0))

    def dual_point(self, multipliers: Floats, residuals: Floats) -> DualPoint:
        """``residuals`` are the objective's values less the `plane` of the multipliers."""
        of_totals, of_squares = np.hsplit(multipliers, [self.n_totals])
        x = residuals + combination(of_squares, self._weighted_centres)
        x /= self.curvature(multipliers)
        np.maximum(x, self.low, out=x)
        np.minimum(x, self.high, out=x)
        slacks = self.slacks(x)
        bound = row_dots(self.share * x, residuals)
        bound += np.sum(of_totals * self.limits, axis=1)
        bound += np.sum(of_squares * slacks[:, self.n_totals :], axis=1)
        return DualPoint(multipliers, residuals, x, slacks, bound)

    def dual_bound(self, values: Floats, multipliers: Floats) -> Floats:
        """A number that ``sum(share * values * x)`` cannot pass in each set, whatever the multipliers are."""
        usable = np.maximum(multipliers, self.least_multipliers)
        return self.dual_point(usable, values - self.plane(usable)).bound


@dataclass(frozen=True, eq=False)
class DualPoint:
    """Multipliers for each set of a batch, and the ``x`` in the box that maximises the Lagrangian under them."""

    multipliers: Floats
    residuals: Floats
    x: Floats
    slacks: Floats
    """Those of the constraints at ``x``. They are the gradient of the bound in the multipliers."""
    bound: Floats
    """The Lagrangian's maximum."""

    def take(self, programs: Bools | Ints) -> DualPoint:
        return DualPoint(**{name: array[programs] for name, array in vars(self).items()})

    def put(self, programs: Bools | Ints, other: DualPoint) -> None:
        for name, array in vars(self).items():
            array[programs] = getattr(other, name)


def combination(coefficients: Floats, rows: Floats) -> Floats:
    """Each program's combination of its rows, which have the shape (batch or 1, k, n)."""
    if rows.shape[1] == 1:  # A product of matrices is slow for one row.
        return coefficients * rows[:, 0]
    return (coefficients[:, None] @ rows)[:, 0]


def sums(rows: Floats, weights: Floats) -> Floats:
    """The weighted sum of each of each program's rows."""
    return (rows @ weights[:, :, None])[:, :, 0]
