"""The feasible region of a program: its constraints, and all that follows from them whatever the objective."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxsens.arrays import Bools, Floats, Ints, is_rounding
from cvxsens.cvx.variables import Variables
from cvxsens.solve.balls import Ball
from cvxsens.solve.constraints import (
    EVERY,
    BoxConstraints,
    Conic,
    Constraints,
    Key,
    LazyConstraints,
    LinearConstraints,
    SumOfSquares,
)
from cvxsens.solve.links import Link, LinkRows
from cvxsens.solve.orthogonal import OrthogonalConstraints
from cvxsens.solve.tail_sums import OddsBox

NO_LIMIT = 1e100
"""An upper limit on a weight from here on counts as none."""

_MOST_MULTIPLIERS = 32
"""With more totals and sums of squares than this, the interior-point method is the faster. It is a heuristic."""

_FINITE_INFINITY = 1e150
"""It stands in for an infinite limit, which a sample weight of 0 would turn into NaN."""


@dataclass(frozen=True, eq=False)
class FeasibleRegion:
    """A convex set of ``n`` weights ``w >= 0``, or a batch of such sets.

    ``sample_weights * w`` are the *combined weights*. In terms of those, the resamples of a batch differ only in the
    limits of their constraints, and in any sums of squares. Other conic and lazy constraints need a batch of one.
    """

    sample_weights: Floats
    """It has a row for each set of the batch."""
    size: Floats
    """About what the combined weights sum to."""
    boxes: Sequence[BoxConstraints] = ()
    linear: Sequence[LinearConstraints] = ()
    conic: Sequence[Conic] = ()
    lazy: Sequence[LazyConstraints] = ()
    written: Mapping[Key, cp.Constraint] = field(default_factory=dict)
    """The cvxpy constraints as the user wrote them, against which an answer is checked."""
    variables: Variables = field(default_factory=lambda: Variables([]))
    """The cvxpy variables of those constraints."""
    odds_box: OddsBox | None = None
    """A box in a compact form, if that is the only constraint."""
    ball: Ball | None = None
    """A ball in a compact form, if that is the only constraint."""
    write_out: Callable[[], FeasibleRegion] | None = None
    """Gives the same region with its ball as conic constraints, for the methods that know no balls."""

    def with_added(self, added: Sequence[Constraints]) -> FeasibleRegion:
        return replace(
            self,
            boxes=[*self.boxes, *(part for part in added if isinstance(part, BoxConstraints))],
            linear=[*self.linear, *(part for part in added if isinstance(part, LinearConstraints))],
            conic=[*self.conic, *(part for part in added if isinstance(part, Conic))],
            lazy=[*self.lazy, *(part for part in added if isinstance(part, LazyConstraints))],
        )

    @property
    def batch(self) -> int:
        return self.sample_weights.shape[0]

    @property
    def n(self) -> int:
        return self.sample_weights.shape[1]

    @property
    def is_box_and_dense(self) -> bool:
        """Whether box constraints and dense linear constraints are all that it holds."""
        return not (self.conic or self.lazy or self.ball)

    @cached_property
    def links(self) -> list[Link]:
        """Those among its conic constraints, in order."""
        return list(dict.fromkeys(part.link for part in self.conic if isinstance(part, LinkRows)))

    @property
    def is_linked_and_dense(self) -> bool:
        """Whether only its dense linear constraints tie any two observations together."""
        return not (self.lazy or self.ball) and all(isinstance(part, LinkRows) for part in self.conic)

    @property
    def is_box(self) -> bool:
        return self.is_box_and_dense and not self.linear

    @cached_property
    def sums_of_squares(self) -> list[SumOfSquares]:
        """Its conic constraints, if they are a few sums of squares which hold every weight that can move; else none."""
        squares = [conic for conic in self.conic if isinstance(conic, SumOfSquares)]
        if not squares or len(squares) < len(self.conic) or self.lazy:
            return []
        lower, upper = self.box
        is_held = sum(square.coefficients for square in squares) > 0
        is_fixed = (lower >= upper) | (self.sample_weights == 0)
        is_few = len(squares) + len(self.dense.keys) <= _MOST_MULTIPLIERS
        return squares if is_few and np.all(is_held | is_fixed) else []

    @property
    def suits_a_batch(self) -> bool:
        """Whether some method can solve many programs with constraints of these kinds at once."""
        if self.is_box or self.ball:
            return True
        if self.sums_of_squares:
            return self.fixed_total is not None or bool(self.box[0].any())
        return self.is_box_and_dense and self.fixed_total is not None

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """The least and the greatest value of each weight."""
        if self.odds_box is not None:
            return self.odds_box.limits()
        lower = self._tightest_limits(-1, np.maximum, loosest=0.0)
        upper = self._tightest_limits(1, np.minimum, loosest=np.inf)
        return lower, upper

    def _tightest_limits(self, sign: int, tighter: np.ufunc, loosest: float) -> Floats:
        boxes = [box for box in self.boxes if box.sign == sign]
        limits: Floats = np.array(loosest)
        for box in boxes:
            if box.columns is EVERY:
                limits = tighter(limits, box.limit)
        on_some_weights = [box for box in boxes if box.columns is not EVERY]
        if not on_some_weights:
            return np.broadcast_to(limits, self.sample_weights.shape)
        limits = np.full(self.sample_weights.shape, limits)
        for box in on_some_weights:
            if self.batch == 1:  # Only there can a column repeat.
                tighter.at(limits[0], np.asarray(box.columns), np.ravel(box.limit))
            else:
                limits[:, box.columns] = tighter(limits[:, box.columns], box.limit)
        return limits

    @cached_property
    def unlimited_mask(self) -> Bools | None:
        """A mask of the weights that have no upper limit; None if all have one."""
        if self.odds_box is not None:
            return None
        _, upper = self.box
        return upper >= NO_LIMIT if upper.max() >= NO_LIMIT else None

    @cached_property
    def n_crossed(self) -> Ints:
        """In each set of the batch, how many weights have a lower limit above their upper one."""
        none = np.zeros(self.batch, int)
        if not self.boxes:
            return none
        lower, upper = self.box
        is_crossed = lower > upper
        if not is_crossed.any():
            return none
        is_crossed &= ~is_rounding(lower - upper, lower)
        return np.sum(is_crossed & (self.sample_weights > 0), axis=1)

    @cached_property
    def is_contradictory(self) -> Bools:
        """Which sets of the batch are plainly empty, since their limits cross or their equations conflict."""
        is_empty = self.n_crossed > 0
        if self.linear:
            is_empty |= self.orthogonal.conflicts.any(axis=1)
        return is_empty

    @cached_property
    def combined_box(self) -> tuple[Floats, Floats]:
        """The least and the greatest combined weights, with a row for each set of the batch.

        The upper limits are finite, and may be lowered to where they still cannot bind. Use `n_crossed` to learn
        whether limits cross.
        """
        lower, upper = self.box
        if self.unlimited_mask is not None:
            upper = np.minimum(upper, _FINITE_INFINITY)
        low = self.sample_weights * lower
        high = self.sample_weights * upper
        if self.fixed_total is None:
            return low, high
        # No weight can pass the total. Twice that never binds, and keeps limits such as 1e30 away from a solver.
        high = np.minimum(high, 2 * np.abs(self.fixed_total)[:, None])
        return low, np.maximum(low, high)

    @cached_property
    def dense(self) -> LinearConstraints:
        """All the dense linear constraints together."""
        return LinearConstraints.joined(self.linear, self.batch, self.n)

    @cached_property
    def orthogonal(self) -> OrthogonalConstraints:
        return OrthogonalConstraints.of(self.dense, self.size)

    @cached_property
    def fixed_total(self) -> Floats | None:
        """The sum of the combined weights, if the constraints fix it."""
        if self.ball is not None:
            return self.ball.total
        if not self.linear:
            return None
        return self.fixed_value(np.ones(self.n))

    def fixed_value(self, vector: Floats) -> Floats | None:
        """``combined @ vector``, if the dense equations fix it."""
        dense = self.dense
        # A total that was stated outright has no rounding from the change of basis.
        for column in np.flatnonzero(dense.is_equation & (dense.terms[0] == vector[0])):
            if np.array_equal(dense.terms[:, column], vector):
                return dense.lower[:, column]
        coefficients = self.orthogonal.combination(vector)
        if coefficients is None:
            return None
        return self.orthogonal.lower[:, : len(coefficients)] @ coefficients
