"""Weights in the forms that a user has them, put in the order of an arm's observations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from cvxsens.arms.arm_data import ArmData
from cvxsens.arrays import Floats
from cvxsens.data.treatment import find_level
from cvxsens.errors import DataError, listing


def aligned(weights: object, arms: Sequence[ArmData]) -> dict[int, Floats]:
    """The weights of these arms, by their codes. Those of any other observation are not looked at."""
    if not isinstance(weights, Mapping):
        return {arm.group.code: _of_arm(weights, arm, len(arms) == 1) for arm in arms}
    if not arms:
        return {}
    by_code = {find_level(level, arms[0].sample.levels, "The weights"): own for level, own in weights.items()}
    if lacking := [repr(arm.group.level) for arm in arms if arm.group.code not in by_code]:
        raise DataError(f"The weights have no entry for the level {listing(lacking)}. Give one for each weighted arm.")
    return {arm.group.code: _of_arm(by_code[arm.group.code], arm, True) for arm in arms}


def _of_arm(weights: object, arm: ArmData, may_be_its_own: bool) -> Floats:
    if isinstance(weights, pd.DataFrame):
        raise DataError("The weights must be one column, not a table. Pick it, as in bounds.weights['lower'].")
    if isinstance(weights, pd.Series):
        numbers = _as_numbers(_by_label(weights, arm))
    else:
        numbers = _by_position(_as_numbers(weights), arm, may_be_its_own)
    if count := int(np.sum(~np.isfinite(numbers))):
        labels = arm.sample.table.index[arm.observations[~np.isfinite(numbers)]]
        raise DataError(
            f"The weights are missing or infinite in {count:,} observations of {arm.group.label}: "
            f"{listing(labels, 5)}. Give each of its observations a number."
        )
    return numbers


def _as_numbers(weights: object) -> Floats:
    try:
        if isinstance(weights, pd.Series):
            return weights.to_numpy(float, na_value=np.nan)
        return np.asarray(weights, float)
    except (TypeError, ValueError):
        raise DataError("The weights must be numbers: a Series, an array, or a dict of them by level.") from None


def _by_label(weights: pd.Series, arm: ArmData) -> pd.Series:
    index = arm.sample.table.index
    labels = index[arm.observations]
    if weights.index.equals(index):
        return weights.iloc[arm.observations]
    if weights.index.equals(labels):
        return weights.copy()
    if not (index.is_unique and weights.index.is_unique):
        raise DataError(
            "The index repeats labels, so the weights cannot be matched to observations by it. Give them for the "
            "observations analysed, in the table's order, or give the table a unique index."
        )
    places = weights.index.get_indexer(labels) if weights.index.nlevels == index.nlevels else np.full(len(labels), -1)
    if np.any(places < 0):
        raise DataError(
            f"The weights' index lacks {np.sum(places < 0):,} observations of {arm.group.label}: "
            f"{listing(labels[places < 0], 5)}. Use the table's own index, or an array in the table's order."
        )
    return weights.iloc[places]


def _by_position(numbers: Floats, arm: ArmData, may_be_its_own: bool) -> Floats:
    n = arm.sample.n
    if numbers.shape == (n,):
        return numbers[arm.observations]
    if may_be_its_own and numbers.shape == (len(arm),):
        return numbers
    own = f", or for each of the {len(arm):,} of {arm.group.label}" if may_be_its_own else ""
    raise DataError(
        f"The weights have the shape {numbers.shape}. Give one for each of the {n:,} observations analysed{own}, in "
        "the table's order; or a Series under the table's index; or a dict by level."
    )
