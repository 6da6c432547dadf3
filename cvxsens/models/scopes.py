"""The ways to confine a set. Each only chooses the observations that the set sees."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxsens.arms.arm_data import ArmData
from cvxsens.arrays import Bools, Ints, positions_by_code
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
    def subsets(self, arm: ArmData) -> Iterator[Subset]: ...


@dataclass(frozen=True)
class OnArm(Scope):
    level: Hashable

    def __repr__(self) -> str:
        return f".on({self.level!r})"

    def code(self, sample: Sample) -> int:
        return find_level(self.level, sample.levels, repr(self), ModelError)

    def subsets(self, arm: ArmData) -> Iterator[Subset]:
        if self.code(arm.sample) == arm.group.code:
            yield Subset(arm)


@dataclass(frozen=True)
class Where(Scope):
    query: Query

    def __repr__(self) -> str:
        return f".where({self.query!r})"

    def subsets(self, arm: ArmData) -> Iterator[Subset]:
        arm = _vetted(arm, self, self.query.columns(arm.sample.table), self.query.needed)
        columns, part = arm.among(self.met(arm))
        yield Subset(part, columns)

    def met(self, arm: ArmData) -> Bools:
        """Which observations of the whole sample meet the query."""
        return arm.cache.once(self, lambda: self.query.rows(arm.sample))


@dataclass(frozen=True)
class Within(Scope):
    columns: tuple[Hashable, ...]

    def __repr__(self) -> str:
        return f".within({self.columns[0] if len(self.columns) == 1 else list(self.columns)!r})"

    def subsets(self, arm: ArmData) -> Iterator[Subset]:
        arm = _vetted(arm, self, self.columns, self.columns)
        codes, labels = arm.cache.once(self, lambda: levels_of(arm.sample, self.columns))
        own, targets = (
            positions_by_code(codes[rows], len(labels)) for rows in (arm.observations, arm.target_observations)
        )
        for label, columns, target in zip(labels, own, targets, strict=True):
            if len(columns) or len(target):
                yield Subset(arm.part(columns, target=arm.target_observations[target]), columns, label)


def subsets_of(scopes: Sequence[Scope], arm: ArmData) -> list[Subset]:
    subsets = [Subset(arm)]
    for scope in scopes:
        subsets = [
            Subset(
                inner.data,
                inner.columns if isinstance(outer.columns, slice) else outer.columns[inner.columns],
                ", ".join(filter(None, [outer.label, inner.label])),
            )
            for outer in subsets
            for inner in scope.subsets(outer.data)
        ]
    queries = [scope for scope in scopes if isinstance(scope, Where)]
    if len(queries) > 1 and not np.all([scope.met(arm) for scope in queries], axis=0).any():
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


def levels_of(sample: Sample, columns: Sequence[Hashable]) -> tuple[Ints, list[str]]:
    """Each observation's level of some columns together, or -1 if one is missing; and each level in words."""
    known = ~np.any([np.zeros(sample.n, bool), *sample.table.missing(columns).values()], axis=0)
    found = [identifiers(sample.table.where(known), name, "column") for name in columns]
    levels, inverse = np.unique(np.column_stack([codes for codes, _ in found]), axis=0, return_inverse=True)
    codes = np.full(sample.n, -1)
    codes[known] = inverse.ravel()
    return codes, [
        ", ".join(f"{name} = {labels[code]}" for name, (_, labels), code in zip(columns, found, level, strict=True))
        for level in levels
    ]


def _vetted(arm: ArmData, scope: Scope, columns: Sequence[Hashable], needed: Sequence[Hashable]) -> ArmData:
    """The arm must have every column. Its targets are unknown if others lack one, or the treatment changes one."""
    sample = arm.sample
    needed = [name for name in columns if name in needed]
    gaps: dict[Hashable, Bools] = arm.cache.once((scope, "gaps"), lambda: sample.table.missing(needed))
    if own := {name: int(gap.sum()) for name, gap in gaps.items() if gap[arm.observations].any()}:
        raise missing_for_a_set(own)
    if changed := [name for name in columns if name in sample.after_treatment]:
        return replace(arm, no_target=f"{scope!r} reads {changed[0]!r}, which depends on the arm")
    if lacking := [name for name, gap in gaps.items() if gap[arm.target].any()]:
        return replace(arm, no_target=f"{scope!r} reads {lacking[0]!r}, which has missing values")
    return arm
