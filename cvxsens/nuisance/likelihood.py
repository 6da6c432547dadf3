"""Newton's method for a weighted likelihood, for one sample and for many resamples of it at once.

General libraries fit one data set at a time from a cold start. A bootstrap refits the same observations under new
counts, so a block of resamples can start from the full sample's fit and share its matrix products.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxsens.arrays import Bools, Floats

LARGEST_EXPONENT = 300.0

_GRADIENT_TOLERANCE = 1e-10
_SINGLE_PRECISION_ITERATIONS = 4
"""The first iterates are far from the maximum, so single precision serves for them, at twice the speed."""
_NEW_HESSIAN_ITERATIONS = (1, 7, 9)


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where the data are separated there is no maximum, and the fit is its limit: some probabilities are 0 or 1.

    ``separated`` marks those observations, and ``drift`` is the direction in which the coefficients diverge.
    """

    coefficients: Floats
    converged: bool
    separated: Bools
    drift: Floats


class Likelihood(ABC):
    """A model with ``n_predictors`` linear predictors on a ``basis``, whose columns should be well conditioned.

    The coefficients of one fit are a flat vector, with a block for each linear predictor. ``full`` is the fit to the
    full sample. The *loss* is minus the weighted log-likelihood.
    """

    def __init__(self, basis: Floats, n_predictors: int, weights: Floats) -> None:
        self.basis = basis
        self.n_predictors = n_predictors
        self.dimension = n_predictors * basis.shape[1]
        self._shares = weights / weights.sum()
        self.full = self._damped_newton(np.zeros(self.dimension), self._shares)

    @abstractmethod
    def _fitted(self, coefficients: Floats) -> Floats:
        """Each observation's odds, probabilities or hazard ratio, for each row of coefficients."""

    @abstractmethod
    def _gradient(self, fitted: Floats, weights: Floats) -> Floats:
        """The gradient of the log-likelihood, for each row of weights."""

    @abstractmethod
    def _loss(self, coefficients: Floats, weights: Floats) -> tuple[float, Floats]:
        """The loss of one fit, and its fitted values."""

    @abstractmethod
    def _hessian(self, fitted: Floats, weights: Floats) -> Floats:
        """The Hessian of the loss of one fit."""

    @property
    def _has_cheap_hessians(self) -> bool:
        """Whether each resample can afford its own Hessian. If not, they all use the full sample's."""
        return False

    def _hessians(self, fitted: Floats, weights: Floats) -> Floats:
        """The Hessian of each resample. Only a model that has cheap Hessians needs to define this."""
        raise NotImplementedError

    def refit(self, weights: Floats | None) -> tuple[Floats, dict[int, Maximum]]:
        """The coefficients for each row of sample ``weights``, and the fits of the few that needed damped Newton.

        Without ``weights``, this returns the fit to the full sample.
        """
        if weights is None:
            return self.full.coefficients[None], {0: self.full}
        shares = weights * (1 / weights.sum(axis=1, keepdims=True))
        with np.errstate(all="ignore"):
            coefficients, stalled = self._batched_newton(shares)
        damped = {}
        for b in stalled:
            start = self._better_start(coefficients[b], shares[b])
            damped[b] = self._damped_newton(start, shares[b])
            coefficients[b] = damped[b].coefficients
        return coefficients, damped

    def _batched_newton(self, shares: Floats) -> tuple[Floats, list[int]]:
        """Take full Newton steps in all resamples at once, and return the coefficients and the resamples that stalled.

        A resample leaves the batch when it converges, or when its gradient stops shrinking.
        """
        coefficients = np.tile(self.full.coefficients, (len(shares), 1))
        active = np.arange(len(shares))
        active_shares: Floats = shares.astype(np.float32)
        inverse_hessians = self._full_inverse_hessian
        previous_norms = np.full(len(shares), np.inf)
        stalled: list[int] = []
        # Separated data take more iterations than these, and so always get the damped Newton fit, which reports them.
        n_iterations = 12 if self._has_cheap_hessians else 40
        for iteration in range(n_iterations):
            if iteration == _SINGLE_PRECISION_ITERATIONS:
                active_shares = shares[active]
            # All resamples start from one point, so they share their first fitted values.
            iterates = self.full.coefficients[None] if iteration == 0 else coefficients[active]
            fitted = self._fitted(iterates.astype(active_shares.dtype))
            gradients = self._gradient(fitted, active_shares)
            if self._has_cheap_hessians and iteration in _NEW_HESSIAN_ITERATIONS:
                inverse_hessians = _inverse(self._hessians(fitted, active_shares))
            steps = inverse_hessians @ gradients[:, :, None]
            coefficients[active] += steps[:, :, 0]

            norms = np.abs(gradients).max(axis=1)
            is_double_precision = iteration >= _SINGLE_PRECISION_ITERATIONS
            converged = is_double_precision & (norms < 30 * _GRADIENT_TOLERANCE)
            continues = ~converged & _is_progressing(norms, previous_norms, iteration)
            if iteration == n_iterations - 1:
                continues[:] = False
            stalled += active[~converged & ~continues].tolist()
            previous_norms = norms[continues]
            if not continues.any():
                break
            if not continues.all():
                active = active[continues]
                active_shares = active_shares[continues]
                if len(inverse_hessians) > 1:
                    inverse_hessians = inverse_hessians[continues]
        return coefficients, stalled

    @cached_property
    def _full_inverse_hessian(self) -> Floats:
        fitted = self._fitted(self.full.coefficients[None])
        hessian = self._hessian(fitted, self._shares)
        return _inverse(hessian[None])

    def _better_start(self, iterate: Floats, shares: Floats) -> Floats:
        """The last ``iterate`` of a stalled resample, or the full sample's fit if that has no greater loss."""
        if not np.isfinite(iterate).all():
            return self.full.coefficients
        loss_at_iterate, _ = self._loss(iterate, shares)
        loss_at_full, _ = self._loss(self.full.coefficients, shares)
        return iterate if loss_at_iterate < loss_at_full else self.full.coefficients

    def _damped_newton(self, coefficients: Floats, shares: Floats) -> Maximum:
        """Fit one sample from a starting point, halving each step until the loss does not rise."""
        loss, fitted = self._loss(coefficients, shares)
        ridge = 1e-14 * np.eye(self.dimension)
        for _ in range(200):
            gradient = self._gradient(fitted, shares[None])[0]
            hessian = self._hessian(fitted, shares)
            step = np.linalg.solve(hessian + ridge, gradient)
            converged = bool(np.abs(gradient).max() < _GRADIENT_TOLERANCE)
            if converged:
                break
            for halvings in range(60):
                trial = coefficients + step / 2**halvings
                trial_loss, fitted = self._loss(trial, shares)
                if trial_loss <= loss + 1e-13 * abs(loss):
                    break
            coefficients = trial
            loss = trial_loss
        # At a true maximum the next step is nil. Under separation it still moves some log odds by about 1.
        drift = step.reshape(self.n_predictors, -1)
        moves = np.abs(self.basis @ drift.T).max(axis=1)
        separated = (moves > 0.1) & (shares > 0)
        if converged and not separated.any():
            coefficients = coefficients + step
        return Maximum(coefficients, converged, separated, drift)


def _is_progressing(norms: Floats, previous_norms: Floats, iteration: int) -> Bools:
    """Whether each gradient shrinks fast enough for full Newton steps to go on. At first it may grow a little."""
    largest_ratio = 0.7 if iteration > 2 else 4.0
    is_progressing = norms < largest_ratio * previous_norms
    if iteration <= _SINGLE_PRECISION_ITERATIONS:
        is_progressing |= norms < 1e-5  # Single precision cannot make these any smaller.
    return is_progressing


def _inverse(hessians: Floats) -> Floats:
    finite = np.where(np.isfinite(hessians), hessians, 0.0)
    # A resample that loses a level leaves a direction without curvature, and without gradient.
    ridge = 1e-12 * np.eye(hessians.shape[-1])
    return np.linalg.inv(finite + ridge)
