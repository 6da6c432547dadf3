"""Coefficients that vary over the observations, as those of a treatment rule or a conditional effect do."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arrays import COLLINEAR, ROUNDING, Bools, Floats, Ints, orthonormaliser, row_dots
from cvxsens.nuisance.fits import Fits
from cvxsens.nuisance.outcome import Adjusted


@dataclass(frozen=True, eq=False)
class Factors:
    """An arm's coefficient is its number in the estimand times a factor. Only the arms in ``by_code`` have one.

    With ``terms``, every arm's factors instead give the value of a least-squares regression on them, in the target
    population of each resample, at the column ``place`` of ``points``. The other columns are the points that share its
    work. The terms must be orthonormal in the full sample's population.
    """

    by_code: dict[int, Floats]
    terms: Any = None
    points: Any = None
    place: int = 0

    def of(self, code: int, shares: Floats, fits: Fits) -> Floats | None:
        """An arm's own, with a row for each resample or one for all. ``shares`` are of the target population."""
        if self.terms is None:
            return self.by_code[code][None] if code in self.by_code else None
        slopes = self.slopes(shares, fits)[..., self.place]
        factors = slopes @ self.terms.T
        # Outside the point's own cell of a saturated regression, a factor is zero but for rounding.
        factors[np.abs(factors) < COLLINEAR * np.abs(slopes).max(axis=1, keepdims=True)] = 0.0
        return factors

    def slopes(self, shares: Floats, fits: Fits) -> Floats:
        """The factors' slopes on the terms, by resample, term and point."""
        return fits.memo(Factors, (self.points, shares), lambda: _slopes_at(self.points, self.terms, shares))

    def is_identified(self, observations: Ints, weights: Floats) -> Bools:
        """By resample and point, whether a regression on just these observations would have one value there."""
        return np.count_nonzero(_slopes_at(self.points, self.terms.take(observations, axis=0), weights), axis=1) > 0


def with_factors(arm: ArmData, factors: Floats, shares: Floats) -> ArmData:
    """From the arm of residuals with a coefficient of 1, the arm with these factors ``c``.

    ``|c|`` multiplies each observation's sample weight, and ``sign(c) * mean(|c|)`` its residual.
    """
    absolute, own = np.abs(factors), factors.take(arm.observations, axis=1)
    mean_absolute = row_dots(shares, absolute)[:, None]
    return replace(
        arm,
        values=np.copysign(mean_absolute, own) * arm.values,
        sample_weights=np.abs(own) * arm.sample_weights,
        augmentation=row_dots(shares * arm.prediction, factors),
        population=absolute * arm.population,
        scale=mean_absolute[0] * np.sign(factors[0]),
    )


def least_squares(arm: ArmData, terms: Floats) -> Adjusted:
    """The weighted arm's regression on the constant and some terms, of which its factors are a combination.

    Weights then move only its residuals, so adding a constant to the outcome does not widen the bounds.
    """
    terms, own = np.c_[np.ones(arm.sample.n), terms], arm.group.observations
    weights, inside = arm.sample_weights * arm.find_nominal() * arm.stabilized, terms.take(arm.observations, axis=0)
    to_basis = orthonormaliser(inside * np.sqrt(weights.mean(axis=0) + 1e-30)[:, None])[0]
    basis, centre = inside @ to_basis, float(arm.values.mean()) * arm.stabilized
    slopes = _grams(basis, weights)[1] @ ((weights * (arm.values - centre)) @ basis)[..., None]
    predictions = slopes[..., 0] @ to_basis.T @ terms.T
    return Adjusted(arm.measure.values[own] - centre - predictions.take(own, axis=1), centre + predictions, {})


def _slopes_at(points: Floats, terms: Floats, weights: Floats) -> Floats:
    """By resample, term and point. They are 0 in a resample that does not identify the regression at the point."""
    grams, inverses = _grams(terms, weights)
    missed = np.abs(grams @ (slopes := inverses @ points) - points).max(axis=1, keepdims=True)
    return slopes * (missed <= 1e-7 * np.abs(points).max(axis=0))


def _grams(terms: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The terms' weighted cross-products in each resample, and their pseudo-inverses."""
    columns = np.ascontiguousarray(terms.T)
    grams = np.stack([weights @ (columns * column).T for column in columns], axis=1)
    return grams, np.linalg.pinv(grams, ROUNDING, hermitian=True)
