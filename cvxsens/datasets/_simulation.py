"""What a simulator returns, and the steps that several of them share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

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
        from each pair ``(a, b)`` with ``a < b`` to ``E[Y(a)] - E[Y(b)]``.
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
        effects = self.truth if isinstance(self.truth, Mapping) else {"": self.truth}
        truth = ", ".join(f"{pair} {effect:.4g}".strip() for pair, effect in effects.items())
        return (
            f"Simulation({len(self.data):,} simulated observations; data: {', '.join(self.data)}; "
            f"hidden: {', '.join(self.hidden)}; truth: {truth})"
        )


def draw_levels(rng: np.random.Generator, probabilities: np.ndarray) -> np.ndarray:
    """For each row of probabilities, the position of one column drawn with them."""
    return (rng.random((len(probabilities), 1)) > probabilities.cumsum(axis=1)[:, :-1]).sum(axis=1)


def pair_effects(means: np.ndarray) -> PairEffects:
    """The differences between the mean potential outcomes of levels numbered from 1."""
    return {(a + 1, b + 1): float(means[a] - means[b]) for a, b in combinations(range(len(means)), 2)}


def by_level(prefix: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """Name the columns of an array after levels numbered from 1."""
    return {f"{prefix}{level}": column for level, column in enumerate(values.T, start=1)}


def binary_mean(success: np.ndarray, weight_of_ones: np.ndarray, weight_of_zeros: np.ndarray) -> np.ndarray:
    """The weighted mean of a 0/1 outcome over the first axis, from its chance of being 1 at each point.

    It rises with the weight of every 1 and falls with that of every 0, so the limits on the weights give its bounds.
    """
    ones, zeros = np.sum(weight_of_ones * success, axis=0), np.sum(weight_of_zeros * (1 - success), axis=0)
    return ones / (ones + zeros)
