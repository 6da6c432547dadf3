"""Everything that is fitted to one block of resamples, fitted when first asked for and then shared."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from cvxsens.arrays import Floats
from cvxsens.data.draws import Draws, Group
from cvxsens.data.sample import Sample
from cvxsens.nuisance.outcome import Adjusted, OutcomeModel
from cvxsens.nuisance.propensity import Propensity
from cvxsens.nuisance.weighting import Nominal, Weighting

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to get from rows to arm means."""

    sample: Sample
    groups: tuple[Group, ...]
    weighting: Weighting
    outcome_model: OutcomeModel | None
    stabilized: bool

    @property
    def uses_learners(self) -> bool:
        return isinstance(self.weighting, Propensity) or (
            self.outcome_model is not None and self.outcome_model.is_learner
        )

    @property
    def weighted(self) -> list[Group]:
        return [group for group in self.groups if group.weighted]


class Fits:
    """The fits to ``draws``. Those to resamples refer to ``full``, the fits to the full sample."""

    def __init__(self, recipe: Recipe, draws: Draws, full: Fits | None = None) -> None:
        self.recipe, self.draws, self._full = recipe, draws, full
        self._kept: dict[Hashable, Any] = {}
        self.fixed: dict[Hashable, Any] = {}
        """What constraint sets fit on the full sample and hold fixed in resamples."""

    @property
    def full(self) -> Fits:
        return self._full or self

    def for_one_run(self) -> Fits:
        """The same fits, with room for a run's own that is freed when the run ends."""
        run = copy.copy(self)
        run.fixed = {}
        return run

    @classmethod
    def of_full_sample(cls, recipe: Recipe) -> Fits:
        return cls(recipe, Draws(recipe.sample, recipe.groups))

    def resamples(self, seed: int, numbers: range) -> Fits:
        return Fits(self.recipe, Draws(self.recipe.sample, self.recipe.groups, seed, numbers), self.full)

    def keep(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    @property
    def nominal(self) -> Nominal:
        return self.keep("nominal", lambda: self.recipe.weighting._fit(self.draws, self.recipe.weighted))

    def mass(self, group: Group) -> Floats:
        return self.keep(("mass", group.code), lambda: np.take(self.draws.mass, group.rows, axis=1))

    def size(self, group: Group) -> Floats:
        """How many rows the arm stands for."""
        return self.keep(("size", group.code), lambda: self.draws.mass @ group.stands_for)

    def adjusted(self, group: Group) -> Adjusted:
        return self.keep(("adjusted", group.code), lambda: self._adjust(group))

    def _adjust(self, group: Group) -> Adjusted:
        if self.recipe.outcome_model is None or not group.weighted:
            return Adjusted(self.recipe.sample.outcome[None, group.rows], np.zeros(len(self.draws)), {})
        return self.recipe.outcome_model.adjust(self.draws, group)

    def plain_mean(self, group: Group) -> Floats:
        """The arm's mean with no hidden confounding, for each resample."""
        adjusted, loads = self.adjusted(group), self.mass(group)
        if group.weighted:
            loads = loads * self.nominal.weights[group.code]
        centre, total = adjusted.values.mean(), loads.sum(axis=1)
        mean = centre + np.sum(loads * (adjusted.values - centre), axis=1) / total
        return adjusted.added + (mean if self.recipe.stabilized else mean * (total / self.size(group)))
