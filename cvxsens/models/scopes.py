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

    def narrowed_to(self, inner: Subset) -> Subset:
        """A subset of this subset, with its columns and its name given in terms of the whole arm."""
        columns = inner.columns if isinstance(self.columns, slice) else self.columns[inner.columns]
        labels = [label for label in (self.label, inner.label) if label]
        return Subset(inner.data, columns, ", ".join(labels))


class Scope(ABC):
    @abstractmethod
    def subsets(self, arm: ArmData, held_fixed: HeldFixed) -> Iterator[Subset]:
        """The subsets of the arm in each of which a set with this scope holds."""


@dataclass(frozen=True)
class OnArm(Scope):
    level: Hashable

    def __repr__(self) -> str:
        return f".on({self.level!r})"

    def code(self, sample: Sample) -> int:
        return find_level(self.level, sample.arm_levels, repr(self), ModelError)

    def subsets(self, arm: ArmData, held_fixed: HeldFixed) -> Iterator[Subset]:
        if self.code(arm.sample) == arm.group.code:
            yield Subset(arm)


@dataclass(frozen=True)
class At(Scope):
    kind: str

    def __repr__(self) -> str:
        return f".at({self.kind!r})"

    def subsets(self, arm: ArmData, held_fixed: HeldFixed) -> Iterator[Subset]:
        if arm.stage.name.kind != self.kind:
            raise ModelError(
                f"A set with {self!r} was stated on the weights of the stage {arm.stage.name.kind!r}. A function sees "
                "one stage at a time, so join that set to the model with &."
            )
        yield Subset(arm)


@dataclass(frozen=True)
class Where(Scope):
    query: Query

    def __repr__(self) -> str:
        return f".where({self.query!r})"

    def subsets(self, arm: ArmData, held_fixed: HeldFixed) -> Iterator[Subset]:
        columns_read = self.query.columns(arm.sample.table)
        arm = _with_columns_checked(arm, self, columns_read, self.query.needed_columns(arm.sample.table), held_fixed)
        columns, data = arm.among(self.met(arm.sample, held_fixed))
        yield Subset(data, columns)

    def met(self, sample: Sample, held_fixed: HeldFixed) -> Bools:
        """Which observations of the whole sample meet the query."""
        if self.query not in held_fixed.matches:
            held_fixed.matches[self.query] = self.query.rows(sample)
        return held_fixed.matches[self.query]


@dataclass(frozen=True)
class Within(Scope):
    columns: tuple[Hashable, ...]

    def __repr__(self) -> str:
        if len(self.columns) == 1:
            return f".within({self.columns[0]!r})"
        return f".within({list(self.columns)!r})"

    def subsets(self, arm: ArmData, held_fixed: HeldFixed) -> Iterator[Subset]:
        arm = _with_columns_checked(arm, self, self.columns, self.columns, held_fixed)
        if self.columns not in held_fixed.levels:
            held_fixed.levels[self.columns] = levels_of(arm.sample, self.columns)
        codes, labels = held_fixed.levels[self.columns]
        columns_by_level = positions_by_code(codes[arm.observations], len(labels))
        members_by_level = positions_by_code(codes[arm.target.members], len(labels))
        for label, columns, members in zip(labels, columns_by_level, members_by_level, strict=True):
            if len(columns) or len(members):
                target = arm.target.narrowed(members)
                yield Subset(arm.part(columns, target), columns, label)


def subsets_of(scopes: Sequence[Scope], arm: ArmData, held_fixed: HeldFixed) -> list[Subset]:
    """The subsets of an arm that are left once each scope in turn has narrowed or split it."""
    subsets = [Subset(arm)]
    for scope in scopes:
        subsets = [outer.narrowed_to(inner) for outer in subsets for inner in scope.subsets(outer.data, held_fixed)]
    _require_common_match(scopes, arm.sample, held_fixed)
    return [subset for subset in subsets if len(subset.data) or len(subset.data.target.observations)]


def _require_common_match(scopes: Sequence[Scope], sample: Sample, held_fixed: HeldFixed) -> None:
    queries = [scope for scope in scopes if isinstance(scope, Where)]
    if len(queries) < 2:
        return
    meets_all = np.all([query.met(sample, held_fixed) for query in queries], axis=0)
    if not meets_all.any():
        raise DataError(
            f"Together, {''.join(map(repr, queries))} match no observation of those analysed. For observations that "
            "meet either, write one query with 'or'."
        )


def column_names(columns: object, where: str) -> tuple[Hashable, ...]:
    """One column's name, or a list of names, as a tuple. ``where`` names the argument in the error."""
    names = tuple(columns) if isinstance(columns, list | tuple | pd.Index) else (columns,)
    if not names or not all(isinstance(name, Hashable) and name is not None for name in names):
        raise ModelError(f"{where} takes a column's name, or a list of names. Put the groups in the table first.")
    return names


def levels_of(sample: Sample, columns: Sequence[Hashable]) -> Levels:
    """The combinations of values that the columns take in the sample."""
    is_known = np.ones(sample.n, bool)
    for is_missing in sample.table.missing(columns).values():
        is_known &= ~is_missing
    table = sample.table.where(is_known)

    codes_by_column = []
    labels_by_column = []
    for name in columns:
        column_codes, values = identifiers(table, name, "column")
        codes_by_column.append(column_codes)
        labels_by_column.append([f"{name} = {value}" for value in values])

    combinations, known_codes = np.unique(np.column_stack(codes_by_column), axis=0, return_inverse=True)
    codes = np.full(sample.n, -1)
    codes[is_known] = known_codes.ravel()
    labels = [
        ", ".join(column_labels[code] for column_labels, code in zip(labels_by_column, combination, strict=True))
        for combination in combinations
    ]
    return Levels(codes, labels)


def _with_columns_checked(
    arm: ArmData, scope: Scope, columns: Sequence[Hashable], needed: Sequence[Hashable], held_fixed: HeldFixed
) -> ArmData:
    """The arm, once it is known to have no missing value in the ``needed`` ones of the columns that a scope reads.

    The scope must also choose from the arm's target population. That is impossible if the treatment changes a column,
    or if a member of the population lacks a needed value, and the arm's target is then marked as unknown.
    """
    sample = arm.sample
    needed_columns = tuple(name for name in columns if name in needed)
    if needed_columns not in held_fixed.gaps:
        held_fixed.gaps[needed_columns] = sample.table.missing(needed_columns)
    gaps = held_fixed.gaps[needed_columns]
    n_missing = {name: int(gap.sum()) for name, gap in gaps.items() if gap[arm.observations].any()}
    if n_missing:
        raise missing_for_a_set(n_missing)
    for name in columns:
        if name in sample.after_treatment:
            return _with_unknown_target(arm, f"{scope!r} reads {name!r}, which depends on the arm")
    for name, gap in gaps.items():
        if gap[arm.target.members].any():
            return _with_unknown_target(arm, f"{scope!r} reads {name!r}, which has missing values")
    return arm


def _with_unknown_target(arm: ArmData, reason: str) -> ArmData:
    return replace(arm, target=replace(arm.target, why_unknown=reason))
