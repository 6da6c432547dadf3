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
from cvxsens.cvx.cones import ConicForm

Key = Any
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
    def of(cls, keys: Sequence[Key], terms: Floats, lower: Floats, upper: Floats, **given: Any) -> LinearConstraints:
        k = len(keys)
        usual: Any = {"columns": EVERY, "units": np.ones(k), "entries": np.zeros(k, int), "lower_keys": [None] * k}
        return cls(keys, terms=terms, lower=np.atleast_2d(lower), upper=np.atleast_2d(upper), **usual | given)

    @classmethod
    def joined(cls, parts: Sequence[LinearConstraints], batch: int, n: int) -> LinearConstraints:
        """All the parts side by side, on all ``n`` weights."""
        if len(parts) == 1 and parts[0].columns is EVERY:
            return _with_ranges(parts[0])
        k = sum(len(each.keys) for each in parts)
        terms, (lower, upper) = np.zeros((n, k)), np.zeros((2, batch, k))
        units, entries = np.zeros(k), np.zeros(k, int)
        for each, at in zip(parts, consecutive(len(each.keys) for each in parts), strict=True):
            terms[each.columns, at], lower[:, at], upper[:, at] = each.terms, each.lower, each.upper
            units[at], entries[at] = each.units, each.entries
        keys, lower_keys = ([key for each in parts for key in getattr(each, name)] for name in ("keys", "lower_keys"))
        return _with_ranges(cls(keys, EVERY, terms, lower, upper, units, entries, lower_keys))

    @cached_property
    def is_equation(self) -> Bools:
        return np.all(self.lower == self.upper, axis=0)

    def take(self, kept: Bools) -> LinearConstraints:
        keys, lower_keys = (list(compress(each, kept)) for each in (self.keys, self.lower_keys))
        arrays = {name: getattr(self, name)[..., kept] for name in ("terms", "lower", "upper", "units", "entries")}
        return replace(self, keys=keys, lower_keys=lower_keys, **arrays)


def _with_ranges(linear: LinearConstraints) -> LinearConstraints:
    """Join each inequality to its negative, if that came earlier: the two may be an equation."""
    lower, lower_keys, kept = linear.lower.copy(), list(linear.lower_keys), np.ones(len(linear.keys), bool)
    unpaired: dict[bytes, int] = {}
    for place in np.flatnonzero(np.isneginf(lower).all(axis=0)).tolist():
        first = unpaired.pop((0.0 - linear.terms[:, place]).tobytes(), None)
        if first is not None and np.all(-linear.upper[:, place] <= linear.upper[:, first]):
            lower[:, first], lower_keys[first], kept[place] = -linear.upper[:, place], linear.keys[place], False
        else:
            unpaired[(0.0 + linear.terms[:, place]).tobytes()] = place
    return linear if kept.all() else replace(linear, lower=lower, lower_keys=lower_keys).take(kept)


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
class LazyConstraints:
    """Very many constraints ``matrix @ w[columns] <= upper``, of which ``find`` gives some that a candidate violates.

    If it may give only the worst by its own units, a rounding error in large units ``may_hide`` a true violation.
    """

    key: Key
    columns: Columns
    find: Callable[[Floats], tuple[Any, Floats]]
    may_hide: bool = True

    def candidates(self, weights: Floats) -> Iterator[tuple[Any, Floats]]:
        """What ``find`` gives, on all the weights; and then what it gives once those are met, and so on.

        Go on only while the violations are negligible, so that the weights barely move.
        """
        for _ in range(_MOST_PROJECTIONS if self.may_hide else 1):
            matrix, upper = self.find(weights[self.columns])
            if not len(upper):
                return
            columns = np.arange(len(weights))[self.columns][matrix.indices]
            matrix = sparse.csr_array((matrix.data, columns, matrix.indptr), shape=(len(upper), len(weights)))
            yield matrix, upper
            if self.may_hide:
                sizes = np.maximum(abs(matrix) @ np.abs(weights), 1e-300)
                relative, excess = matrix * weights / sizes[:, None], np.maximum(matrix @ weights - upper, 0.0) / sizes
                weights = weights * (1 - lsqr(relative, excess, atol=0, btol=0, iter_lim=50)[0])


Constraints = BoxConstraints | LinearConstraints | ConicConstraints | LazyConstraints


def usable_multipliers(multipliers: Floats, lower: Floats, upper: Floats) -> Floats:
    """Zero the multipliers of linear constraints that lean on a limit which is not there."""
    return np.where(np.isfinite(np.where(multipliers > 0, upper, lower)), multipliers, 0.0)


def support(multipliers: Floats, lower: Floats, upper: Floats) -> Floats:
    """The greatest ``multipliers @ totals`` for totals between the limits, along the last axis."""
    return np.sum(multipliers * np.where(multipliers > 0, upper, np.where(multipliers < 0, lower, 0.0)), axis=-1)
