"""Covariates that tell an arm from the others on their own."""

from __future__ import annotations

from collections import Counter

import numpy as np

from cvxsens.arrays import Bools, Floats
from cvxsens.containers import grouped
from cvxsens.data.sample import Sample

_MANY = 5


def separating_columns(sample: Sample, present: Bools) -> list[str]:
    """The columns whose values in some arm lie wholly to one side of the others', as a one-arm level's dummy does."""
    design = sample.covariates
    columns = {design.names[j]: (design.terms[j], design.matrix[present, j]) for j in design.varying}
    for term, width in Counter(design.terms).items():
        dummies = design.matrix[:, np.array(design.terms) == term][present] if width > 1 else None
        if dummies is not None and np.isin(dummies, (0, 1)).all():
            columns[f"the reference level of {term}"] = term, dummies.sum(axis=1)
    arms = [sample.codes[present] == code for code in np.unique(sample.codes[present])]
    found = grouped(
        (term, name)
        for name, (term, values) in columns.items()
        if np.ptp(values) > 0 and any(_lie_apart(values[arm], values[~arm]) for arm in arms if not arm.all())
    )
    return [
        f"{len(names)} levels of {term} (if it is a number, do not give it as a category)"
        if len(names) > _MANY
        else ", ".join(names)
        for term, names in found.items()
    ]


def _lie_apart(inside: Floats, outside: Floats) -> bool:
    return bool(inside.max() <= outside.min() or inside.min() >= outside.max())
