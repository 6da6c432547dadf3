"""From a method's multipliers to those of each constraint, by its key and in the units in which it was stated."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from cvxsens.arrays import Floats, Ints
from cvxsens.containers import grouped
from cvxsens.solve.constraints import NONNEGATIVE, Key
from cvxsens.solve.program import Program
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.solution import Multiplier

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
    objective, orthogonal = program.objective, program.region.orthogonal
    region = program.region
    standard = program.standardised
    reduced = program.gradient(combined, sign, b) - orthogonal.matrix @ of_orthogonal
    reduced = region.sample_weights[b] * reduced - their_gradient
    denominator = objective.divisor_at(np.tile(combined, (region.batch, 1)))[b]
    of_orthogonal = of_orthogonal.copy()
    if program.fixed_reference is not None and (mix := orthogonal.combination(standard.reference)) is not None:
        # The method took the fixed total as a constant, but moving its equation moves the objective too.
        attained = program.gradient(combined, sign, b) @ combined / denominator
        of_orthogonal[: len(mix)] += mix * (
            sign * standard.centre / standard.spread if objective.denominator is None else -attained
        )
    typical = combined.sum() / region.sample_weights[b].sum()
    parts = [*_of_box(region, reduced, typical, b), *_of_dense(region, orthogonal.transform @ of_orthogonal, b)]
    return _gathered(region, [*parts, *others], standard.spread, denominator)


def proof_by_key(region: FeasibleRegion, of_dense: Floats, b: int = 0) -> dict[Key, Multiplier]:
    """From the combination of the stated dense constraints that no weights can meet."""
    return _gathered(region, _of_dense(region, of_dense, b), 1.0, 1.0)


def _of_box(region: FeasibleRegion, reduced: Floats, typical: float, b: int) -> Iterator[Part]:
    """Constraints that give a weight the same limit share its multiplier."""
    every = np.arange(region.n)
    for sign, limit in zip((-1, 1), region.box, strict=True):
        boxes, multipliers = [each for each in region.boxes if each.sign == sign], np.maximum(sign * reduced, 0.0)
        columns = [every[each.columns] for each in boxes]
        stated = [each.limit[b] if each.limit.ndim == 2 else each.limit for each in boxes]
        binds = [(own == limit[b, at]) & np.isfinite(own) for own, at in zip(stated, columns, strict=True)]
        sharing = sum((np.bincount(*each, region.n) for each in zip(columns, binds, strict=True)), 0.0 * every)
        for each, at, own in zip(boxes, columns, binds, strict=True):
            shares = own * (multipliers / np.maximum(sharing, 1))[at]
            yield each.key, at if each.entries is None else each.entries, shares / each.scale, shares.sum() * typical
        if sign < 0:
            yield NONNEGATIVE, every, (left := multipliers * (sharing == 0)), left.sum() * typical


def _of_dense(region: FeasibleRegion, multipliers: Floats, b: int) -> Iterator[Part]:
    dense = region.dense
    sizes = np.sqrt(np.mean(dense.terms**2, axis=0))
    influences = np.abs(multipliers) * np.where(sizes > 0, sizes, 1.0) * region.size[b]
    for place, (key, lower_key) in enumerate(zip(dense.keys, dense.lower_keys, strict=True)):
        value = multipliers[place : place + 1] * dense.units[place]
        if lower_key is not None and value[0] < 0:
            key, value = lower_key, -value
        yield key, dense.entries[place : place + 1], value, influences[place]


def _gathered(
    region: FeasibleRegion, parts: Iterable[Part], spread: float, denominator: float
) -> dict[Key, Multiplier]:
    """The cvxpy constraints come last, in the order in which they were written."""
    by_constraint = grouped((part[0], part) for part in parts)
    for key in region.written:
        by_constraint[key] = by_constraint.pop(key, [(key, np.zeros(1, int), np.zeros(1), 0.0)])
    found, ranges = (
        {},
        {key for key, equal in zip(region.dense.keys, region.dense.is_equation, strict=True) if not equal},
    )
    for key, own in by_constraint.items():
        _, entries, values, influences = zip(*own, strict=True)
        summed = np.bincount(np.concatenate(entries), np.concatenate(values)) * (spread / denominator)
        is_single = (
            len(summed) == 1 and key not in ranges and (key not in region.written or region.written[key].size == 1)
        )
        rate = summed[0] if is_single else np.abs(summed).sum()
        found[key] = Multiplier(summed, float(rate), float(sum(influences) / denominator))
    return found
