"""Censored times with a known effect."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from cvxsens import arguments
from cvxsens.arrays import Floats
from cvxsens.datasets._arguments import Seed, generator
from cvxsens.datasets._simulation import Simulation, normal_quadrature

_MEAN_AGE = 60
_AGE_DEVIATION = 10
_CENSORING_RATE = 0.06
_FOLLOW_UP = 10.0


def _hazard(age: Floats, severity: Floats, treated: int) -> Floats:
    log_hazard_ratio = 0.03 * (age - _MEAN_AGE) + 0.5 * severity - 0.6 * treated
    return 0.12 * np.exp(log_hazard_ratio)


def simulate_survival(n: int = 1000, *, horizon: float = 5.0, seed: Seed = None) -> Simulation[float]:
    """Simulate times to an event, in years, where the sicker are treated more often.

    Age is normal with mean 60 and deviation 10, and severity is standard normal. The propensity is logistic in both,
    and nothing hidden confounds the effect. The hazard is constant in time, and treatment multiplies it by
    ``exp(-0.6)``. Censoring is independent of everything, at a rate of 0.06 a year, and follow-up ends at 10 years.

    Parameters
    ----------
    n : int
        The number of observations.
    horizon : float, default 5
        Up to when ``truth`` is taken. The sample does not depend on it.
    seed : int or numpy.random.Generator, optional
        Fixes the sample.

    Returns
    -------
    Simulation
        ``data`` has ``age``, ``severity``, ``treated``, ``time`` and ``event`` (0 for a censored time). ``truth`` is
        the effect on the restricted mean time up to ``horizon``. ``hidden`` has the uncensored times ``time0`` and
        ``time1`` under each treatment, and ``propensity``.

    Examples
    --------
    >>> from cvxsens import datasets
    >>> sample = datasets.simulate_survival(500, seed=0)
    >>> list(sample.data), round(sample.truth, 3)
    (['age', 'severity', 'treated', 'time', 'event'], 0.511)
    """
    n = arguments.whole_number("n", n, 1)
    rng = generator(seed)
    horizon = arguments.number("horizon", horizon, 0)
    age = _MEAN_AGE + _AGE_DEVIATION * rng.standard_normal(n)
    severity = rng.standard_normal(n)
    propensity = expit(-0.02 * (age - _MEAN_AGE) + 0.6 * severity - 0.2)
    treated = (rng.random(n) < propensity).astype(np.int64)

    cumulative_hazard_at_event = rng.exponential(size=n)
    time0 = cumulative_hazard_at_event / _hazard(age, severity, treated=0)
    time1 = cumulative_hazard_at_event / _hazard(age, severity, treated=1)
    event_time = np.where(treated == 1, time1, time0)
    censoring_time = np.minimum(rng.exponential(1 / _CENSORING_RATE, n), _FOLLOW_UP)
    time = np.minimum(event_time, censoring_time)
    event = (event_time <= censoring_time).astype(np.int64)

    data = pd.DataFrame({"age": age, "severity": severity, "treated": treated, "time": time, "event": event})
    hidden = pd.DataFrame({"time0": time0, "time1": time1, "propensity": propensity})
    truth = _restricted_mean(horizon, treated=1) - _restricted_mean(horizon, treated=0)
    return Simulation(data, truth, hidden)


def _restricted_mean(horizon: float, treated: int) -> float:
    """The population's restricted mean time, by Gauss–Hermite quadrature over age and severity."""
    nodes, weights = normal_quadrature()
    age = _MEAN_AGE + _AGE_DEVIATION * nodes[:, None]
    hazard = _hazard(age, severity=nodes, treated=treated)
    conditional_means = -np.expm1(-hazard * horizon) / hazard
    return float(weights @ conditional_means @ weights)
