"""The result of one model in each level of a column."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cvxsens.arrays import Floats
from cvxsens.data.limits import MOST_DIFFERENCES
from cvxsens.errors import ModelError
from cvxsens.results.context import Context
from cvxsens.results.interval import joint_status, tabulated
from cvxsens.results.paper import Column
from cvxsens.results.table import BoundsTable, RowLabels


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Subgroups(BoundsTable):
    """Bounds and intervals, one row per subgroup. `Study.subgroups` makes it, and its `plot` is a forest plot.

    In its frame, ``value`` is the level (a tuple, for several columns), ``n`` counts its observations, and ``estimate``
    is its effect with no hidden confounding. With several models, ``subgroup`` is the level, and ``value`` is the
    family's value or the model's name.

    Attributes
    ----------
    by : tuple
        The columns that define the subgroups.

    Examples
    --------
    >>> gaps = study.subgroups(cs.OddsRatio(1.2), by="sex").differences()
    >>> gaps.to_frame()[["first", "second", "estimate", "lower", "upper"]].round(2)
       first  second  estimate  lower  upper
    0      1       0     -0.16   -2.4   2.07
    """

    by: tuple[Hashable, ...]

    def differences(self) -> BoundsTable:
        """Bounds on each subgroup's effect minus each earlier one's, with intervals from the same resamples.

        For a ratio they are ratios of ratios. Confounding may push two subgroups in opposite directions, so bounds
        ``[a, b]`` and ``[c, d]`` give a gap of ``[a - d, b - c]``.

        Returns
        -------
        BoundsTable
            Its frame starts with the levels ``first`` and ``second``. Each row is the first minus the second.
        """
        gap = _ratio if self._context.is_ratio else _difference
        rows = []
        intervals = []
        for first, second in self._pairs_of_rows():
            rows.append(self._gap_row(first, second, gap))
            intervals.append(self._resampled[first].against(self._resampled[second], gap))
        return BoundsTable(
            parameter=self.parameter,
            level=self.level,
            n_boot=self.n_boot,
            seed=self.seed,
            interval=self.interval,
            _compared_columns=self.by,
            _context=_gap_context(self._context),
            **tabulated(rows, intervals),
        )

    @property
    def _has_several_models(self) -> bool:
        return "subgroup" in self._frame

    @property
    def _levels(self) -> pd.Series:
        """The subgroup of each row."""
        return self._frame["subgroup" if self._has_several_models else "value"]

    def _pairs_of_rows(self) -> list[tuple[int, int]]:
        """The positions of a later and an earlier subgroup's rows under the same model, for every such pair.

        The rows are in order of subgroup, and then of model.
        """
        n_subgroups = self._levels.nunique()
        n_models = len(self._frame) // n_subgroups
        count = n_models * math.comb(n_subgroups, 2)
        if not count:
            raise ModelError("There is only one subgroup, so there is no difference to bound.")
        if count > MOST_DIFFERENCES:
            raise ModelError(
                f"There would be {count:,} differences, past the limit of {MOST_DIFFERENCES:,}. Merge levels."
            )
        first_rows = range(0, len(self._frame), n_models)
        pairs = []
        for earlier, later in itertools.combinations(first_rows, 2):
            for model in range(n_models):
                pairs.append((later + model, earlier + model))
        return pairs

    def _gap_row(self, first: int, second: int, gap: Callable[[Floats, Floats], Floats]) -> dict[str, object]:
        pair = self._frame.iloc[[first, second]]
        lower, upper = gap(*pair[["lower", "upper"]].to_numpy(float))
        # An estimate is a pair of bounds that coincide.
        estimate, _ = gap(*pair[["estimate", "estimate"]].to_numpy(float))
        model = pair["model"].iloc[0]
        solvers = dict.fromkeys(filter(None, pair["solver"]))
        return {
            "first": self._levels.iloc[first],
            "second": self._levels.iloc[second],
            "value": pair["value"].iloc[0] if self._has_several_models else model,
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
            "status": joint_status(pair["status"]),
            "solver": " and ".join(solvers),
            "model": model,
        }

    def _column(self, name: str, digits: int | None) -> Column:
        if name != self._levels.name:
            return super()._column(name, digits)
        levels = [level if len(self.by) > 1 else (level,) for level in self._levels]
        return "Subgroup", [", ".join(map(self._context.labels.level, self.by, values)) for values in levels]

    def _labels(self) -> RowLabels:
        header = ["Subgroup"] + [""] * (len(self.by) - 1)
        rows = []
        for level, n in zip(self._levels, self._frame["n"], strict=True):
            values = level if len(self.by) > 1 else (level,)
            *outer, inner = map(self._context.labels.level, self.by, values)
            rows.append([*outer, f"{inner} (n = {n:,})"])
        return self._with_models(RowLabels(header, rows))


def _gap_context(context: Context) -> Context:
    """The description of a gap between two subgroups' effects."""
    if context.is_ratio:
        estimand = f"{context.estimand}: the first subgroup over the second"
        units = f"Ratio between subgroups ({context.units_in_a_sentence})"
        null = 1.0
    else:
        estimand = f"{context.estimand}: the first subgroup minus the second"
        units = f"Difference between subgroups ({context.units_in_a_sentence})"
        null = 0.0
    methods = context.methods.followed_by("The subgroups' bounds were contrasted at their opposite ends.")
    return replace(context, estimand=estimand, units=units, null=null, estimate=np.nan, methods=methods)


def _difference(first: Floats, second: Floats) -> Floats:
    """Bounds on a difference, from bounds on its terms. The last axis holds the lower and the upper bound."""
    return first - np.flip(second, axis=-1)


def _ratio(first: Floats, second: Floats) -> Floats:
    """Bounds on a ratio, likewise. Where both endpoints are 0, or both infinite, the ratio could be anything."""
    divisor = np.flip(second, axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = first / divisor
    is_indeterminate = np.isnan(ratio) & ~np.isnan(first + divisor)
    return np.where(is_indeterminate, [0.0, np.inf], ratio)
