"""The models and studies of the solver benchmark."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.linalg import orth

import cvxsens as cs
from benchmarks.workloads import simulated, simulated_study

N_COVARIATES = 5


@cs.constraint
def limited_spread(w: Any, arm: cs.Arm) -> list[Any]:
    return [cp.sum_squares(w) <= 1.1 * arm.nominal @ arm.nominal]


@cs.constraint
def cressie_read(w: Any, arm: cs.Arm) -> list[Any]:
    r, p, k = arm.odds_ratio(w), arm.unseen_shares(), 1.5
    return [r >= 0, p @ r == 1, p @ cp.power(r, k, approx=False) <= 1 + k * (k - 1) * 0.05]


@cs.constraint
def second_moments(w: Any, arm: cs.Arm) -> list[Any]:
    basis = orth(arm.design() * np.sqrt(arm.nominal)[:, None])
    moments, identity = basis.T @ cp.multiply((w / arm.nominal)[:, None], basis), np.eye(basis.shape[1])
    return [moments >> identity / 1.05, moments << 1.05 * identity]


class Case(NamedTuple):
    """``cone`` is the hardest that the model needs."""

    model: cs.ConstraintSet
    cone: str


CASES = {
    "Odds ratio": Case(cs.OddsRatio(2), "linear"),
    "Risk ratio": Case(cs.RiskRatio(1.5), "linear"),
    "Positivity & equations": Case(cs.Positivity(0.01) & cs.EstimatingEquations(), "linear"),
    "Quantile balancing": Case(cs.QuantileBalancing(2), "linear"),
    "Odds ratio & Lipschitz": Case(cs.OddsRatio(2) & cs.Lipschitz(0.5, on=["x0", "y"]), "linear"),
    "Total variation": Case(cs.Divergence("tv", 0.05), "linear"),
    "Variance ratio": Case(cs.VarianceRatio(0.1), "second-order"),
    "Chi-squared": Case(cs.Divergence("chi2", 0.1), "second-order"),
    "Odds ratio & spread": Case(cs.OddsRatio(3) & limited_spread, "second-order"),
    "Kullback-Leibler": Case(cs.Divergence("kl", 0.05), "exponential"),
    "Cressie-Read": Case(cressie_read, "power"),
    "Odds ratio & moments": Case(cs.OddsRatio(2) & second_moments, "semidefinite"),
}


@functools.lru_cache(maxsize=1)
def study_of(rows: int) -> cs.Study:
    return simulated_study(simulated(rows, N_COVARIATES))
