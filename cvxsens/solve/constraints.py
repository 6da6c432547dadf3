"""The kinds of constraint that a program holds, each as it was stated and under a key.

The variables are the weights ``w``, followed by any auxiliary variables. A key is any hashable value. Parts of one
constraint share their key, and ``entries`` tells which of its entries each part speaks for.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.containers import consecutive
from cvxsens.cvx.compilation import Compiled
from cvxsens.cvx.cones import Cones, ConicForm

Key = Any
"""What names a constraint. This folder only compares keys; the layer above gives them their fields."""
Columns = Ints | slice
EVERY = slice(None)
NONNEGATIVE = "w >= 0"
"""The key of the constraint that every program holds."""

_MOST_PROJECTIONS = 3


@dataclass(frozen=True, eq=False)
class BoxConstraints:
    """``w[columns] <= limit`` if ``sign`` is 1, and ``w[columns] >= limit`` if it is -1.

    As they were written, both sides were multiplied by ``sign * scale``. The limit may have a row for each program.
    """

    key: Key
    columns: Columns
    sign: int
    limit: Floats
    scale: Floats | float = 1.0
    entries: Ints | None = None


@dataclass(frozen=True, eq=False)
class LinearConstraints:
    """``lower <= (sample_weights * w)[columns] @ terms <= upper``: a few dense constraints, each with its key.

    The limits have a row for each program of a batch, and the terms serve all. A multiplier is for moving a limit by
    its unit. Where two inequalities were joined in one range, ``lower_keys`` has the key of the second; else None.
    """

    keys: Sequence[Key]
    columns: Columns
    terms: Floats
    lower: Floats
    upper: Floats
    units: Floats
    entries: Ints
    lower_keys: Sequence[Key]

    @classmethod
    def of(
        cls,
        keys: Sequence[Key],
        terms: Floats,
        lower: Floats,
        upper: Floats,
        *,
        columns: Columns = EVERY,
        units: Floats | None = None,
        entries: Ints | None = None,
    ) -> LinearConstraints:
        k = len(keys)
        return cls(
            keys=keys,
            columns=columns,
            terms=terms,
            lower=np.atleast_2d(lower),
            upper=np.atleast_2d(upper),
            units=np.ones(k) if units is None else units,
            entries=np.zeros(k, int) if entries is None else entries,
            lower_keys=[None] * k,
        )

    @classmethod
    def joined(cls, groups: Sequence[LinearConstraints], batch: int, n: int) -> LinearConstraints:
        """All the groups side by side, on all ``n`` weights."""
        if len(groups) == 1 and groups[0].columns is EVERY:
            return _with_ranges(groups[0])
        keys = [key for group in groups for key in group.keys]
        k = len(keys)
        joined = cls(
            keys=keys,
            columns=EVERY,
            terms=np.zeros((n, k)),
            lower=np.zeros((batch, k)),
            upper=np.zeros((batch, k)),
            units=np.zeros(k),
            entries=np.zeros(k, int),
            lower_keys=[key for group in groups for key in group.lower_keys],
        )
        spans = consecutive(len(group.keys) for group in groups)
        for group, span in zip(groups, spans, strict=True):
            joined.terms[group.columns, span] = group.terms
            joined.lower[:, span] = group.lower
            joined.upper[:, span] = group.upper
            joined.units[span] = group.units
            joined.entries[span] = group.entries
        return _with_ranges(joined)

    @cached_property
    def is_equation(self) -> Bools:
        return np.all(self.lower == self.upper, axis=0)

    def take(self, kept: Bools) -> LinearConstraints:
        return LinearConstraints(
            keys=list(compress(self.keys, kept)),
            columns=self.columns,
            terms=self.terms[:, kept],
            lower=self.lower[:, kept],
            upper=self.upper[:, kept],
            units=self.units[kept],
            entries=self.entries[kept],
            lower_keys=list(compress(self.lower_keys, kept)),
        )


def _with_ranges(linear: LinearConstraints) -> LinearConstraints:
    """Join each inequality to its negative, if that came earlier: the two may be an equation."""
    lower = linear.lower.copy()
    lower_keys = list(linear.lower_keys)
    kept = np.ones(len(linear.keys), bool)
    unpaired: dict[bytes, int] = {}
    is_one_sided = np.isneginf(lower).all(axis=0)
    for place in np.flatnonzero(is_one_sided).tolist():
        terms = linear.terms[:, place]
        implied_lower = -linear.upper[:, place]
        opposite = unpaired.pop(_as_bytes(-terms), None)
        if opposite is not None and np.all(implied_lower <= linear.upper[:, opposite]):
            lower[:, opposite] = implied_lower
            lower_keys[opposite] = linear.keys[place]
            kept[place] = False
        else:
            unpaired[_as_bytes(terms)] = place
    if kept.all():
        return linear
    return replace(linear, lower=lower, lower_keys=lower_keys).take(kept)


def _as_bytes(terms: Floats) -> bytes:
    return (terms + 0.0).tobytes()  # Adding zero turns -0.0 into 0.0, whose bytes differ.


@dataclass(frozen=True, eq=False)
class ConicConstraints:
    """Constraints in conic form on all the variables: sparse linear ones, an ellipsoid, or all that were compiled.

    Compiled ones have a key for each of cvxpy's constraints. The others have one, and the multipliers of their first
    rows, times ``unit``, are those of its ``entries``.
    """

    keys: Sequence[Key]
    form: ConicForm
    entries: Ints | None = None
    unit: float = 1.0
    compiled: Compiled | None = None


@dataclass(frozen=True, eq=False)
class SumOfSquares:
    """``sum(coefficients * (w - centres) ** 2) <= radius ** 2``. Each array has a row for each program of a batch.

    It can stand wherever `ConicConstraints` do. The multiplier of the radius, times ``unit``, is that of the constraint
    as it was written.
    """

    key: Key
    coefficients: Floats
    centres: Floats
    radius: Floats
    unit: float = 1.0

    entries = np.zeros(1, int)
    compiled = None

    @property
    def keys(self) -> Sequence[Key]:
        return [self.key]

    @cached_property
    def form(self) -> ConicForm:
        """The second-order cone of the batch's average program. Its first row holds the radius and no variable."""
        coefficients = self.coefficients.mean(axis=0)
        columns = np.flatnonzero(coefficients)
        roots = np.sqrt(coefficients[columns])
        starts = np.concatenate([[0], np.arange(len(columns) + 1)])
        matrix = sparse.csr_array((-roots, columns, starts), shape=(len(columns) + 1, len(coefficients)))
        offset = np.concatenate([[self.radius.mean()], -roots * self.centres.mean(axis=0)[columns]])
        return ConicForm(matrix, offset, [Cones("second-order", 1, len(offset))])


