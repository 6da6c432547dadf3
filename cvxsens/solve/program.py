"""The optimisation problem that every solution method reads, and the answer that every method gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property, wraps
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from cvxsens.arrays import Bools, Floats, Ints, is_rounding, row_dots
from cvxsens.containers import Memo
from cvxsens.cvx.variables import Variables
from cvxsens.solve.constraints import EVERY, BoxConstraints, ConicConstraints, Key, LazyConstraints, LinearConstraints
from cvxsens.solve.orthogonal import OrthogonalConstraints

T = TypeVar("T")

_KINDS = {"boxes": BoxConstraints, "linear": LinearConstraints, "conic": ConicConstraints, "lazy": LazyConstraints}

NO_LIMIT = 1e100
"""An upper limit on a weight from here on counts as none."""


class Status(IntEnum):
    """How a solve ended. Where several solves make one answer, the greatest status stands."""

    OPTIMAL = 0
    UNBOUNDED = 1
    FAILED = 2
    INFEASIBLE = 3

    def __str__(self) -> str:
        return self.name.lower()


@dataclass(frozen=True, eq=False)
class Objective:
    """``constant + (combined @ numerator) / (combined @ denominator)``, where ``combined`` is ``sample_weights * w``.

    With no ``denominator`` it is linear, and the ``divisor`` takes that place. The numerator has one row for each
    program of a batch, or one for all. The denominator is not negative, and serves all.
    """

    numerator: Floats
    denominator: Floats | None = None
    divisor: Floats | float = 1.0
    constant: Floats | float = 0.0

    @cached_property
    def is_mean(self) -> bool:
        """Whether it is the weighted mean of the numerator's values."""
        return self.denominator is not None and bool(np.all(self.denominator == 1))

    def divisor_at(self, combined: Floats) -> Floats:
        return self.divisor * np.ones(len(combined)) if self.denominator is None else combined @ self.denominator

    def at(self, combined: Floats) -> Floats:
        """Working about the centre of a ratio's values keeps the sum exact when all are far from zero."""
        if self.denominator is None:
            return self.constant + row_dots(combined, self.numerator) / self.divisor
        centre = self.numerator[0].sum() / self.denominator.sum()
        moment = row_dots(combined, self.numerator - centre * self.denominator)
        return self.constant + centre + moment / self.divisor_at(combined)


def shared(compute: Callable[[Any], T]) -> Callable[[Any], T]:
    """Keep what a function makes of a program's constraints, for every objective. It must not hold the program."""

    @wraps(compute)
    def kept(program: Program) -> T:
        return program.derived.once(compute, lambda: compute(program))

    return kept


