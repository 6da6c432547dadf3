"""The three-level design of Basit, Latif and Wahed, section 5."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import softmax

from cvxsens import arguments
from cvxsens.arrays import Floats
from cvxsens.datasets._arguments import Seed, check_scenario, generator
from cvxsens.datasets._simulation import PairEffects, Simulation, binary_mean, by_level, draw_levels, pair_effects
from cvxsens.errors import ModelError

_X3_DEVIATION = 0.5
_SELECTION_STRENGTHS = {1: (0.1, -0.1), 2: (3.0, 3.0)}
# The paper's intercepts are equal across levels, so they cancel and are left out.
_OUTCOME_SLOPES = np.array([[1, 1, 1], [1, -1, 1], [1, 1, -1]])


def simulate_basit(n: int = 750, *, scenario: int = 1, seed: Seed = None) -> Simulation[PairEffects]:
    """Simulate three treatment levels and a 0/1 outcome, as in section 5 of Basit, Latif and Wahed.

    ``x1`` is a fair coin, ``x2`` is uniform on (-1, 1), and ``x3`` is normal with standard deviation 0.5. The
    treatment follows a multinomial logit in them. A second one picks the one level whose potential outcome is 1.
    Nothing hidden confounds the two.

    Parameters
    ----------
    n : int
        The number of observations.
    scenario : {1, 2}
        The levels overlap well in 1 and poorly in 2.
    seed : int or numpy.random.Generator, optional
        Fixes the sample.

    Returns
    -------
    Simulation
        ``data`` has ``x1``, ``x2``, ``x3``, the treatment ``a`` (1, 2 or 3) and ``y``. ``truth`` maps ``(1, 2)``,
        ``(1, 3)`` and ``(2, 3)`` to the first level's mean outcome minus the second's. ``hidden`` has the potential
        outcomes ``y1`` to ``y3``, and ``propensity1`` to ``propensity3``.

    Examples
    --------
    >>> from cvxsens import datasets
    >>> sample = datasets.simulate_basit(seed=0)
    >>> list(sample.data), round(sample.truth[1, 2], 2)
    (['x1', 'x2', 'x3', 'a', 'y'], -0.05)
    """
    n = arguments.whole_number("n", n, 1)
    rng = generator(seed)
    check_scenario(scenario, _SELECTION_STRENGTHS)
    x1 = rng.integers(2, size=n)
    x2 = rng.uniform(-1, 1, n)
    x3 = rng.normal(0, _X3_DEVIATION, n)
    x = np.column_stack([x1, x2, x3])
    propensity = _propensity(x, scenario)
    arm = draw_levels(rng, propensity)
    successful_arm = draw_levels(rng, _success(x))
    potential = np.eye(3, dtype=np.int64)[successful_arm]
    y = potential[np.arange(n), arm]

    data = pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "a": arm + 1, "y": y})
    hidden = pd.DataFrame(by_level("y", potential) | by_level("propensity", propensity))
    nodes, probabilities = _population()
    truth = pair_effects(probabilities @ _success(nodes))
    return Simulation(data, truth, hidden)


def basit_interval(gamma: float, pair: tuple[int, int], *, scenario: int = 1) -> tuple[float, float]:
    """The partially identified interval of an effect in the population of `simulate_basit`.

    The bounds under ``RiskRatio(gamma)``, with a multinomial propensity model, tend to it as the sample grows.

    Parameters
    ----------
    gamma : float
        The largest risk ratio between the fitted and the true propensity: at least 1, and not a logarithm.
    pair : tuple of int
        Two of the levels 1, 2 and 3. The effect is the first one's mean outcome minus the second's.
    scenario : {1, 2}
        As in `simulate_basit`.

    Returns
    -------
    lower, upper : float
        Found by quadrature. They agree with table 1 of Basit, Latif and Wahed to 0.001 in scenario 1, and to 0.004
        in scenario 2.

    Examples
    --------
    >>> from cvxsens import datasets
    >>> [round(bound, 2) for bound in datasets.basit_interval(1.22, (1, 2), scenario=1)]
    [-0.22, 0.13]
    """
    gamma = arguments.ratio("gamma", gamma)
    check_scenario(scenario, _SELECTION_STRENGTHS)
    first, second = _positions(pair)
    nodes, probabilities = _population()
    success = _success(nodes)
    propensity = _propensity(nodes, scenario)
    # Each is the chance of being in the arm times a bound on the weight, which never falls below 1.
    light = probabilities[:, None] * np.maximum(propensity, 1 / gamma)
    heavy = probabilities[:, None] * gamma
    lower = binary_mean(success, weight_of_ones=light, weight_of_zeros=heavy)
    upper = binary_mean(success, weight_of_ones=heavy, weight_of_zeros=light)
    return float(lower[first] - upper[second]), float(upper[first] - lower[second])


def _positions(pair: tuple[int, int]) -> tuple[int, int]:
    """The columns of two levels, which are numbered from 1."""
    if isinstance(pair, tuple | list) and len(pair) == 2:
        first, second = pair
        if _is_level(first) and _is_level(second) and first != second:
            return first - 1, second - 1
    raise ModelError(f"pair is {pair!r}. Pass two different levels out of 1, 2 and 3, such as (1, 2).")


def _is_level(level: object) -> bool:
    return isinstance(level, int | np.integer) and level in (1, 2, 3)


def _propensity(x: Floats, scenario: int) -> Floats:
    k2, k3 = _SELECTION_STRENGTHS[scenario]
    slopes = np.array([[0, 0, 0], [k2, k2, k2], [k3, k3, -k3]])
    return softmax(x @ slopes.T, axis=1)


def _success(x: Floats) -> Floats:
    """The chance that the potential outcome of each level is 1."""
    return softmax(x @ _OUTCOME_SLOPES.T, axis=1)


@cache
def _population() -> tuple[Floats, Floats]:
    """Quadrature nodes for the covariates, and their probabilities."""
    x2, x2_weights = np.polynomial.legendre.leggauss(48)
    # An even grid copes better than Gauss–Hermite nodes with the kink where a weight meets its floor.
    z_scores = np.linspace(-7, 7, 141)
    x3 = _X3_DEVIATION * z_scores
    x3_weights = np.exp(-(z_scores**2) / 2)
    grid = np.meshgrid([0, 1], x2, x3, indexing="ij")
    nodes = np.stack(grid, axis=-1).reshape(-1, 3)
    weights_given_x1 = np.outer(x2_weights, x3_weights).ravel()
    weights = np.tile(weights_given_x1, 2)
    return nodes, weights / weights.sum()
