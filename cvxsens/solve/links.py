"""Limits on the ratio of two weights. They chain the weights of one observation, and tie no two observations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.cvx.cones import Cones, ConicForm
from cvxsens.solve.constraints import ConicConstraints, Key


@dataclass(frozen=True, eq=False)
class Link:
    """``low * w[later] <= w[earlier] <= high * w[later]``, entry by entry. Each side has its own key."""

    lower_key: Key
    upper_key: Key
    earlier: Ints
    later: Ints
    low: Floats
    high: Floats
    entries: Ints
    """Which entry of its constraints each pair of weights is."""

    def as_conic(self, n: int) -> list[LinkRows]:
        """On ``n`` weights. Where the two limits meet they are one equation, which has the upper side's key."""
        is_fixed = self.low >= self.high
        parts = [
            self._rows(self.upper_key, "zero", is_fixed, 1, self.high, n),
            self._rows(self.upper_key, "linear", ~is_fixed & np.isfinite(self.high), 1, self.high, n),
            self._rows(self.lower_key, "linear", ~is_fixed & (self.low > 0), -1, self.low, n),
        ]
        return [part for part in parts if len(part.form.offset)]

    def _rows(self, key: Key, kind: str, is_chosen: Bools, sign: int, ratios: Floats, n: int) -> LinkRows:
        """``sign * (w[earlier] - ratios * w[later])``, held at or below zero in the chosen entries."""
        n_rows = int(is_chosen.sum())
        coefficients = sign * np.column_stack([np.ones(n_rows), -ratios[is_chosen]])
        columns = np.column_stack([self.earlier[is_chosen], self.later[is_chosen]])
        row_starts = 2 * np.arange(n_rows + 1)
        matrix = sparse.csr_array((coefficients.ravel(), columns.ravel(), row_starts), shape=(n_rows, n))
        form = ConicForm(matrix, np.zeros(n_rows), [Cones(kind, n_rows)])
        return LinkRows([key], form, self.entries[is_chosen], link=self)

    def scaled(self, factors: Floats) -> Link:
        """The same limits on the weights times some factors."""
        ratios = factors[self.earlier] / factors[self.later]
        return replace(self, low=self.low * ratios, high=self.high * ratios)

    def among(self, is_kept: Bools) -> Link:
        """The same limits in a program of just some weights, which has both or neither of each pair."""
        pairs = is_kept[self.earlier]
        new_places = np.cumsum(is_kept) - 1
        return replace(
            self,
            earlier=new_places[self.earlier[pairs]],
            later=new_places[self.later[pairs]],
            low=self.low[pairs],
            high=self.high[pairs],
            entries=self.entries[pairs],
        )

    def best_ratios(self, gains: Floats) -> Floats:
        return np.where(gains[self.earlier] > 0, self.high, self.low)


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkRows(ConicConstraints):
    """Some of a link's constraints. A method that knows nothing of links takes them as sparse linear ones."""

    link: Link


def best_weights(links: Sequence[Link], gains: Floats, lower: Floats, upper: Floats) -> Floats:
    """The weights with the greatest ``gains @ w``, under the links and the finite limits of each chain's last weight.

    One pass forwards finds what a unit more of each weight gains if those before it follow at their best ratios. One
    pass backwards then sets the weights.
    """
    carried = gains.copy()
    for link in links:
        carried[link.later] += link.best_ratios(carried) * carried[link.earlier]
    weights = np.where(carried > 0, upper, lower)
    for link in reversed(links):
        weights[link.earlier] = link.best_ratios(carried) * weights[link.later]
    return weights
