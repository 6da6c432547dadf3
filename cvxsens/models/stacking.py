"""Join the programs of single resamples into one batch, so that a user's set gets the speed of a built-in one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cvxsens.arms.arm_data import ArmData
from cvxsens.arrays import Floats, Ints, is_rounding
from cvxsens.models.arms_program import ArmsProgram
from cvxsens.models.building import unconstrained
from cvxsens.models.stating import Slot
from cvxsens.solve.constraints import EVERY, BoxConstraints, Constraints, LinearConstraints, SumOfSquares


class UnstackableError(Exception):
    """The resamples' programs differ in more than their boxes, sums of squares and the sides of linear constraints."""


def stacked(blocks: Sequence[ArmData], programs: Sequence[ArmsProgram]) -> ArmsProgram:
    """One batch from ``programs``, which has a program for each resample of the ``blocks``.

    The copies of an observation become one weight. Every program must have the same linear constraints, by their keys,
    and must give an observation the same terms but for scale.
    """
    first = programs[0]
    for program in programs:
        region = program.region
        has_one_product = program.chain is None or program.chain.has_one_product
        has_batch_form = has_one_product and (region.is_box_and_dense or region.sums_of_squares)
        if not has_batch_form or region.n_crossed[0] or not _has_same_layout(program, first):
            raise UnstackableError

    arms = [_drawn_observations(arm) for arm in blocks if arm.place in first.places]
    reads = {name for program in programs for name in program.reads}
    at_stages = [arm.at(block.stage.name) for arm, block in zip(arms, first.blocks, strict=True)]
    batch = ArmsProgram.over(unconstrained(at_stages), arms, at_stages, list(first.sets.values()), reads)

    n = batch.region.n
    numbers = pd.Index(batch.weight_numbers)
    columns_by_program = [numbers.get_indexer(pd.Index(program.weight_numbers)) for program in programs]

    constraints: list[Constraints] = [*_stacked_boxes(programs, columns_by_program, n)]
    if first.region.dense.keys:
        constraints.append(_stacked_linear(programs, columns_by_program, n))
    if first.region.conic:
        constraints += _stacked_squares(programs, columns_by_program, n)
    return replace(batch, region=batch.region.with_added(constraints))


def _has_same_layout(program: ArmsProgram, other: ArmsProgram) -> bool:
    """Whether the two are on the same arms, and have the same sums of squares, equations and inequalities by key."""
    if list(map(Slot.of, program.blocks)) != list(map(Slot.of, other.blocks)):
        return False
    if [conic.keys for conic in program.region.conic] != [conic.keys for conic in other.region.conic]:
        return False
    if not program.region.linear or not other.region.linear:
        return not program.region.linear and not other.region.linear
    dense = program.region.dense
    other_dense = other.region.dense
    return (
        dense.keys == other_dense.keys
        and dense.lower_keys == other_dense.lower_keys
        and np.array_equal(dense.is_equation, other_dense.is_equation)
    )


def _drawn_observations(block: ArmData) -> ArmData:
    """The block without the observations that no resample drew, since no program says anything of those."""
    is_drawn = block.sample_weights.any(axis=0)
    return block.part(np.flatnonzero(is_drawn))


def _stacked_boxes(programs: Sequence[ArmsProgram], columns_by_program: Sequence[Ints], n: int) -> list[BoxConstraints]:
    """Box constraints on the batch's ``n`` weights. An observation's limits are the means of those of its copies."""
    lower = np.zeros((len(programs), n))
    upper = np.zeros((len(programs), n))
    for resample, (program, columns) in enumerate(zip(programs, columns_by_program, strict=True)):
        n_copies = np.maximum(np.bincount(columns, minlength=n), 1)
        lower_of_copies, upper_of_copies = program.region.box
        lower[resample] = np.bincount(columns, lower_of_copies[0], n) / n_copies
        upper[resample] = np.bincount(columns, upper_of_copies[0], n) / n_copies
    return [BoxConstraints("lower", EVERY, -1, lower), BoxConstraints("upper", EVERY, 1, upper)]


def _stacked_linear(programs: Sequence[ArmsProgram], columns_by_program: Sequence[Ints], n: int) -> LinearConstraints:
    """Linear constraints on the batch's ``n`` weights, with one matrix of terms for all the resamples.

    Each resample's constraints are rescaled to agree with the earlier ones' on the observations that they share.
    """
    first = programs[0].region.dense
    n_terms = len(first.keys)
    terms = np.zeros((n, n_terms))
    has_terms = np.zeros(n, bool)
    lower = np.zeros((len(programs), n_terms))
    upper = np.zeros((len(programs), n_terms))
    for resample, (program, columns) in enumerate(zip(programs, columns_by_program, strict=True)):
        dense = program.region.dense
        is_shared = has_terms[columns]
        scales = column_scales(dense.terms[is_shared], terms[columns[is_shared]])
        scaled = dense.terms * scales
        terms[columns[~is_shared]] = scaled[~is_shared]
        has_terms[columns] = True

        agrees = is_rounding(scaled - terms[columns], np.abs(scaled))
        if scales.min() <= 0 or not agrees.all():
            raise UnstackableError
        lower[resample] = dense.lower[0] * scales
        upper[resample] = dense.upper[0] * scales
    return replace(first, terms=terms, lower=lower, upper=upper)


def _stacked_squares(programs: Sequence[ArmsProgram], columns_by_program: Sequence[Ints], n: int) -> list[SumOfSquares]:
    """Sums of squares of the batch's ``n`` weights.

    The copies of an observation must be alike in every constraint. By convexity they then lose nothing by being equal.
    """
    batch = len(programs)
    squares = [
        replace(square, coefficients=np.zeros((batch, n)), centres=np.zeros((batch, n)), radius=np.zeros(batch))
        for square in programs[0].region.sums_of_squares
    ]
    for resample, (program, columns) in enumerate(zip(programs, columns_by_program, strict=True)):
        for limits in program.region.box:
            _common_to_copies(limits[0], columns, n)
        n_copies = np.bincount(columns, minlength=n)
        for square, of_copies in zip(squares, program.region.sums_of_squares, strict=True):
            square.coefficients[resample] = n_copies * _common_to_copies(of_copies.coefficients[0], columns, n)
            square.centres[resample] = _common_to_copies(of_copies.centres[0], columns, n)
            square.radius[resample] = of_copies.radius[0]
    return squares


def _common_to_copies(of_copies: Floats, columns: Ints, n: int) -> Floats:
    """For each of the ``n`` observations, the number that all its copies have; 0 if it has no copy."""
    common = np.zeros(n)
    common[columns] = of_copies
    if not np.array_equal(common[columns], of_copies):
        raise UnstackableError
    return common


def column_scales(terms: Floats, other: Floats) -> Floats:
    """The number that takes each column nearest to the same column of ``other``; 1 for a column of zeros."""
    products = np.einsum("nk,nk->k", terms, other)
    squares = np.einsum("nk,nk->k", terms, terms)
    return np.divide(products, squares, out=np.ones_like(squares), where=squares > 0)
