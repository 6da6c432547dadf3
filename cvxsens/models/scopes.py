"""The ways to confine a set. Each only chooses the observations that the set sees."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.held_fixed import HeldFixed, Levels
from cvxsens.arrays import Bools, positions_by_code
from cvxsens.data.query import Query
from cvxsens.data.sample import Sample, missing_for_a_set
from cvxsens.data.schemes import identifiers
from cvxsens.data.treatment import find_level
from cvxsens.errors import DataError, ModelError
from cvxsens.solve.constraints import EVERY, Columns


class Subset(NamedTuple):
    """Some observations of an arm as a study of their own, their ``columns`` among its weights, and their name."""

    data: ArmData
    columns: Columns = EVERY
    label: str = ""


class Scope(ABC):
    @abstractmethod
    def subsets(self, arm: ArmData, held_fixed: HeldFixed) -> Iterator[Subset]: ...


@dataclass(frozen=True)
class OnArm(Scope):
    level: Hashable

    def __repr__(self) -> str:
        return f".on({self.level!r})"

    def code(self, sample: Sample) -> int:
        return find_level(self.level, sample.levels, repr(self), ModelError)

    def subsets(self, arm: ArmData, held_fixed: HeldFixed) -> Iterator[Subset]:
        if self.code(arm.sample) == arm.group.code:
            yield Subset(arm)


@dataclass(frozen=True)
class Where(Scope):
    query: Query

    def __repr__(self) -> str:
        return f".where({self.query!r})"

    def subsets(self, arm: ArmData, held_fixed: HeldFixed) -> Iterator[Subset]:
        arm = _vetted(arm, self, self.query.columns(arm.sample.table), self.query.needed, held_fixed)
        columns, part = arm.among(self.met(arm.sample, held_fixed))
        yield Subset(part, columns)

    def met(self, sample: Sample, held_fixed: HeldFixed) -> Bools:
        """Which observations of the whole sample meet the query."""
        if self.query not in held_fixed.matches:
            held_fixed.matches[self.query] = self.query.rows(sample)
        return held_fixed.matches[self.query]


@dataclass(frozen=True)
class Within(Scope):
    columns: tuple[Hashable, ...]

    def __repr__(self) -> str:
        return f".within({self.columns[0] if len(self.columns) == 1 else list(self.columns)!r})"

    def subsets(self, arm: ArmData, held_fixed: HeldFixed) -> Iterator[Subset]:
        arm = _vetted(arm, self, self.columns, self.columns, held_fixed)
        if self.columns not in held_fixed.levels:
            held_fixed.levels[self.columns] = levels_of(arm.sample, self.columns)
        codes, labels = held_fixed.levels[self.columns]
        columns_by_level = positions_by_code(codes[arm.observations], len(labels))
        members_by_level = positions_by_code(codes[arm.target.members], len(labels))
        for label, columns, members in zip(labels, columns_by_level, members_by_level, strict=True):
            if len(columns) or len(members):
                yield Subset(arm.part(columns, arm.target.narrowed(members)), columns, label)


def subsets_of(scopes: Sequence[Scope], arm: ArmData, held_fixed: HeldFixed) -> list[Subset]:
    subsets = [Subset(arm)]
    for scope in scopes:
        subsets = [
            Subset(
                inner.data,
                inner.columns if isinstance(outer.columns, slice) else outer.columns[inner.columns],
                ", ".join(filter(None, [outer.label, inner.label])),
            )
            for outer in subsets
            for inner in scope.subsets(outer.data, held_fixed)
        ]
    queries = [scope for scope in scopes if isinstance(scope, Where)]
    if len(queries) > 1 and not np.all([scope.met(arm.sample, held_fixed) for scope in queries], axis=0).any():
        raise DataError(
            f"Together, {''.join(map(repr, queries))} match no observation of those analysed. For observations that "
            "meet either, write one query with 'or'."
        )
    return subsets


def column_names(columns: object, where: str) -> tuple[Hashable, ...]:
    names = tuple(columns) if isinstance(columns, list | tuple | pd.Index) else (columns,)
    if not names or not all(isinstance(name, Hashable) and name is not None for name in names):
        raise ModelError(f"{where} takes a column's name, or a list of names. Put the groups in the table first.")
    return names


def levels_of(sample: Sample, columns: Sequence[Hashable]) -> Levels:
    known = ~np.any([np.zeros(sample.n, bool), *sample.table.missing(columns).values()], axis=0)
    found = [identifiers(sample.table.where(known), name, "column") for name in columns]
    levels, inverse = np.unique(np.column_stack([codes for codes, _ in found]), axis=0, return_inverse=True)
    codes = np.full(sample.n, -1)
    codes[known] = inverse.ravel()
    labels = [
        ", ".join(f"{name} = {labels[code]}" for name, (_, labels), code in zip(columns, found, level, strict=True))
        for level in levels
    ]
    return Levels(codes, labels)


def _vetted(
    arm: ArmData, scope: Scope, columns: Sequence[Hashable], needed: Sequence[Hashable], held_fixed: HeldFixed
) -> ArmData:
    """The arm must have every column. Its target is unknown if others lack one, or the treatment changes one."""
    sample = arm.sample
    needed_columns = tuple(name for name in columns if name in needed)
    if needed_columns not in held_fixed.gaps:
        held_fixed.gaps[needed_columns] = sample.table.missing(needed_columns)
    gaps = held_fixed.gaps[needed_columns]
    counts = {name: int(gap.sum()) for name, gap in gaps.items() if gap[arm.observations].any()}
    if counts:
        raise missing_for_a_set(counts)
    for name in columns:
        if name in sample.after_treatment:
            return _with_unknown_target(arm, f"{scope!r} reads {name!r}, which depends on the arm")
    for name, gap in gaps.items():
        if gap[arm.target.members].any():
            return _with_unknown_target(arm, f"{scope!r} reads {name!r}, which has missing values")
    return arm


def _with_unknown_target(arm: ArmData, reason: str) -> ArmData:
    return replace(arm, target=replace(arm.target, why_unknown=reason))
