"""A user's weights for each stage that a model doubts, in the order of an arm's observations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cvxsens.arms.alignment import aligned
from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.stage import OVERALL, PRODUCT, STAGES, StageName
from cvxsens.arms.view import Side
from cvxsens.arrays import Floats
from cvxsens.data.stacked import StackedSample
from cvxsens.endpoints.weights_table import column_for
from cvxsens.errors import DataError, listing
from cvxsens.models.scoped import ScopedSet, doubted_stages, is_staged
from cvxsens.models.stating import Slot


def weights_by_stage(
    weights: object, sets: Sequence[ScopedSet], arms: Sequence[ArmData], side: Side
) -> dict[Slot, Floats]:
    """Weights for the product are worked out from those of the stages, if the model doubts any."""
    by_slot: dict[Slot, Floats] = {}
    for name in dict.fromkeys(name for arm in arms for name in _stages_to_read(sets, arm)):
        doubting = [arm for arm in arms if name in _stages_to_read(sets, arm)]
        if isinstance(weights, pd.DataFrame) and is_staged(sets, arms[0].sample):
            by_code = {arm.group.code: _from_table(weights, arm, name, side) for arm in doubting}
        else:
            kinds = {stage.kind for arm in arms for stage in _stages_to_read(sets, arm)}
            by_code = aligned(_of_kind(weights, name.kind, kinds), [_in_study(arm.at(name)) for arm in doubting])
        by_slot |= {Slot(arm.place, name): by_code[arm.group.code] for arm in doubting}
    for arm in arms:
        if PRODUCT in doubted_stages(sets, arm) and Slot(arm.place, PRODUCT) not in by_slot:
            change = change_after(by_slot, arm, PRODUCT)
            by_slot[Slot(arm.place, PRODUCT)] = arm.stage_named(PRODUCT).fitted * change
    return by_slot


def change_after(by_slot: Mapping[Slot, Floats], arm: ArmData, name: StageName) -> Floats:
    """The product of the given weights over the fitted ones, in the later stages. For `PRODUCT` that is all."""
    change = np.ones(len(arm))
    for stage in reversed(arm.stages):
        if stage.name == name:
            break
        if Slot(arm.place, stage.name) in by_slot:
            given = by_slot[Slot(arm.place, stage.name)]
            fitted = stage.fitted[stage.columns]
            change[stage.columns] *= np.divide(given, fitted, out=np.ones(len(given)), where=fitted > 0)
    return change[arm.stage_named(name).columns]


def _stages_to_read(sets: Sequence[ScopedSet], arm: ArmData) -> list[StageName]:
    doubted = doubted_stages(sets, arm)
    return [name for name in doubted if name != PRODUCT] or doubted


def _of_kind(weights: object, kind: str, kinds: set[str]) -> object:
    if isinstance(weights, Mapping) and kind in weights and all(name in (*STAGES, OVERALL) for name in weights):
        return weights[kind]
    if len(kinds) > 1:
        raise DataError(
            f"The model is about the stages {listing(map(repr, sorted(kinds)))}. Give a dict with weights for each of "
            "them, or a whole table like bounds.weights."
        )
    return weights


def _from_table(table: pd.DataFrame, arm: ArmData, name: StageName, side: Side) -> Floats:
    column = column_for(name, side)
    for needed in ("level", column):
        if needed not in table:
            raise DataError(
                f"The table of weights has no column {needed!r}. Give bounds.weights from a model that doubts the "
                "same stages, or a dict from each stage's name to its weights."
            )
    is_in_arm = table["level"] == arm.group.level
    weights = table[column] if arm.sample.roles.panel is None else table.loc[is_in_arm, column]
    return aligned(weights, [_in_study(arm)])[arm.group.code][arm.stage_named(name).columns]


def _in_study(arm: ArmData) -> ArmData:
    """A user's weights are for the study's own table, without a target's rows."""
    if not isinstance(arm.sample, StackedSample):
        return arm
    return replace(arm, source=replace(arm.source, sample=arm.sample.study))