@dataclass(frozen=True, eq=False)
class Program:
    """An objective over a convex set of ``n`` weights ``w >= 0``, or a batch of such programs.

    ``sample_weights`` has a row for each program of the batch. ``sample_weights * w`` are the *combined weights*, and
    sum to about ``size``. In terms of those, resamples differ only in their limits. Conic and lazy constraints need a
    batch of one.

    ``written`` holds the cvxpy constraints, on ``variables``, that the answer is to be checked against. A program may
    have a ``closed_form`` in place of all constraints. ``in_full`` then gives it with them, should that fail.
    """

    sample_weights: Floats
    size: Floats
    objective: Objective
    boxes: Sequence[BoxConstraints] = ()
    linear: Sequence[LinearConstraints] = ()
    conic: Sequence[ConicConstraints] = ()
    lazy: Sequence[LazyConstraints] = ()
    written: Mapping[Key, Any] = field(default_factory=dict)
    variables: Variables = field(default_factory=lambda: Variables([]))
    closed_form: Callable[[Program, int], Solution | None] | None = None
    in_full: Callable[[], Program] | None = None
    derived: Memo = field(default_factory=Memo, init=False)

    def with_objective(self, objective: Objective) -> Self:
        other = replace(self, objective=objective)
        object.__setattr__(other, "derived", self.derived)
        return other

    def with_added(self, parts: Sequence[Any]) -> Self:
        """The program with more constraints, of any of the four kinds."""
        joined: Any = {
            name: [*getattr(self, name), *(each for each in parts if type(each) is kind)]
            for name, kind in _KINDS.items()
        }
        return replace(self, **joined)

    @property
    def batch(self) -> int:
        return self.sample_weights.shape[0]

    @property
    def n(self) -> int:
        return self.sample_weights.shape[1]

    @property
    def is_box_and_dense(self) -> bool:
        """Whether box constraints and dense linear constraints are all that it holds."""
        return not (self.conic or self.lazy or self.closed_form)

    @property
    def is_box(self) -> bool:
        return self.is_box_and_dense and not self.linear

    @property
    @shared
    def box(self) -> tuple[Floats, Floats]:
        """The least and the greatest value of each weight."""
        shape = self.sample_weights.shape
        limits: dict[int, Any] = {-1: 0.0, 1: np.inf}
        for sign, tighter in ((-1, np.maximum), (1, np.minimum)):
            for each in (each for each in self.boxes if each.sign == sign and each.columns is EVERY):
                limits[sign] = each.limit if limits[sign] is np.inf else tighter(limits[sign], each.limit)
            if partial := [each for each in self.boxes if each.sign == sign and each.columns is not EVERY]:
                limits[sign] = np.full(shape, limits[sign])
            for each in partial:
                if self.batch == 1:  # Only there can a column repeat.
                    tighter.at(limits[sign][0], np.asarray(each.columns), np.ravel(each.limit))
                else:
                    limits[sign][:, each.columns] = tighter(limits[sign][:, each.columns], each.limit)
        return np.broadcast_to(limits[-1], shape), np.broadcast_to(limits[1], shape)

    @property
    @shared
    def n_crossed(self) -> Ints:
        """In each program, how many weights have a lower limit above their upper one."""
        lower, upper = self.box
        crossed: Bools = lower > upper
        if not crossed.any():
            return np.zeros(self.batch, int)
        return np.sum(crossed & ~is_rounding(lower - upper, lower) & (self.sample_weights > 0), axis=1)

    @property
    @shared
    def combined_box(self) -> tuple[Floats, Floats]:
        """The least and the greatest combined weights."""
        low, upper = self.sample_weights * self.box[0], self.box[1]
        if self.fixed_total is None:
            return low, self.sample_weights * (upper if upper.max() < np.inf else np.minimum(upper, 1e150))
        # None can pass the total. Twice that never binds, and keeps limits such as 1e30 away from a solver.
        high = np.minimum(self.sample_weights * np.minimum(upper, 1e150), 2 * np.abs(self.fixed_total)[:, None])
        return low, np.maximum(low, high)

    @property
    @shared
    def dense(self) -> LinearConstraints:
        """All the dense linear constraints together."""
        return LinearConstraints.joined(self.linear, self.batch, self.n)

    @property
    @shared
    def orthogonal(self) -> OrthogonalConstraints:
        return OrthogonalConstraints.of(self.dense, self.size)

    @property
    @shared
    def fixed_total(self) -> Floats | None:
        """The sum of the combined weights, if the dense equations fix it."""
        return self.fixed_value(np.ones(self.n)) if self.linear else None

    def fixed_value(self, vector: Floats) -> Floats | None:
        """``combined @ vector``, if the dense equations fix it."""
        dense, orthogonal = self.dense, self.orthogonal
        # A total that was stated outright has no rounding from the change of basis.
        for place in np.flatnonzero(dense.is_equation & (dense.terms[0] == vector[0])):
            if np.array_equal(dense.terms[:, place], vector):
                return dense.lower[:, place]
        mix = orthogonal.combination(vector)
        return None if mix is None else orthogonal.lower[:, : len(mix)] @ mix

    @cached_property
    def standardised(self) -> Standardised:
        objective = self.objective
        reference, fixed = objective.denominator, self.fixed_total
        if reference is None:
            reference = np.full(self.n, float(fixed is not None))
        elif not objective.is_mean:
            fixed = self.fixed_value(reference)
        centre = float(objective.numerator[0].sum() / reference.sum()) if reference.any() else 0.0
        shifted = objective.numerator - centre * reference
        spread = float(np.sqrt(np.mean(shifted[0] ** 2))) or 1.0
        return Standardised(shifted / spread, centre, spread, reference, fixed)

    @property
    def is_fractional(self) -> bool:
        """Whether the objective's denominator can vary."""
        return self.objective.denominator is not None and self.standardised.fixed is None

    def value(self, combined: Floats) -> Floats:
        """The objective. A fixed total is taken at its stated value, which is more exact than a solver's sum."""
        objective, (values, centre, spread, _, fixed) = self.objective, self.standardised
        if objective.denominator is None:
            centre = 0.0 if fixed is None else centre * fixed / objective.divisor  # type: ignore[assignment]
        return objective.constant + centre + spread * row_dots(combined, values) / objective.divisor_at(combined)

    def gradient(self, combined: Floats, sign: int, b: int = 0) -> Floats:
        """The gain from a unit more of each combined weight in program ``b``, times the denominator, in standard units.

        For a ratio, maximising this linear function is one step of Dinkelbach's method.
        """
        values, reference = self.standardised.values, self.standardised.reference
        gradient = sign * values[b % len(values)]
        if self.is_fractional and (total := combined @ reference) > 0:
            return gradient - gradient @ combined / total * reference
        return gradient


