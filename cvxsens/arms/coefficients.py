"""Coefficients that vary over the observations, as those of a treatment rule or a conditional effect do.

An arm's coefficient is then its number in the estimand, times a value ``c`` for each observation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arrays import COLLINEAR, ROUNDING, Bools, Floats, orthonormaliser, row_dots, without_rounding
from cvxsens.nuisance.outcome import Adjusted


@dataclass(frozen=True, eq=False)
class StatedCoefficients:
    """The values of ``c`` that the user wrote, by the code of each arm in which they vary."""

    by_code: dict[int, Floats]


@dataclass(frozen=True, eq=False)
class EffectRegression:
    """A least-squares regression of the individual effect on some ``terms``, to be evaluated at some ``points``.

    The terms are orthonormal in the full sample's population. Each column of ``points`` holds their values at one.
    """

    terms: Floats
    points: Floats

    def slopes(self, shares: Floats) -> Floats:
        """The slopes on the terms of each point's ``c``, by resample, term and point."""
        return _slopes_at(self.points, self.terms, shares)

    def is_identified(self, arm: ArmData) -> Bools:
        """By resample and point, whether a regression on just the arm's observations would have one value there."""
        slopes = _slopes_at(self.points, self.terms.take(arm.observations, axis=0), arm.sample_weights)
        return np.any(slopes != 0, axis=1)


@dataclass(frozen=True, eq=False)
class PointCoefficients:
    """The ``c``, the same in every arm, that gives a regression's value at one ``point``. Each resample has its own."""

    regression: EffectRegression
    point: int

    def values(self, slopes_at_each_point: Floats) -> Floats:
        """From `EffectRegression.slopes` to ``c``, with a row for each resample."""
        slopes = slopes_at_each_point[..., self.point]
        values = slopes @ self.regression.terms.T
        # Outside the point's own cell of a saturated regression, the coefficient is zero but for rounding.
        values[np.abs(values) < COLLINEAR * np.abs(slopes).max(axis=1, keepdims=True)] = 0.0
        return values


Coefficients = StatedCoefficients | PointCoefficients


def with_signs(arm: ArmData, c: Floats, shares: Floats) -> ArmData:
    """From an arm of residuals whose sample weights hold ``|c|``, the arm for the mean of ``c`` times the outcome.

    ``sign(c) * mean(|c|)`` multiplies each residual. The means are under ``shares``, those of the target population.
    """
    assert arm.prediction is not None
    mean_absolute = row_dots(shares, np.abs(c))[:, None]
    return replace(
        arm,
        values=np.copysign(mean_absolute, c.take(arm.observations, axis=1)) * arm.values,
        augmentation=row_dots(shares * arm.prediction, c),
        scale=mean_absolute[0] * np.sign(c[0]),
    )


def least_squares(arm: ArmData, terms: Floats) -> Adjusted:
    """The weighted arm's regression on the constant and some terms, of which its ``c`` is a combination.

    Weights then move only its residuals, so adding a constant to the outcome does not widen the bounds. An arm that is
    not stabilised has the prediction 0.
    """
    n_resamples = len(arm.sample_weights)
    in_group = arm.group.observations
    if not arm.stabilized:
        residuals = np.tile(arm.measure.values[in_group], (n_resamples, 1))
        return Adjusted(residuals, np.zeros((n_resamples, arm.sample.n)), failures={})
    terms = np.column_stack([np.ones(arm.sample.n), terms])
    arm_terms = terms.take(arm.observations, axis=0)
    weights = arm.sample_weights * arm.nominal
    root_mean_weights = np.sqrt(weights.mean(axis=0) + 1e-30)
    to_basis, _, _ = orthonormaliser(arm_terms * root_mean_weights[:, None])
    basis = arm_terms @ to_basis
    centre = float(arm.values.mean())
    moments = (weights * (arm.values - centre)) @ basis
    slopes = (_pseudo_inverses(_gram_matrices(basis, weights)) @ moments[..., None])[..., 0]
    fitted = slopes @ to_basis.T @ terms.T
    residuals = arm.measure.values[in_group] - centre - fitted.take(in_group, axis=1)
    return Adjusted(without_rounding(residuals, arm.values.std()), centre + fitted, failures={})


def _slopes_at(points: Floats, terms: Floats, weights: Floats) -> Floats:
    """By resample, term and point. They are 0 in a resample that does not identify the regression at the point."""
    grams = _gram_matrices(terms, weights)
    slopes = _pseudo_inverses(grams) @ points
    errors = np.abs(grams @ slopes - points).max(axis=1, keepdims=True)
    return np.where(errors <= 1e-7 * np.abs(points).max(axis=0), slopes, 0.0)


def _gram_matrices(terms: Floats, weights: Floats) -> Floats:
    """The terms' weighted cross-products in each resample."""
    columns = np.ascontiguousarray(terms.T)
    return np.stack([weights @ (columns * column).T for column in columns], axis=1)


def _pseudo_inverses(grams: Floats) -> Floats:
    return np.linalg.pinv(grams, ROUNDING, hermitian=True)
