"""Join the programs of single resamples into one batch, so that a user's set gets the speed of a built-in one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arrays import Floats, is_rounding
from cvxsens.models.building import ArmsProgram, unconstrained
from cvxsens.solve.constraints import EVERY, BoxConstraints


class UnstackableError(Exception):
    """The resamples' programs differ in more than their limits."""


def stacked(blocks: Sequence[ArmData], programs: Sequence[ArmsProgram]) -> ArmsProgram:
    """``programs`` has one for each resample of the ``blocks``. The copies of an observation become one weight.

    Each must have the same linear constraints, by their keys, and give an observation the same terms but for scale.
    """
    first = programs[0]
    if any(
        not each.region.is_box_and_dense or each.region.n_crossed[0] or _layout(each) != _layout(first)
        for each in programs
    ):
        raise UnstackableError
    # Nothing is known of an observation that no resample drew, so it is left out.
    arms = [arm.part(np.flatnonzero(arm.sample_weights.any(axis=0))) for arm in blocks if arm.place in first.places]
    whole = ArmsProgram.over(
        unconstrained(arms), arms, list(first.sets.values()), set[str]().union(*(each.reads for each in programs))
    )
    n, k, column_of = whole.region.n, len(first.region.dense.keys), np.empty(arms[0].sample.n, int)
    column_of[whole.observations] = np.arange(n)
    box, limits = np.zeros((2, len(programs), n)), np.zeros((2, len(programs), k))
    terms, known = np.zeros((n, k)), np.zeros(n, bool)
    for b, program in enumerate(programs):
        columns, dense = column_of[program.observations], program.region.dense
        copies = np.maximum(np.bincount(columns, minlength=n), 1)
        box[:, b] = [np.bincount(columns, limit[0], n) / copies for limit in program.region.box]
        if k:
            seen = known[columns]
            scale = column_scales(dense.terms[seen], terms[columns[seen]])
            scaled = dense.terms * scale
            terms[columns[~seen]], known[columns] = scaled[~seen], True
            if scale.min() <= 0 or not is_rounding(scaled - terms[columns], np.abs(scaled)).all():
                raise UnstackableError
            limits[:, b] = dense.lower[0] * scale, dense.upper[0] * scale
    boxes = [BoxConstraints(name, EVERY, sign, box[int(sign > 0)]) for name, sign in (("lower", -1), ("upper", 1))]
    linear = [replace(first.region.dense, terms=terms, lower=limits[0], upper=limits[1])] if k else []
    return replace(whole, region=whole.region.with_added([*boxes, *linear]))


def column_scales(terms: Floats, other: Floats) -> Floats:
    """The number that takes each column nearest to the same column of ``other``; 1 for a column of zeros."""
    products, squares = np.einsum("nk,nk->k", terms, other), np.einsum("nk,nk->k", terms, terms)
    return np.divide(products, squares, out=np.ones_like(squares), where=squares > 0)


def _layout(program: ArmsProgram) -> Any:
    if not program.region.linear:
        return program.places
    return (
        program.places,
        program.region.dense.keys,
        program.region.dense.lower_keys,
        program.region.dense.is_equation.tolist(),
    )
