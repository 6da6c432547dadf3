"""From a method's multipliers to those of each constraint, by its key and in the units in which it was stated."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from cvxsens.arrays import Floats, Ints
from cvxsens.containers import grouped
from cvxsens.solve.constraints import NONNEGATIVE, Key
from cvxsens.solve.program import Program
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.solution import Multiplier


@dataclass(frozen=True, eq=False)
class Contribution:
    """The multipliers of some entries of the constraint that has this key."""

    key: Key
    entries: Ints
    values: Floats
    influence: float
    """The sum of the multipliers, each times the size of its terms."""

    @classmethod
    def single(cls, key: Key, value: float, influence: float, entry: int = 0) -> Contribution:
        return cls(key, np.array([entry]), np.array([value]), influence)


def by_key(
    program: Program,
    sign: int,
    combined: Floats,
    of_orthogonal: Floats,
    b: int = 0,
    others: Iterable[Contribution] = (),
    their_gradient: Floats | float = 0.0,
) -> dict[Key, Multiplier]:
    """For program ``b``, from the multipliers that maximise `Program.gradient` at the optimal ``combined`` weights.

    ``others`` are those of the conic and lazy constraints, and ``their_gradient`` is what they exert on each weight.
    Whatever the constraints leave of the objective's gradient falls on the box, also for a weight that is fixed.
    """
    region = program.region
    orthogonal = region.orthogonal
    sample_weights = region.sample_weights[b]
    gradient = program.gradient(combined, sign, b)
    reduced_costs = sample_weights * (gradient - orthogonal.matrix @ of_orthogonal) - their_gradient
    denominator = program.objective.divisor_at(np.tile(combined, (region.batch, 1)))[b]
    of_orthogonal = _with_fixed_total(program, sign, of_orthogonal, attained=gradient @ combined / denominator)
    mean_weight = combined.sum() / sample_weights.sum()
    contributions = [
        *_of_limits(region, -1, np.maximum(-reduced_costs, 0.0), mean_weight, b),
        *_of_limits(region, 1, np.maximum(reduced_costs, 0.0), mean_weight, b),
        *_of_dense(region, orthogonal.transform @ of_orthogonal, b),
        *others,
    ]
    return _gathered(region, contributions, program.standardised.spread, denominator)


def proof_by_key(region: FeasibleRegion, of_dense: Floats, b: int = 0) -> dict[Key, Multiplier]:
    """From the combination of the stated dense constraints that no weights can meet."""
    return _gathered(region, _of_dense(region, of_dense, b), spread=1.0, denominator=1.0)


def of_boxes(region: FeasibleRegion, by_sign: Mapping[int, Multiplier]) -> dict[Key, Multiplier]:
    """From the multipliers of each weight's tightest lower and upper limit, those of the constraints that set them."""
    contributions: list[Contribution] = []
    for sign, multiplier in by_sign.items():
        influence_of_a_unit = multiplier.influence / (multiplier.rate or 1.0)
        contributions += _of_limits(region, sign, multiplier.values, influence_of_a_unit, b=0)
    return _gathered(replace(region, written={}), contributions, spread=1.0, denominator=1.0)


def _with_fixed_total(program: Program, sign: int, of_orthogonal: Floats, attained: float) -> Floats:
    """A method takes a fixed total as a constant, but moving the equations that fix it moves the objective too."""
    if program.fixed_reference is None:
        return of_orthogonal
    standard = program.standardised
    combination = program.region.orthogonal.combination(standard.reference)
    if combination is None:
        return of_orthogonal
    slope_in_total = sign * standard.centre / standard.spread if program.objective.denominator is None else -attained
    corrected = of_orthogonal.copy()
    corrected[: len(combination)] += combination * slope_in_total
    return corrected


def _of_limits(
    region: FeasibleRegion, sign: int, multipliers: Floats, mean_weight: float, b: int
) -> Iterator[Contribution]:
    """Share each weight's multiplier equally among the box constraints of this sign that set its tightest limit."""
    lower, upper = region.box
    tightest = upper[b] if sign > 0 else lower[b]
    every = np.arange(region.n)
    boxes = [box for box in region.boxes if box.sign == sign]
    tight_entries = []
    n_sharing = np.zeros(region.n)
    for box in boxes:
        limit = box.limit[b] if box.limit.ndim == 2 else box.limit
        is_tight = (limit == tightest[box.columns]) & np.isfinite(limit)
        tight_entries.append(is_tight)
        n_sharing += np.bincount(every[box.columns], is_tight, region.n)

    equal_shares = multipliers / np.maximum(n_sharing, 1)
    for box, is_tight in zip(boxes, tight_entries, strict=True):
        shares = np.where(is_tight, equal_shares[box.columns], 0.0)
        entries = every[box.columns] if box.entries is None else box.entries
        yield Contribution(box.key, entries, shares / box.scale, shares.sum() * mean_weight)
    if sign < 0:
        unclaimed = np.where(n_sharing == 0, multipliers, 0.0)
        yield Contribution(NONNEGATIVE, every, unclaimed, unclaimed.sum() * mean_weight)


def _of_dense(region: FeasibleRegion, multipliers: Floats, b: int) -> Iterator[Contribution]:
    dense = region.dense
    sizes = np.sqrt(np.mean(dense.terms**2, axis=0))
    influences = np.abs(multipliers) * np.where(sizes > 0, sizes, 1.0) * region.size[b]
    for place, value in enumerate(multipliers * dense.units):
        key = dense.keys[place]
        if value < 0 and dense.lower_keys[place] is not None:  # The lower limit binds, and was a constraint of its own.
            key = dense.lower_keys[place]
            value = -value
        yield Contribution.single(key, value, influences[place], entry=dense.entries[place])


def _gathered(
    region: FeasibleRegion, contributions: Iterable[Contribution], spread: float, denominator: float
) -> dict[Key, Multiplier]:
    """One multiplier for each key. The cvxpy constraints come last, in the order in which they were written."""
    by_constraint = grouped((contribution.key, contribution) for contribution in contributions)
    for key in region.written:
        by_constraint[key] = by_constraint.pop(key, [Contribution.single(key, 0.0, 0.0)])
    inequalities = set(compress(region.dense.keys, ~region.dense.is_equation))
    multipliers = {}
    for key, group in by_constraint.items():
        entries = np.concatenate([contribution.entries for contribution in group])
        values = np.concatenate([contribution.values for contribution in group])
        influence = sum(contribution.influence for contribution in group)
        by_entry = np.bincount(entries, values) * (spread / denominator)
        is_vector = len(by_entry) != 1 or (key in region.written and region.written[key].size != 1)
        rate = np.abs(by_entry).sum() if is_vector or key in inequalities else by_entry[0]
        multipliers[key] = Multiplier(by_entry, float(rate), float(influence / denominator))
    return multipliers
