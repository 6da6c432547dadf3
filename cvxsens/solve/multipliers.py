"""From a method's multipliers to those of each constraint, by its key and in the units in which it was stated."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from cvxsens.arrays import Floats, Ints
from cvxsens.containers import grouped
from cvxsens.solve.constraints import Key
from cvxsens.solve.program import Multiplier, Program

NONNEGATIVE = "w >= 0"
"""The key of the constraint that every program holds."""

Part = tuple[Key, Ints, Floats, float]
"""A key, some of its entries, their multipliers, and the sum of those times the size of their terms."""


def by_key(
    program: Program,
    sign: int,
    combined: Floats,
    of_orthogonal: Floats,
    b: int = 0,
    others: Iterable[Part] = (),
    their_gradient: Floats | float = 0.0,
) -> dict[Key, Multiplier]:
    """For program ``b``, from the multipliers that maximise `Program.gradient` at the optimal ``combined`` weights.

    ``others`` are those of the conic and lazy constraints, and ``their_gradient`` is what they exert on each weight.
    Whatever the constraints leave of the objective's gradient falls on the box, also for a weight that is fixed.
    """
    objective, orthogonal = program.objective, program.orthogonal
    _, centre, spread, reference, fixed = program.standardised
    reduced = program.gradient(combined, sign, b) - orthogonal.matrix @ of_orthogonal
    reduced = program.sample_weights[b] * reduced - their_gradient
    denominator = objective.divisor_at(np.tile(combined, (program.batch, 1)))[b]
    of_orthogonal = of_orthogonal.copy()
    if fixed is not None and (mix := orthogonal.combination(reference)) is not None:
        # The method took the fixed total as a constant, but moving its equation moves the objective too.
        attained = program.gradient(combined, sign, b) @ combined / denominator
        of_orthogonal[: len(mix)] += mix * (sign * centre / spread if objective.denominator is None else -attained)
    typical = combined.sum() / program.sample_weights[b].sum()
    parts = [*_of_box(program, reduced, typical, b), *_of_dense(program, orthogonal.transform @ of_orthogonal, b)]
    return _gathered(program, [*parts, *others], spread, denominator)


def proof_by_key(program: Program, of_dense: Floats, b: int = 0) -> dict[Key, Multiplier]:
    """From the combination of the stated dense constraints that no weights can meet."""
    return _gathered(program, _of_dense(program, of_dense, b), 1.0, 1.0)


def _of_box(program: Program, reduced: Floats, typical: float, b: int) -> Iterator[Part]:
    """Constraints that give a weight the same limit share its multiplier."""
    every = np.arange(program.n)
    for sign, limit in zip((-1, 1), program.box, strict=True):
        boxes, multipliers = [each for each in program.boxes if each.sign == sign], np.maximum(sign * reduced, 0.0)
        columns = [every[each.columns] for each in boxes]
        stated = [each.limit[b] if each.limit.ndim == 2 else each.limit for each in boxes]
        binds = [(own == limit[b, at]) & np.isfinite(own) for own, at in zip(stated, columns, strict=True)]
        sharing = sum((np.bincount(*each, program.n) for each in zip(columns, binds, strict=True)), 0.0 * every)
        for each, at, own in zip(boxes, columns, binds, strict=True):
            shares = own * (multipliers / np.maximum(sharing, 1))[at]
            yield each.key, at if each.entries is None else each.entries, shares / each.scale, shares.sum() * typical
        if sign < 0:
            yield NONNEGATIVE, every, (left := multipliers * (sharing == 0)), left.sum() * typical


def _of_dense(program: Program, multipliers: Floats, b: int) -> Iterator[Part]:
    dense = program.dense
    sizes = np.sqrt(np.mean(dense.terms**2, axis=0))
    influences = np.abs(multipliers) * np.where(sizes > 0, sizes, 1.0) * program.size[b]
    for place, (key, lower_key) in enumerate(zip(dense.keys, dense.lower_keys, strict=True)):
        value = multipliers[place : place + 1] * dense.units[place]
        if lower_key is not None and value[0] < 0:
            key, value = lower_key, -value
        yield key, dense.entries[place : place + 1], value, influences[place]


def _gathered(program: Program, parts: Iterable[Part], spread: float, denominator: float) -> dict[Key, Multiplier]:
    """The cvxpy constraints come last, in the order in which they were written."""
    by_constraint = grouped((part[0], part) for part in parts)
    for key in program.written:
        by_constraint[key] = by_constraint.pop(key, [(key, np.zeros(1, int), np.zeros(1), 0.0)])
    found, ranges = (
        {},
        {key for key, equal in zip(program.dense.keys, program.dense.is_equation, strict=True) if not equal},
    )
    for key, own in by_constraint.items():
        _, entries, values, influences = zip(*own, strict=True)
        summed = np.bincount(np.concatenate(entries), np.concatenate(values)) * (spread / denominator)
        is_single = (
            len(summed) == 1 and key not in ranges and (key not in program.written or program.written[key].size == 1)
        )
        rate = summed[0] if is_single else np.abs(summed).sum()
        found[key] = Multiplier(summed, float(rate), float(sum(influences) / denominator))
    return found
