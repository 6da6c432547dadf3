"""What a simulator returns, and the steps that several of them share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from cvxsens.arrays import Floats, Ints

Truth = TypeVar("Truth")
PairEffects = Mapping[tuple[int, int], float]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Generic[Truth]):
    """One simulated sample, with the answer that an analysis of it aims at.

    Attributes
    ----------
    data : pandas.DataFrame
        The columns that an analyst would see.
    truth : float or mapping
        The estimand's value in the population, not in this sample. With more than two treatment levels, a mapping
        from each pair ``(a, b)`` with ``a < b`` to ``E[Y(a)] - E[Y(b)]``. With several populations, a mapping from
        each one's name.
    hidden : pandas.DataFrame
        What an analyst would not see, for the same observations: potential outcomes, hidden covariates, true
        propensities.

    Examples
    --------
    >>> from cvxsens import datasets
    >>> datasets.simulate_zhao(seed=0)
    Simulation(200 simulated observations; data: x, a, y; hidden: y_complete, propensity; truth: 0.5)
    """

    data: pd.DataFrame
    truth: Truth
    hidden: pd.DataFrame

    def __repr__(self) -> str:
        if isinstance(self.truth, Mapping):
            truth = ", ".join(f"{pair} {effect:.4g}" for pair, effect in self.truth.items())
        else:
            truth = f"{self.truth:.4g}"
        seen = ", ".join(self.data)
        hidden = ", ".join(self.hidden)
        return f"Simulation({len(self.data):,} simulated observations; data: {seen}; hidden: {hidden}; truth: {truth})"


def draw_levels(rng: np.random.Generator, probabilities: Floats) -> Ints:
    """For each row of probabilities, the position of one column drawn with them."""
    uniform = rng.random((len(probabilities), 1))
    thresholds = probabilities.cumsum(axis=1)[:, :-1]
    return np.sum(uniform > thresholds, axis=1)


def pair_effects(means: Floats) -> PairEffects:
    """The differences between the mean potential outcomes of levels numbered from 1."""
    mean_of = dict(enumerate(means, start=1))
    return {(a, b): float(mean_of[a] - mean_of[b]) for a, b in combinations(mean_of, 2)}


def by_level(prefix: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """Name the columns of an array after levels numbered from 1."""
    return {f"{prefix}{level}": column for level, column in enumerate(values.T, start=1)}


def binary_mean(success: Floats, *, weight_of_ones: Floats, weight_of_zeros: Floats) -> Floats:
    """The weighted mean of a 0/1 outcome over the first axis, from its chance of being 1 at each point.

    It rises with the weight of every 1 and falls with that of every 0, so the extreme weights give its bounds.
    """
    ones = np.sum(weight_of_ones * success, axis=0)
    zeros = np.sum(weight_of_zeros * (1 - success), axis=0)
    return ones / (ones + zeros)


def draw_binary(rng: np.random.Generator, chances: Floats) -> Ints:
    return (rng.random(len(chances)) < chances).astype(np.int64)


def normal_quadrature() -> tuple[Floats, Floats]:
    """Gauss–Hermite nodes, and weights that sum to 1, for the mean of a function of a standard normal variable."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    return nodes, weights / weights.sum()
