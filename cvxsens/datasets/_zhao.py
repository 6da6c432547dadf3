"""The missing-outcome design of Zhao, Small and Bhattacharya (2019), section 8.1."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import root
from scipy.special import expit

from cvxsens import arguments
from cvxsens.arrays import Floats
from cvxsens.datasets._arguments import Seed, generator
from cvxsens.datasets._simulation import Simulation, binary_mean
from cvxsens.errors import ModelError

_SUPPORT = np.array([-2.5, -1.28, -0.54, -0.16, -0.02, 0.0, 0.02, 0.16, 0.54, 1.28, 2.5])


def simulate_zhao(n: int = 200, *, beta_a: float = 0.5, beta_y: float = 0.5, seed: Seed = None) -> Simulation[float]:
    """Simulate a 0/1 outcome that is missing at random, as in Zhao, Small and Bhattacharya (2019), section 8.1.

    ``x`` is uniform on 0, ±0.02, ±0.16, ±0.54, ±1.28 and ±2.5. The outcome is 1 with probability
    ``expit(-beta_y * x)``, and is observed with probability ``expit(beta_a * x + 0.1 * x**2)``. A response model
    that is linear in ``x`` is therefore slightly wrong, by design.

    Parameters
    ----------
    n : int
        The number of observations.
    beta_a, beta_y : float
        How strongly ``x`` moves the response and the outcome. The paper takes 0.5 and 1.5 for each.
    seed : int or numpy.random.Generator, optional
        Fixes the sample.

    Returns
    -------
    Simulation
        ``data`` has ``x``, ``a`` (1 for a respondent) and ``y`` (missing where ``a`` is 0). ``truth`` is the mean
        outcome, which is 1/2 by symmetry. ``hidden`` has ``y_complete`` and ``propensity``.

    Notes
    -----
    The paper prints the values of ``x`` without four of their minus signs. Its table 1 follows from those above.

    Examples
    --------
    >>> from cvxsens import datasets
    >>> sample = datasets.simulate_zhao(beta_a=1.5, seed=0)
    >>> list(sample.data), sample.truth
    (['x', 'a', 'y'], 0.5)
    """
    n = arguments.whole_number("n", n, 1)
    rng = generator(seed)
    response, success = _probabilities(beta_a, beta_y)
    point = rng.integers(len(_SUPPORT), size=n)
    propensity = response[point]
    y_complete = rng.binomial(1, success[point])
    a = rng.binomial(1, propensity)
    y = np.where(a == 1, y_complete, np.nan)

    data = pd.DataFrame({"x": _SUPPORT[point], "a": a, "y": y})
    hidden = pd.DataFrame({"y_complete": y_complete, "propensity": propensity})
    return Simulation(data, truth=0.5, hidden=hidden)


def zhao_interval(gamma: float, *, beta_a: float = 0.5, beta_y: float = 0.5) -> tuple[float, float]:
    """The partially identified interval of the mean outcome in the population of `simulate_zhao`.

    The bounds under ``OddsRatio(gamma)``, with a logistic response model in ``x``, tend to it as the sample grows.

    Parameters
    ----------
    gamma : float
        The largest odds ratio between the fitted and the true propensity: at least 1, and not a logarithm.
    beta_a, beta_y : float
        As in `simulate_zhao`.

    Returns
    -------
    lower, upper : float
        They agree with table 1 of Zhao, Small and Bhattacharya (2019) to 0.002.

    Examples
    --------
    >>> from cvxsens import datasets
    >>> [round(bound, 2) for bound in datasets.zhao_interval(2.72, beta_a=0.5, beta_y=0.5)]
    [0.28, 0.73]
    """
    gamma = arguments.ratio("gamma", gamma)
    response, success = _probabilities(beta_a, beta_y)
    odds_against = np.exp(-_best_linear_logit(response))
    # Each is the chance of a response times a bound on the weight.
    light = response * (1 + odds_against / gamma)
    heavy = response * (1 + odds_against * gamma)
    lower = binary_mean(success, weight_of_ones=light, weight_of_zeros=heavy)
    upper = binary_mean(success, weight_of_ones=heavy, weight_of_zeros=light)
    return float(lower), float(upper)


def _probabilities(beta_a: float, beta_y: float) -> tuple[Floats, Floats]:
    """The chance of a response, and of an outcome of 1, at each value of x."""
    arguments.number("beta_a", beta_a)
    arguments.number("beta_y", beta_y)
    response = expit(beta_a * _SUPPORT + 0.1 * _SUPPORT**2)
    success = expit(-beta_y * _SUPPORT)
    return response, success


def _best_linear_logit(response: Floats) -> Floats:
    """The log odds to which a logistic regression on x converges: the root of its population score."""
    design = np.column_stack([np.ones_like(_SUPPORT), _SUPPORT])

    def score(coefficients: Floats) -> Floats:
        residuals = response - expit(design @ coefficients)
        return design.T @ residuals

    fit = root(score, np.zeros(2))
    logit = design @ fit.x
    if np.abs(fit.fun).max() > 1e-8 or np.abs(logit).max() > 100:
        raise ModelError("beta_a is so large that x all but decides who responds. Pass one nearer to 0.")
    return logit
