"""A design in which resampling observations, and not clusters, gives intervals that are too short."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from cvxsens import arguments
from cvxsens.datasets._arguments import Seed, generator
from cvxsens.datasets._simulation import Simulation

_EFFECT = 1.0


def simulate_clusters(n_clusters: int = 60, cluster_size: int = 20, *, seed: Seed = None) -> Simulation[float]:
    """Simulate clusters whose observations tend to share both their treatment and their outcome.

    Each cluster has one shock to treatment and another to the outcome. The two are independent, so nothing hidden
    confounds the effect, and the propensity is exactly logistic in ``x1`` and ``x2``. But the observations are not
    independent: a bootstrap of observations misses the true effect far more often than its confidence level says.

    Parameters
    ----------
    n_clusters, cluster_size : int
        The number of clusters, and of observations in each.
    seed : int or numpy.random.Generator, optional
        Fixes the sample.

    Returns
    -------
    Simulation
        ``data`` has ``x1``, ``x2``, the treatment ``z``, ``y`` and ``cluster`` (numbered from 0). ``truth`` is the
        average treatment effect, 1. ``hidden`` has the potential outcomes ``y0`` and ``y1``, ``cluster_effect``
        (the shock to the outcome) and ``propensity``, given ``x1`` and ``x2``.

    Examples
    --------
    >>> from cvxsens import datasets
    >>> sample = datasets.simulate_clusters(30, 10, seed=0)
    >>> list(sample.data), len(sample.data), sample.truth
    (['x1', 'x2', 'z', 'y', 'cluster'], 300, 1.0)
    """
    n_clusters = arguments.whole_number("n_clusters", n_clusters, 1)
    cluster_size = arguments.whole_number("cluster_size", cluster_size, 1)
    rng = generator(seed)
    cluster = np.repeat(np.arange(n_clusters), cluster_size)
    n = len(cluster)
    x1 = rng.standard_normal(n)
    x2 = rng.integers(2, size=n)
    treatment_shock = rng.standard_normal(n_clusters)[cluster]
    cluster_effect = rng.standard_normal(n_clusters)[cluster]

    propensity = expit(0.5 * x1 - 0.5 * x2 + 0.25)
    # A shock inside the logit would bend the propensity away from logistic. Correlated uniform draws do not.
    uniform = ndtr(0.8 * treatment_shock + 0.6 * rng.standard_normal(n))
    z = (uniform < propensity).astype(np.int64)
    y0 = x1 + 0.5 * x2 + cluster_effect + rng.standard_normal(n)
    y1 = y0 + _EFFECT
    y = np.where(z == 1, y1, y0)

    data = pd.DataFrame({"x1": x1, "x2": x2, "z": z, "y": y, "cluster": cluster})
    hidden = pd.DataFrame({"y0": y0, "y1": y1, "cluster_effect": cluster_effect, "propensity": propensity})
    return Simulation(data, _EFFECT, hidden)
