"""A stratified Cox model of the times at which observations are lost to follow-up.

The fit is our own because statsmodels' takes no sample weights, and no library's refits many resamples at once.
"""

from __future__ import annotations

import numpy as np

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.nuisance.likelihood import LARGEST_EXPONENT, Likelihood

_TINY = 1e-300
"""Added to the total of a risk set, which may be empty in a resample."""


class Cox(Likelihood):
    """Breslow's partial likelihood, with a baseline hazard for each arm. Its fitted values are the hazard ratios.

    With weights ``m`` and hazard ratios ``r = exp(basis @ b)``, let ``S(t)`` be the total of ``m * r`` over the risk
    set at a *loss time* ``t``. The log-likelihood is the sum of ``m * log(r / S(t))`` over the lost observations, and
    the baseline hazard jumps at ``t`` by the weight that is lost there, divided by ``S(t)``.

    The observations must be in order of arm code and time, and each arm's first must be lost. A risk set then runs
    from the first observation that is lost at its time to the end of the arm.
    """

    def __init__(self, basis: Floats, lost: Bools, times: Floats, codes: Ints, weights: Floats) -> None:
        is_tied_with_previous = (np.diff(times) == 0) & (np.diff(codes) == 0)
        starts_risk_set = lost.copy()
        starts_risk_set[1:] &= ~(lost[:-1] & is_tied_with_previous)
        self._lost = lost
        self._risk_set_starts = np.flatnonzero(starts_risk_set)

        # These three hold positions in the list of loss times.
        codes_of_loss_times = codes[self._risk_set_starts]
        self._arm_starts = np.flatnonzero(np.diff(codes_of_loss_times)) + 1
        self._last_time_at_risk = np.cumsum(starts_risk_set) - 1
        self._last_time_of_arm = np.searchsorted(codes_of_loss_times, codes, side="right") - 1

        if basis.size == 0:
            basis = np.zeros((len(lost), 1))
        super().__init__(basis, 1, weights)

    def chances(self, coefficients: Floats, weights: Floats) -> Floats:
        """Each observation's chance of not being lost by its own time, or if it was lost, by its arm's last loss."""
        until = np.where(self._lost, self._last_time_of_arm, self._last_time_at_risk)
        hazard_ratios = self._fitted(coefficients)
        return np.exp(-self._cumulative_hazards(hazard_ratios, weights, until))

    def tie_error(self) -> float:
        """About how far tied losses raise an arm's chances: ``exp(-h)`` exceeds ``1 - h`` by the share ``h**2 / 2``."""
        ones = np.ones((1, len(self._lost)))
        n_lost = self._totals_lost(ones)
        n_at_risk = self._totals_at_risk(ones)
        errors = n_lost * (n_lost - 1) / n_at_risk**2 / 2
        return float(self._accumulate(errors).max())

    def _fitted(self, coefficients: Floats) -> Floats:
        log_ratios = coefficients.astype(float) @ self.basis.T
        np.clip(log_ratios, -LARGEST_EXPONENT, LARGEST_EXPONENT, out=log_ratios)
        return np.exp(log_ratios, out=log_ratios)

    def _gradient(self, fitted: Floats, weights: Floats) -> Floats:
        residuals = self._lost - self._cumulative_hazards(fitted, weights, self._last_time_at_risk)
        residuals *= weights
        return residuals @ self.basis

    def _loss(self, coefficients: Floats, weights: Floats) -> tuple[float, Floats]:
        hazard_ratios = self._fitted(coefficients[None])
        at_risk = self._totals_at_risk(weights * hazard_ratios)[0] + _TINY
        losses = np.log(at_risk[self._last_time_at_risk]) - np.log(hazard_ratios[0])
        return float((weights * self._lost) @ losses), hazard_ratios

    def _hessian(self, fitted: Floats, weights: Floats) -> Floats:
        """The sum, over the losses, of the covariance matrix of the basis in the risk set."""
        risks = weights * fitted
        at_risk = self._totals_at_risk(risks) + _TINY
        means = self._totals_at_risk(self.basis.T * risks) / at_risk
        expected_losses = weights * self._cumulative_hazards(fitted, weights[None], self._last_time_at_risk)
        second_moments = (self.basis.T * expected_losses) @ self.basis
        return second_moments - (means * self._totals_lost(weights)) @ means.T

    def _cumulative_hazards(self, hazard_ratios: Floats, weights: Floats, until: Ints) -> Floats:
        """Each observation's cumulative hazard, up to and including the loss time that ``until`` gives for it."""
        at_risk = self._totals_at_risk(weights * hazard_ratios) + _TINY
        baseline = self._accumulate(self._totals_lost(weights) / at_risk)
        return hazard_ratios * np.take(baseline, until, axis=1)

    def _totals_lost(self, amounts: Floats) -> Floats:
        """For each loss time, the total over the observations that are lost then."""
        return np.add.reduceat(amounts * self._lost, self._risk_set_starts, axis=-1)

    def _totals_at_risk(self, amounts: Floats) -> Floats:
        """For each loss time, the total over its risk set."""
        leaving = np.add.reduceat(amounts, self._risk_set_starts, axis=1)
        totals = []
        for in_arm in np.split(leaving, self._arm_starts, axis=1):
            from_the_end = np.cumsum(in_arm[:, ::-1], axis=1)
            totals.append(from_the_end[:, ::-1])
        return np.hstack(totals)

    def _accumulate(self, jumps: Floats) -> Floats:
        """Cumulative sums over the loss times, which start again in each arm."""
        by_arm = np.split(jumps, self._arm_starts, axis=1)
        return np.hstack([np.cumsum(in_arm, axis=1) for in_arm in by_arm])
