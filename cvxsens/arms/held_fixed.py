"""What a set works out once from the full sample, and every resample then holds fixed."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from cvxsens.arms.stage import StageName
from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.data.query import Query
from cvxsens.solve.constraints import Key


class Levels(NamedTuple):
    """The levels of some columns taken together."""

    codes: Ints
    """The level of each observation of the sample, or -1 if one of the columns is missing."""
    labels: list[str]


class BalancedTerms(NamedTuple):
    """The terms that `QuantileBalancing` balances at one stage, for some ``rows`` of its table, which are sorted."""

    rows: Ints
    matrix: Floats
    names: list[str]


@dataclass(frozen=True, eq=False)
class HeldFixed:
    """One set's own. Stating the set on the full sample fills it in, and it then goes to the workers with the model.

    A user's set may call on built-in ones, so each value stands under the settings that it was computed from.
    """

    matches: dict[Query, Bools] = field(default_factory=dict)
    """The observations that meet the query of a ``.where``."""
    levels: dict[tuple[Hashable, ...], Levels] = field(default_factory=dict)
    """Those of the columns of a ``.within``."""
    gaps: dict[tuple[Hashable, ...], dict[Hashable, Bools]] = field(default_factory=dict)
    """The observations that lack a value, in each of the columns that a scope needs."""
    coordinates: dict[Hashable, Floats] = field(default_factory=dict)
    """The scaled points between which `Lipschitz` measures distances."""
    quantiles: dict[Hashable, dict[StageName, BalancedTerms]] = field(default_factory=dict)
    is_read_rightly: dict[Key, bool] = field(default_factory=dict)
    """Whether the reading of each cvxpy constraint agreed with cvxpy's own value of it."""
    centres: dict[int, float] = field(default_factory=dict)
    """Under a joint set, the number that is taken from the values of the arm at each place."""
