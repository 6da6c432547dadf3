"""Checks on the simulators' arguments."""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np

from cvxsens.errors import ModelError, listing

Seed = int | np.random.Generator | None


def is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_count(name: str, value: int) -> None:
    if not is_whole(value) or value < 1:
        raise ModelError(f"{name} is a count, but it is {value!r}. Pass an int of at least 1.")


def check_finite(name: str, value: float) -> None:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"{name} is {value!r}. Pass a finite number.")


def check_gamma(gamma: float) -> None:
    check_finite("gamma", gamma)
    if gamma < 1:
        raise ModelError(
            f"gamma is a ratio and must be at least 1, but it is {gamma:g}. "
            f"If that is a logarithm, as in the paper's table, pass exp({abs(gamma):g})."
        )


def check_scenario(scenario: int, scenarios: Collection[int]) -> None:
    if not is_whole(scenario) or scenario not in scenarios:
        raise ModelError(f"There is no scenario {scenario!r}. Pass one of {listing(scenarios)}.")


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(f"seed is {seed!r}. Pass an int of at least 0, a NumPy Generator or None.") from None
