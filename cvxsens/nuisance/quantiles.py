"""Conditional quantiles of the outcome within an arm, for quantile balancing."""

from __future__ import annotations

import numpy as np
from scipy import special

from cvxsens.arrays import Bools, Floats, Ints, orthonormaliser
from cvxsens.data.design import Design
from cvxsens.data.sample import Sample
from cvxsens.errors import SolverError
from cvxsens.nuisance import learners
from cvxsens.nuisance.composites import Estimator
from cvxsens.nuisance.logit import BinaryLogit
from cvxsens.solve.boxed import BoxedLP
from cvxsens.solve.methods.simplex import solve_boxed, solve_from
from cvxsens.solve.solution import Status

_Splits = list[tuple[Bools, Bools]]
"""For each fold, masks of the arm's observations to fit and to predict."""


def fitted_quantile(
    sample: Sample,
    design: Design,
    observations: Ints,
    values: Floats,
    q: float,
    learner: Estimator | None,
    splits: _Splits,
) -> Floats:
    """The ``q`` quantile of ``values`` at each of an arm's observations, less the mean of the values.

    ``values`` are the outcomes or their residuals. An outcome with two values has its quantile from a logistic model.
    """
    centre = values.mean()
    spread = values.std()
    if spread == 0:
        return np.zeros(len(values))
    if learner is not None:
        quantile = _learnt_quantile(sample, design, observations, values, learner, splits) - centre
    elif len(sample.outcome_values) == 2:
        outcome_predictions = sample.outcome[observations] - values
        quantile = _binary_quantile(sample, design, observations, q, splits) - outcome_predictions - centre
    else:
        standardised = (values - centre) / spread
        quantile = spread * _linear_quantile(sample, design, observations, standardised, q, splits)
    rounding = 1e-7 * spread + 1e-14 * abs(centre)
    if np.ptp(quantile) <= rounding:
        return np.full(len(values), quantile[0])
    return quantile


def _learnt_quantile(
    sample: Sample, design: Design, observations: Ints, values: Floats, learner: Estimator, splits: _Splits
) -> Floats:
    learner = learners.private_copy(learner, "What quantiles returns")
    learners.warn_of_weights(learner, sample)
    training = learners.Training.of(sample, design)
    target = np.zeros(sample.n)
    target[observations] = values
    quantile = np.empty(len(observations))
    for train, test in splits:
        quantile[test] = training.predictions(learner, target, observations[train], observations[test])
    return quantile


def _binary_quantile(sample: Sample, design: Design, observations: Ints, q: float, splits: _Splits) -> Floats:
    low, high = sample.outcome_values
    is_high = sample.outcome[observations] == high
    sample_weights = sample.sample_weights[observations]
    probability = np.empty(len(observations))
    for train, test in splits:
        basis = _orthonormal_on(train, design.basis[observations])
        logit = BinaryLogit(basis[train], is_high[train], sample_weights[train])
        probability[test] = logit.probabilities(logit.full.coefficients, basis[test])[1]
    # A saturated model can give exactly 1 - q, and rounding must not decide the side.
    return np.where(probability >= 1 - q - 1e-9, high, low)


def _linear_quantile(
    sample: Sample, design: Design, observations: Ints, values: Floats, q: float, splits: _Splits
) -> Floats:
    sample_weights = sample.sample_weights[observations]
    quantile = np.empty(len(observations))
    for train, test in splits:
        basis = _orthonormal_on(train, design.basis[observations])
        coefficients = quantile_regression(basis[train], values[train], sample_weights[train], q)
        quantile[test] = basis[test] @ coefficients
    return quantile


def _orthonormal_on(train: Bools, basis: Floats) -> Floats:
    """The directions of the basis that the training observations determine, made orthonormal on them."""
    transformation, _, _ = orthonormaliser(basis[train])
    return basis @ transformation


def optimism(n_terms: int, n_observations: int, q: float) -> float:
    """The share by which a quantile regression's loss in its own sample falls short of the true quantile's loss.

    To first order the shortfall is ``n_terms * q * (1 - q) / (2 * n_observations * f)``, where ``f`` is the errors'
    density at the quantile. This takes normal errors, for which the true quantile's loss is ``f`` too.
    """
    density = np.exp(-(special.ndtri(q) ** 2) / 2) / np.sqrt(2 * np.pi)
    return float(n_terms * q * (1 - q) / (2 * n_observations * density**2))


def quantile_regression(
    basis: Floats, values: Floats, sample_weights: Floats, q: float, guess: Floats | None = None
) -> Floats:
    """The coefficients of a linear quantile regression. A close ``guess`` at them saves time.

    With sample weights ``m``, they are the multipliers of the dual linear program: maximise ``values @ u`` over
    ``0 <= u <= m``, subject to ``u @ basis == ((1 - q) * m) @ basis``.
    """
    n, k = basis.shape
    # Beyond this, every level gives the same plane under or over all the observations, and the solver needs some slack.
    least_level = 1e-3 / n
    q = float(np.clip(q, least_level, 1 - least_level))
    mean_weight = sample_weights.mean()
    nudges = _tie_breaker(basis, values, sample_weights / mean_weight, q)
    quantile_levels = q + 1e-5 / n * nudges
    # This scale lifts the tie-breaker clear of the solver's tolerance.
    scaled_weights = sample_weights * (1000 / mean_weight)
    totals = ((1 - quantile_levels) * scaled_weights) @ basis
    dual = BoxedLP(
        cost=values[None],
        low=np.zeros((1, n)),
        high=scaled_weights[None],
        matrix=basis,
        lower=totals[None],
        upper=totals[None],
        n_equations=k,
    )
    solution = solve_boxed(dual) if guess is None else solve_from(dual, guess)
    if solution.status[0] != Status.OPTIMAL:
        raise SolverError(f"The quantile regression at level {q:.6g} failed. Use fewer terms, or a smaller gamma.")
    return solution.duals[0]


def _tie_breaker(basis: Floats, values: Floats, sample_weights: Floats, q: float) -> Floats:
    """A nudge to each observation's level, to pick among the equally good regressions of discrete covariates.

    Any of them gives valid bounds, but not the same ones, so the choice must not depend on the observations' order,
    term order or units. It is the fit farthest from the outcome's longer tail and then, among those, a choice by
    leverage.
    """
    n, k = basis.shape
    gram = (basis.T * sample_weights) @ basis / n
    leverage = np.einsum("nk,kn->n", basis, np.linalg.solve(gram, basis.T)) / k
    deviations = values - np.average(values, weights=sample_weights)
    skewness = np.average(deviations**3, weights=sample_weights)
    is_symmetric = abs(skewness) <= 1e-6
    direction = np.sign(q - 0.5) if is_symmetric else -np.sign(skewness)
    sizes = 1 + 0.1 * np.tanh(np.log(leverage))
    return direction * sizes
