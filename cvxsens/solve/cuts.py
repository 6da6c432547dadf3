"""The lazy constraints that a solver has been given so far."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.cvx.cones import Cones, ConicForm
from cvxsens.solve.constraints import LazyConstraints
from cvxsens.solve.multipliers import Contribution
from cvxsens.solve.scaled import ScaledProgram
from cvxsens.solve.violations import TOLERANCE

_IDLE_ROUNDS = 2
_PRUNING_ROUNDS = 40


class Cuts:
    """The constraints ``matrix @ z <= limits`` on a scaled program's variables, with those that they were stated as."""

    def __init__(self, lazy: Sequence[LazyConstraints], scaled: ScaledProgram) -> None:
        self.lazy = lazy
        self.scaled = scaled
        self.most_rounds = 1000 + 20 * scaled.n
        """Enough for a set that gives one constraint at a time."""
        self.may_be_hidden = False
        """Whether the last search ended on a rounding error that is as large as a violation of another constraint."""
        self._n_rounds = 0
        self._least_sizes = np.full(len(lazy), np.inf)
        """For each lazy set, the least size of the terms of any constraint that it has given."""

        # Each of these has a row or an entry for each cut.
        self.matrix = sparse.csr_array((0, scaled.width))
        self.limits: Floats = np.zeros(0)
        self._stated = sparse.csr_array((0, scaled.n))
        self._scales: Floats = np.zeros(0)
        self._sources: Ints = np.zeros(0, int)
        self._idle_rounds: Ints = np.zeros(0, int)

    def __len__(self) -> int:
        return len(self.limits)

    @property
    def form(self) -> ConicForm:
        """The scaled program's own constraints, and then these."""
        if not len(self):
            return self.scaled.form
        return ConicForm.stacked([self.scaled.form, _inequalities(self.matrix, self.limits)], self.scaled.width)

    def separate(self, z: Floats, t: float = 1.0, repeats: bool = False) -> int:
        """Add the lazy constraints that ``z / t`` violates, and count them. With ``repeats``, even those it holds."""
        n_before = len(self)
        self.may_be_hidden = False
        tolerance = 1e-8
        if n_before and not repeats:
            # A constraint that the solver was given and still misses would come back for ever.
            solver_error = np.max(self.matrix @ z - self.limits * t, initial=0.0)
            tolerance = max(tolerance, 2 * solver_error)
        for source in range(len(self.lazy)):
            self._separate_from(source, z, t, tolerance)
        return len(self) - n_before

    def _separate_from(self, source: int, z: Floats, t: float, tolerance: float) -> None:
        lazy = self.lazy[source]
        weights = self.scaled.weights(z / t)
        least_excess = np.inf
        for stated, upper in lazy.candidates(weights):
            form, scales = self.scaled.in_own_variables(_inequalities(stated, upper), least=1e-6)
            sizes = abs(stated) @ self.scaled.typical + np.abs(upper)
            self._least_sizes[source] = sizes.min(initial=self._least_sizes[source], where=sizes > 0)
            violated = np.flatnonzero(form.matrix @ z - form.offset * t > tolerance)
            if len(violated):
                self._add(source, form.matrix[violated], form.offset[violated], stated[violated], scales[violated])
                return
            least_excess = min(least_excess, np.abs(stated @ weights - upper).max())
        is_direction = t <= 1e-6  # The weights are then arbitrarily large, and so is their rounding error.
        if lazy.may_hide and not is_direction and TOLERANCE * self._least_sizes[source] < least_excess < np.inf:
            self.may_be_hidden = True

    def _add(
        self, source: int, matrix: sparse.csr_array, limits: Floats, stated: sparse.csr_array, scales: Floats
    ) -> None:
        self.matrix = sparse.vstack([self.matrix, matrix], format="csr")
        self.limits = np.append(self.limits, limits)
        self._stated = sparse.vstack([self._stated, stated], format="csr")
        self._scales = np.append(self._scales, scales)
        self._sources = np.append(self._sources, np.full(len(limits), source))
        self._idle_rounds = np.append(self._idle_rounds, np.zeros(len(limits), int))

    def keep(self, kept: Bools) -> None:
        self.matrix = self.matrix[kept]
        self.limits = self.limits[kept]
        self._stated = self._stated[kept]
        self._scales = self._scales[kept]
        self._sources = self._sources[kept]
        self._idle_rounds = self._idle_rounds[kept]

    def prune(self, z: Floats, t: float = 1.0) -> Ints:
        """Drop the cuts that stayed slack for some rounds, and return their places: each slows a solver's steps.

        It stops after a while, because cuts that come and go for ever would never end.
        """
        if not len(self) or self._n_rounds >= _PRUNING_ROUNDS:
            return np.zeros(0, int)
        self._n_rounds += 1
        is_slack = self.limits * t - self.matrix @ z > 1e-6
        self._idle_rounds = np.where(is_slack, self._idle_rounds + 1, 0)
        kept = self._idle_rounds < _IDLE_ROUNDS
        self.keep(kept)
        return np.flatnonzero(~kept)

    def stated_multipliers(self, multipliers: Floats) -> tuple[list[Contribution], Floats | float]:
        """For each lazy set, the sum of its multipliers in its own units; and the gradient that all the cuts exert."""
        stated = multipliers / self._scales * self.scaled.unit
        sums = np.bincount(self._sources, stated, len(self.lazy)).astype(float)
        influences = np.bincount(self._sources, stated * self._scales, len(self.lazy))
        contributions = [
            Contribution.single(lazy.key, sums[source], influences[source]) for source, lazy in enumerate(self.lazy)
        ]
        gradient = self._stated.T @ stated if len(self) else 0.0
        return contributions, gradient


def _inequalities(matrix: sparse.csr_array, limits: Floats) -> ConicForm:
    return ConicForm(matrix, limits, [Cones("linear", len(limits))])
