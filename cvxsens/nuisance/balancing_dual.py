"""Balancing weights through their dual problem, which has one variable for each term.

The weights ``u`` must meet ``abs((shares * u) @ terms - target) <= slack``. The optimal ones are ``link(terms @ b)``,
for the ``b`` that minimises ``shares @ potential(terms @ b) - target @ b + slack @ abs(b)``. Here ``link`` is the
derivative of ``potential``: the positive part for least squares, and the exponential for entropy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from cvxsens.arrays import Floats

_TOLERANCE = 1e-10


def link(linear_predictor: Floats, is_entropy: bool) -> Floats:
    if is_entropy:
        return np.exp(np.minimum(linear_predictor, 200.0))
    return np.maximum(linear_predictor, 0.0)


@dataclass(frozen=True, eq=False)
class Iterate:
    """A value of the dual variables, with the weights and the dual objective that it gives."""

    dual: Floats
    weights: Floats
    objective: float


@dataclass(frozen=True, eq=False)
class BalancingDual:
    """The first of the ``terms`` is the constant, with a target of 1 and no slack. The ``shares`` sum to 1."""

    terms: Floats
    shares: Floats
    target: Floats
    slack: Floats
    is_entropy: bool

    def solve(self, start: Floats | None) -> Iterate | None:
        """The optimum by the proximal Newton method, or None if the problem is infeasible or it does not converge."""
        iterate = self._evaluate(self._dual_of_equal_weights() if start is None else start)
        floor = self._objective_floor()
        for _ in range(300):
            weighted_shares = self.shares * iterate.weights
            support = np.flatnonzero(weighted_shares)
            terms = self.terms[support]
            gradient = weighted_shares[support] @ terms - self.target
            error = self._optimality_error(iterate.dual, gradient)
            if error < _TOLERANCE:
                return iterate
            if iterate.objective < floor:
                return None
            curvature = weighted_shares if self.is_entropy else self.shares
            hessian = (terms.T * curvature[support]) @ terms
            ridge = 1e-6 * min(error, 1.0) + 1e-13 * np.trace(hessian)
            hessian += ridge * np.eye(len(hessian))
            step = proximal_step(hessian, gradient, iterate.dual, self.slack)
            iterate = self._backtrack(iterate, step, gradient)
        return None

    def _dual_of_equal_weights(self) -> Floats:
        dual = np.zeros(len(self.target))
        if not self.is_entropy:
            dual[0] = 1.0
        return dual

    def _evaluate(self, dual: Floats) -> Iterate:
        weights = link(self.terms @ dual, self.is_entropy)
        potential = self.shares @ weights if self.is_entropy else (self.shares * weights) @ weights / 2
        objective = potential - self.target @ dual + self.slack @ np.abs(dual)
        return Iterate(dual, weights, float(objective))

    def _objective_floor(self) -> float:
        """A dual objective below this value proves, by weak duality, that no weights are feasible.

        The primal objective is largest when all the weight is on the observation with the smallest share.
        """
        smallest_share = self.shares[self.shares > 0].min()
        largest_primal = np.log(1 / smallest_share) if self.is_entropy else 0.5 / smallest_share
        return -largest_primal - 1

    def _optimality_error(self, dual: Floats, gradient: Floats) -> float:
        """The distance of the objective's subdifferential from zero, given the ``gradient`` of its smooth part."""
        at_kink = np.maximum(np.abs(gradient) - self.slack, 0)
        elsewhere = np.abs(gradient + self.slack * np.sign(dual))
        return np.where(dual == 0, at_kink, elsewhere).max()

    def _backtrack(self, iterate: Iterate, step: Floats, gradient: Floats) -> Iterate:
        """Halve the step until it meets Armijo's condition."""
        penalty_change = self.slack @ (np.abs(iterate.dual + step) - np.abs(iterate.dual))
        predicted_change = gradient @ step + penalty_change
        rounding = 1e-13 * max(abs(iterate.objective), 1.0)
        for halvings in range(60):
            length = 0.5**halvings
            trial = self._evaluate(iterate.dual + length * step)
            if trial.objective <= iterate.objective + 1e-4 * predicted_change * length + rounding:
                break
        return trial


def proximal_step(hessian: Floats, gradient: Floats, dual: Floats, slack: Floats) -> Floats:
    """The step ``d`` that minimises ``gradient @ d + d @ hessian @ d / 2 + slack @ abs(dual + d)``.

    Once the signs of ``dual + d`` are known, this is a linear system. They seldom change, so those of ``dual`` are
    tried first.
    """
    is_penalised = slack > 0
    signs = np.sign(dual)
    step = _step_with_signs(hessian, gradient, dual, slack, signs)
    keeps_sign = (dual + step) * signs >= 0
    may_stay_at_zero = np.abs(gradient + hessian @ step) <= slack
    is_optimal = np.where(signs == 0, may_stay_at_zero, keeps_sign)
    if is_optimal[is_penalised].all():
        return step
    # The dual of this problem is least squares with box constraints. The active ones give the signs.
    cholesky = np.linalg.cholesky(hessian)
    whitening = linalg.solve_triangular(cholesky, np.eye(len(dual)), lower=True)
    response = whitening @ (hessian @ dual - gradient)
    limit = slack[is_penalised]
    fit = optimize.lsq_linear(whitening[:, is_penalised], response, bounds=(-limit, limit), method="bvls", tol=1e-14)
    signs[is_penalised] = fit.active_mask
    return _step_with_signs(hessian, gradient, dual, slack, signs)


def _step_with_signs(hessian: Floats, gradient: Floats, dual: Floats, slack: Floats, signs: Floats) -> Floats:
    """The proximal step, if ``dual + step`` has these signs. A penalised variable with the sign 0 moves to zero."""
    is_free = (slack <= 0) | (signs != 0)
    step = np.where(is_free, 0.0, -dual)
    slope = gradient + slack * signs + hessian @ step
    free_hessian = hessian[np.ix_(is_free, is_free)]
    step[is_free] = -np.linalg.solve(free_hessian, slope[is_free])
    return step


def least_imbalance(terms: Floats, target: Floats) -> tuple[float, Floats]:
    """The least value of the largest imbalance over all weights, and the dual value of each term's constraint.

    The linear program minimises ``t`` over ``t`` and shares ``p`` that sum to 1, with ``abs(p @ deviations) <= t``.
    """
    deviations = (terms - target).T
    k, n = deviations.shape
    picks_t = np.append(np.zeros(n), 1.0)
    picks_shares = 1 - picks_t
    ones = np.ones((k, 1))
    inequalities = np.block([[deviations, -ones], [-deviations, -ones]])
    result = optimize.linprog(picks_t, A_ub=inequalities, b_ub=np.zeros(2 * k), A_eq=[picks_shares], b_eq=[1.0])
    if not result.success:
        return np.nan, np.ones(k)
    dual_values = np.abs(result.ineqlin.marginals)
    return float(result.fun), dual_values[:k] + dual_values[k:]
