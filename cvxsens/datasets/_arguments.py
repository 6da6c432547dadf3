"""Checks on the simulators' arguments."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from cvxsens.errors import ModelError, listing

Seed = int | np.random.Generator | None


def check_scenario(scenario: int, scenarios: Collection[int]) -> None:
    if isinstance(scenario, bool) or scenario not in list(scenarios):
        raise ModelError(f"There is no scenario {scenario!r}. Pass one of {listing(scenarios)}.")


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(f"seed is {seed!r}. Pass an int of at least 0, a NumPy Generator or None.") from None