class Standardised(NamedTuple):
    """A numerator as ``centre * reference + spread * values``, so that tolerances mean the same on any data.

    The reference is the denominator, or else the ones of a fixed total. ``fixed`` is its own total, if that is fixed.
    """

    values: Floats
    centre: float
    spread: float
    reference: Floats
    fixed: Floats | None


class Multiplier(NamedTuple):
    """For each entry of a constraint, how fast the optimum improves as its right side rises, in their own units.

    ``rate`` sums them up: it has a sign only for a single equation. ``influence`` is that rate times the size of the
    constraint's terms, in standard deviations of the objective's values.
    """

    values: Floats
    rate: float
    influence: float


@dataclass(eq=False)
class Solution:
    """The maximum or the minimum of each program in a batch.

    ``value`` is NaN where there is no answer. Where the weights are unbounded it is the supremum: the limit of a
    ratio, or else infinite. ``combined`` holds the optimal combined weights, which a batch may leave out, and
    ``denominator`` the objective's there. For a batch of one, ``point`` has all the variables, and ``sizes`` their
    typical sizes, if there are conic constraints.

    ``multipliers(b)`` gives those of program ``b`` by key. For an empty set they are those of the dense linear
    constraints that prove it empty. A failure ``has_remedy`` if its message says what to do.
    """

    status: Ints
    value: Floats
    method: str
    combined: Floats | None = None
    denominator: Floats | float = np.nan
    multipliers: Callable[[int], dict[Key, Multiplier]] = lambda _: {}
    point: Floats | None = None
    sizes: Floats | None = None
    violation: float = 0.0
    solve_time: float = 0.0
    message: str = ""
    has_remedy: bool = False

    @classmethod
    def failure(cls, method: str, message: str, has_remedy: bool = False, batch: int = 1) -> Solution:
        return cls(
            np.full(batch, Status.FAILED), np.full(batch, np.nan), method, message=message, has_remedy=has_remedy
        )

    @classmethod
    def empty(cls, method: str, **details: Any) -> Solution:
        return cls(np.array([Status.INFEASIBLE]), np.array([np.nan]), method, **details)

    @property
    def outcome(self) -> Status:
        """The status of a batch of one."""
        return Status(self.status[0])


def dinkelbach(improve: Callable[[Floats], Floats], start: Floats, tolerance: float) -> Floats:
    """The greatest value of each of some ratios, or NaN if that is not proved.

    ``improve(level)`` is the ratio at the point that maximises ``numerator - level * denominator``. The optimum is the
    only level that this gives back, so reaching it is the proof.
    """
    level = start
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(50):
            level, before = (
                np.where(np.isfinite(level), improve(np.where(np.isfinite(level), level, 0.0)), level),
                level,
            )
            if not (moving := np.isfinite(level) & (np.abs(level - before) > tolerance)).any():
                break
    return np.where(moving, np.nan, level)
