"""Conditional quantiles of the outcome within an arm, for quantile balancing."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from cvxsens.arrays import Bools, Floats, Ints, orthonormaliser
from cvxsens.data.design import Design
from cvxsens.data.sample import Sample
from cvxsens.errors import SolverError
from cvxsens.nuisance import learners
from cvxsens.nuisance.logit import BinaryLogit
from cvxsens.solve.boxed import BoxedLP
from cvxsens.solve.methods.simplex import solve_boxed, solve_from
from cvxsens.solve.solution import Status


def fitted_quantile(
    sample: Sample,
    design: Design,
    observations: Ints,
    values: Floats,
    q: float,
    learner: Any,
    splits: list[tuple[Bools, Bools]],
) -> Floats:
    """The ``q`` quantile of ``values`` at each of an arm's observations, less a constant; 0 if it is constant.

    ``values`` are the outcomes or their residuals. An outcome with two values has its quantile from a logistic model.
    """
    sample_weights, outcome = sample.sample_weights[observations], sample.outcome[observations]
    basis = design.basis[observations]
    distinct = sample.outcome_values
    centre, spread = values.mean(), values.std()
    if spread == 0:
        return np.zeros(len(values))
    training = learners.Training.of(sample, design)
    if learner is not None:
        learners.warn_of_weights(learner := learners.private_copy(learner, "What quantiles returns"), sample)
    quantile = np.empty(len(observations))
    for train, test in splits:
        if learner is not None:
            target = np.zeros(sample.n)
            target[observations] = values
            quantile[test] = training.predictions(learner, target, observations[train], observations[test]) - centre
            continue
        seen = basis @ orthonormaliser(basis[train])[0]
        if len(distinct) == 2:
            logit = BinaryLogit(seen[train], outcome[train] == distinct[1], sample_weights[train])
            probability = logit.probabilities(logit.full.coefficients, seen[test])[1]
            # A saturated model can give exactly 1 - q, and rounding must not decide the side.
            quantile[test] = distinct[(probability >= 1 - q - 1e-9).astype(int)] - (outcome - values)[test] - centre
        else:
            slopes = quantile_regression(seen[train], (values[train] - centre) / spread, sample_weights[train], q)
            quantile[test] = spread * (seen[test] @ slopes)
    return np.zeros(len(values)) if np.ptp(quantile) <= 1e-7 * spread + 1e-14 * abs(centre) else quantile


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
    """The coefficients, as the multipliers of the regression's dual linear program. A close guess saves time."""
    # So far out, every level gives the same plane under or over all the observations, and the solver needs some slack.
    q = float(np.clip(q, 1e-3 / len(sample_weights), 1 - 1e-3 / len(sample_weights)))
    nudges = _tie_breaker(basis, values, sample_weights / sample_weights.mean(), q)
    quantile_levels = q + 1e-5 / len(sample_weights) * nudges
    # This lifts the tie-breaker clear of the solver's tolerance.
    sample_weights = sample_weights * (1000 / sample_weights.mean())
    totals = ((1 - quantile_levels) * sample_weights @ basis)[None]
    dual = BoxedLP(values[None], 0 * sample_weights[None], sample_weights[None], basis, totals, totals, basis.shape[1])
    found = solve_boxed(dual) if guess is None else solve_from(dual, guess)
    if found.status[0] != Status.OPTIMAL:
        raise SolverError(f"The quantile regression at level {q:.6g} failed. Use fewer terms, or a smaller gamma.")
    return found.duals[0]


def _tie_breaker(basis: Floats, values: Floats, sample_weights: Floats, q: float) -> Floats:
    """A nudge to each observation's level, to pick among the equally good regressions of discrete covariates.

    Any of them gives valid bounds, but not the same ones, so the choice must not depend on the observations' order,
    term order or units. It is the fit farthest from the outcome's longer tail and then, among those, a choice by
    leverage.
    """
    solved = np.linalg.solve((basis.T * sample_weights) @ basis / len(sample_weights), basis.T)
    leverage = np.einsum("nk,kn->n", basis, solved) / basis.shape[1]
    skew = np.average((values - np.average(values, weights=sample_weights)) ** 3, weights=sample_weights)
    away = -np.sign(skew if abs(skew) > 1e-6 else 0.5 - q)
    return away * (1 + 0.1 * np.tanh(np.log(leverage)))
