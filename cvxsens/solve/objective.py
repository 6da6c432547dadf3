"""What a program maximises or minimises: a linear function of the weights, or a ratio of two."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxsens.arrays import Bools, Floats, row_dots


@dataclass(frozen=True, eq=False)
class Standardised:
    """A numerator written as ``centre * reference + spread * values``, so that a tolerance means the same on any data.

    The ``values`` have mean square 1. The ``reference`` is a ratio's denominator. For a linear objective it is all ones
    if the weights' total is fixed, and all zeros if not.
    """

    values: Floats
    centre: float
    spread: float
    reference: Floats

    @classmethod
    def of(cls, numerator: Floats, reference: Floats) -> Standardised:
        """The first program of a batch sets the centre and the spread for all."""
        centre = 0.0
        if reference.any():
            centre = float(numerator[0].sum() / reference.sum())
        centred = numerator - centre * reference
        spread = float(np.sqrt(np.mean(centred[0] ** 2))) or 1.0
        return cls(centred / spread, centre, spread, reference)


@dataclass(frozen=True, eq=False)
class Objective:
    """``constant + (combined @ numerator) / (combined @ denominator)``, where ``combined`` is ``sample_weights * w``.

    With no ``denominator`` it is linear, and is divided by the number ``divisor``. The numerator has one row for each
    program of a batch, or one row for all. The denominator is not negative, and is the same for all.
    """

    numerator: Floats
    denominator: Floats | None = None
    divisor: Floats | float = 1.0
    constant: Floats | float = 0.0
    values: Floats | None = None
    """If the numerator is the denominator times some values, and the denominator is not all ones, those values."""

    @property
    def averaged(self) -> Floats:
        """The values of which it is a weighted mean."""
        return self.numerator if self.values is None else self.values

    def with_factors(self, values: Floats, factors: Floats) -> Objective:
        """The same kind of mean, of other ``values``, in which each combined weight is multiplied by its factor."""
        denominator = factors if self.is_ratio else None
        return replace(self, numerator=values * factors, denominator=denominator, values=values)

    def share_of(self, indicators: Floats | Bools) -> Objective:
        """The share of this mean's weight that some observations have."""
        assert self.denominator is not None
        return Objective(indicators * self.denominator, self.denominator)

    @property
    def is_ratio(self) -> bool:
        return self.denominator is not None

    @cached_property
    def is_mean(self) -> bool:
        """Whether it is the weighted mean of the numerator's values."""
        return self.is_ratio and bool(np.all(self.denominator == 1))

    @cached_property
    def standardised_ratio(self) -> Standardised:
        """A ratio's standard form does not depend on the constraints, so all programs with this objective share it."""
        assert self.denominator is not None
        return Standardised.of(self.numerator, self.denominator)

    def divisor_at(self, combined: Floats) -> Floats:
        """What the numerator's total is divided by, at each row of combined weights."""
        if self.denominator is None:
            return self.divisor * np.ones(len(combined))
        return combined @ self.denominator

    def at(self, combined: Floats) -> Floats:
        """The objective's value at each row of combined weights."""
        if self.denominator is None:
            return self.constant + row_dots(combined, self.numerator) / self.divisor
        # Summing deviations from the centre loses no digits when all the values are far from zero.
        centre = self.numerator[0].sum() / self.denominator.sum()
        total_deviation = row_dots(combined, self.numerator - centre * self.denominator)
        return self.constant + centre + total_deviation / self.divisor_at(combined)
