"""The hidden-confounder design of Tang et al. (2025), sections 5.1 and 5.4."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from cvxsens import arguments
from cvxsens.datasets._arguments import Seed, check_scenario, generator
from cvxsens.datasets._simulation import Simulation

_TREATED_INTERCEPTS = {1: 0.0775, 2: 0.998, 3: 0.0775}
_CONTROL_INTERCEPT = 0.0654
_TREATED_SLOPES = np.array([0.4, 0.4, 0.5, -0.7, 0.2])
_CONTROL_SLOPES = np.array([0.2, 0.1, 0.2, -0.3, 0.6])
_TREATED_INTERACTION = 0.6
_CONTROL_INTERACTION = 1.2
_AUTOREGRESSION = -1 / 3
_NOISE_DEVIATION = 1 / 4


def simulate_tang(n: int = 1000, *, scenario: int = 1, seed: Seed = None) -> Simulation[float]:
    """Simulate a continuous outcome under hidden confounding, as in Tang et al. (2025), sections 5.1 and 5.4.

    There are five normal covariates, each centred on -1/3 of the one before, and the last is hidden. Both potential
    outcomes depend on all five and on ``x1 * x2``. The treatment depends on all five and on the treated outcome.

    Parameters
    ----------
    n : int
        The number of observations.
    scenario : {1, 2, 3}
        The effect is small in 1 and large in 2. Scenario 3 is 1 with everyone who has ``x1 >= 1`` treated, which
        breaks positivity.
    seed : int or numpy.random.Generator, optional
        Fixes the sample.

    Returns
    -------
    Simulation
        ``data`` has ``x1`` to ``x4``, the treatment ``z`` and ``y``. ``truth`` is the average treatment effect.
        ``hidden`` has ``x5``, the potential outcomes ``y0`` and ``y1``, and ``propensity``, given all of these.

    Notes
    -----
    The paper's ``N(mu, 1/4)`` is read as a standard deviation of 1/4. The design is the one that the paper states,
    and not all of its tables follow from it: in scenario 1 the estimate that ignores ``x5`` is about 0.40, where
    table 2 has 0.01.

    Examples
    --------
    >>> from cvxsens import datasets
    >>> sample = datasets.simulate_tang(scenario=2, seed=0)
    >>> list(sample.data), round(sample.truth, 4)
    (['x1', 'x2', 'x3', 'x4', 'z', 'y'], 1.1326)
    """
    n = arguments.whole_number("n", n, 1)
    rng = generator(seed)
    check_scenario(scenario, _TREATED_INTERCEPTS)
    x = rng.standard_normal((5, n))
    for k in range(1, 5):
        x[k] += _AUTOREGRESSION * x[k - 1]
    x1, x2, x3, x4, x5 = x

    intercept = _TREATED_INTERCEPTS[scenario]
    mean1 = intercept + _TREATED_SLOPES @ x + _TREATED_INTERACTION * x1 * x2
    mean0 = _CONTROL_INTERCEPT + _CONTROL_SLOPES @ x + _CONTROL_INTERACTION * x1 * x2
    y1 = rng.normal(mean1, _NOISE_DEVIATION)
    y0 = rng.normal(mean0, _NOISE_DEVIATION)

    propensity = expit(0.904 - 0.5 * (x1 + x2 + x3) + 0.2 * x4 + x5 - 0.3 * y1)
    if scenario == 3:
        propensity[x1 >= 1] = 1.0
    z = (rng.random(n) < propensity).astype(np.int64)
    y = np.where(z == 1, y1, y0)

    data = pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "x4": x4, "z": z, "y": y})
    hidden = pd.DataFrame({"x5": x5, "y0": y0, "y1": y1, "propensity": propensity})
    # Every covariate has mean 0, and the mean of x1 * x2 is the autoregression coefficient.
    truth = intercept - _CONTROL_INTERCEPT + (_TREATED_INTERACTION - _CONTROL_INTERACTION) * _AUTOREGRESSION
    return Simulation(data, truth, hidden)
