"""Covariates that tell an arm from the others on their own."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.data.design import Design
from cvxsens.data.sample import Sample

_MOST_LEVELS_NAMED = 5


def separating_columns(sample: Sample, present: Bools, codes: Ints | None = None) -> list[str]:
    """The columns whose values in some arm lie wholly to one side of the others', as a one-arm level's dummy does.

    Only the ``present`` observations count, and other ``codes`` may take the place of their arms'. The result has one
    description for each term.
    """
    codes = (sample.codes if codes is None else codes)[present]
    arms = [codes == code for code in np.unique(codes)]
    if len(arms) < 2:
        return []
    names_by_term: dict[str, list[str]] = {}
    for term, name, values in _columns(sample.covariates, present):
        if np.ptp(values) > 0 and any(_separates(values, in_arm) for in_arm in arms):
            names_by_term.setdefault(term, []).append(name)
    return [_describe(term, names) for term, names in names_by_term.items()]


def _columns(design: Design, present: Bools) -> Iterator[tuple[str, str, Floats]]:
    """The term, name and values of each column that varies, and of each reference level, which has no column."""
    for column in design.varying:
        yield design.terms[column], design.names[column], design.matrix[present, column]
    for term, n_columns in Counter(design.terms).items():
        if n_columns == 1:
            continue
        in_term = np.array(design.terms) == term
        dummies = design.matrix[:, in_term][present]
        if np.isin(dummies, (0, 1)).all():
            yield term, f"the reference level of {term}", dummies.sum(axis=1)


def _separates(values: Floats, in_arm: Bools) -> bool:
    inside = values[in_arm]
    outside = values[~in_arm]
    return bool(inside.max() <= outside.min() or inside.min() >= outside.max())


def _describe(term: str, names: list[str]) -> str:
    if len(names) > _MOST_LEVELS_NAMED:
        return f"{len(names)} levels of {term} (if it is a number, do not give it as a category)"
    return ", ".join(names)