@dataclass(frozen=True, eq=False)
class LazyConstraints:
    """Very many constraints ``matrix @ w[columns] <= upper``, of which ``find`` gives some that a candidate violates.

    ``may_hide`` means that ``find`` might give only the worst one, judged in each constraint's own units. A rounding
    error in one with large units can then hide a true violation of another.
    """

    key: Key
    columns: Columns
    find: Callable[[Floats], tuple[sparse.csr_array, Floats]]
    may_hide: bool = True

    def candidates(self, weights: Floats) -> Iterator[tuple[sparse.csr_array, Floats]]:
        """What ``find`` gives, as constraints on all the weights; and then what it gives once those are met, and so on.

        A caller should go on only while the violations are negligible, so that the weights barely move.
        """
        n = len(weights)
        for _ in range(_MOST_PROJECTIONS):
            matrix, upper = self.find(weights[self.columns])
            if not len(upper):
                return
            columns = np.arange(n)[self.columns][matrix.indices]
            matrix = sparse.csr_array((matrix.data, columns, matrix.indptr), shape=(len(upper), n))
            yield matrix, upper
            if not self.may_hide:
                return
            weights = _projected(weights, matrix, upper)


def _projected(weights: Floats, matrix: sparse.csr_array, upper: Floats) -> Floats:
    """The weights after the least relative change that removes their excess over ``matrix @ weights <= upper``."""
    sizes = np.maximum(abs(matrix) @ np.abs(weights), 1e-300)
    relative_terms = matrix * weights / sizes[:, None]
    relative_excess = np.maximum(matrix @ weights - upper, 0.0) / sizes
    reduction, *_ = lsqr(relative_terms, relative_excess, atol=0, btol=0, iter_lim=50)
    return weights * (1 - reduction)


Conic = ConicConstraints | SumOfSquares
Constraints = BoxConstraints | LinearConstraints | Conic | LazyConstraints


def usable_multipliers(multipliers: Floats, lower: Floats, upper: Floats) -> Floats:
    """The multipliers of linear constraints, with zero for any whose sign points to an infinite limit."""
    binding_limits = np.where(multipliers > 0, upper, lower)
    return np.where(np.isfinite(binding_limits), multipliers, 0.0)


def support(multipliers: Floats, lower: Floats, upper: Floats) -> Floats:
    """The greatest ``multipliers @ totals`` for totals between the limits, along the last axis."""
    best_totals = np.where(multipliers < 0, lower, 0.0)  # A multiplier of zero must not meet an infinite limit.
    best_totals = np.where(multipliers > 0, upper, best_totals)
    return np.sum(multipliers * best_totals, axis=-1)
