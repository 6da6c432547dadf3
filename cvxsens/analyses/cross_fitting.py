"""The cross-fitted estimator behind doubly sharp bounds. Its fits run in parallel, with a progress bar."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from cvxsens import arguments
from cvxsens.analyses.e_values import Unconfounded
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arrays import Bools, Floats
from cvxsens.data.draws import Group
from cvxsens.errors import DataError, ModelError, argument
from cvxsens.intervals.options import Options
from cvxsens.intervals.wald import ArmBound, Wald
from cvxsens.intervals.workers import WorkerPayload, run_each
from cvxsens.nuisance.fits import Fits, Recipe
from cvxsens.nuisance.folds import assign_folds, splits
from cvxsens.nuisance.held_out import held_out_scores
from cvxsens.nuisance.propensity import Propensity, separation_cautions
from cvxsens.nuisance.weighting import Nominal
from cvxsens.nuisance.worst_outcome import ArmFold, CrossFit, OutcomeMethods

_SIGNS = (-1, 1)
"""The signs of the lower and the upper bound."""
_SplitBounds = list[list[ArmBound]]
"""Each arm's lower and upper bound, on one split into folds."""


class CrossFittedEstimator:
    """The fits on each random split into folds, and the bounds that they give at any gamma."""

    def __init__(
        self, arms: Arms, estimand: Estimand, methods: OutcomeMethods, n_folds: int, n_splits: int, options: Options
    ) -> None:
        self.arms = arms
        self.estimand = estimand
        self.methods = methods
        self.n_folds = n_folds
        self.n_splits = n_splits
        self.options = options
        self.sample_weights = arms.sample.sample_weights
        if arms.population.kept is not None:
            self.sample_weights = np.where(arms.population.kept, self.sample_weights, 0.0)

        nominals = []
        fitted = []
        for split in range(n_splits):
            seed = (options.seed or 0) + split * 2**32
            nominal, split_fits = _cross_fit(arms.fits, methods, n_folds, replace(options, seed=seed))
            nominals.append(nominal)
            fitted.append(split_fits)
        self.nominal = nominals[0]  # A summary describes the weights of the first split.
        self._fitted = WorkerPayload("fits", fitted)
        self._by_gamma: dict[float, Wald] = {}

    def along(self, gammas: Sequence[float]) -> list[Wald]:
        """The bounds and the interval at each gamma. Those that are new are computed together."""
        new_gammas = [gamma for gamma in dict.fromkeys(gammas) if gamma not in self._by_gamma]
        for by_split, gamma in zip(self._arm_bounds(new_gammas), new_gammas, strict=True):
            self._by_gamma[gamma] = Wald.of(self.arms.sample, self.estimand, by_split, self.options.level)
        return [self._by_gamma[gamma] for gamma in gammas]

    def at(self, gamma: float) -> Wald:
        return self.along([gamma])[0]

    def unconfounded(self, estimand: Estimand) -> Unconfounded:
        """The estimate and the interval at gamma = 1, for another estimand of the same arms."""
        (by_split,) = self._arm_bounds([1.0])
        wald = Wald.of(self.arms.sample, estimand, by_split, self.options.level)
        return Unconfounded(wald.lower, (wald.ci_lower, wald.ci_upper))

    def scores(self, gamma: object) -> pd.DataFrame:
        """Each observation's scores, whose weighted means over the population are the two bounds."""
        if self.estimand.effect != "difference":
            raise ModelError(
                "A ratio is no mean of scores. Build the study with " + argument("effect", "difference") + "."
            )
        (by_split,) = self._arm_bounds([arguments.ratio("gamma", gamma)])
        scores = [[[bound.scores for bound in arm] for arm in split] for split in by_split]
        by_observation = np.mean(scores, axis=0).transpose(2, 0, 1)
        effect_scores, _ = self.estimand.combine(by_observation)
        target_share = np.average(self.arms.groups[0].in_target, weights=self.sample_weights)
        return pd.DataFrame(effect_scores / target_share, self.arms.sample.table.index, ["lower", "upper"])

    def _arm_bounds(self, gammas: Sequence[float]) -> Iterator[list[_SplitBounds]]:
        """For each gamma, the arms' bounds on every split."""
        tasks = [
            _BoundTask(split, group.code, gamma, sign)
            for gamma in gammas
            for split in range(self.n_splits)
            for group in self.arms.groups
            if group.weighted
            for sign in _SIGNS
        ]
        results = run_each(_unseen_terms, tasks, [self._fitted], self.options, "Bounds")

        def next_bounds(group: Group) -> list[ArmBound]:
            """The results come in the order of the tasks. An unweighted arm has no unseen outcomes, and no task."""
            unseen = [next(results) if group.weighted else 0.0 for _ in _SIGNS]
            return [ArmBound.of(self.arms.sample, group, self.sample_weights, terms) for terms in unseen]

        with contextlib.closing(results):
            for _ in gammas:
                yield [list(map(next_bounds, self.arms.groups)) for _ in range(self.n_splits)]


@dataclass(frozen=True)
class _BoundTask:
    """One bound of the arm with this ``code``, on one split."""

    split: int
    code: int
    gamma: float
    sign: int


def _unseen_terms(task: _BoundTask, fitted: Sequence[CrossFit]) -> Floats:
    return fitted[task.split].unseen(task.code, task.gamma, task.sign)


def _cross_fit(fits: Fits, methods: OutcomeMethods, n_folds: int, options: Options) -> tuple[Nominal, CrossFit]:
    """Fit all that does not depend on gamma, on the split into folds that the options' seed gives."""
    recipe = fits.recipe
    sample = recipe.sample
    everyone = np.arange(sample.n)
    fold_numbers = assign_folds(sample, methods.training.inputs, everyone, n_folds, seed=options.seed)
    folds = splits(fold_numbers, n_folds)
    _require_every_arm_in_training(recipe, folds)
    is_learnt = isinstance(recipe.weighting, Propensity)
    if not is_learnt:
        fits.nominal.full_scores()  # What the whole sample cannot fit is reported as such, and not as a fold's fault.

    scores = np.empty((len(sample.levels), sample.n))
    folds_by_arm: dict[int, list[ArmFold]] = {group.code: [] for group in recipe.weighted}
    fitted = run_each(_fit_fold, folds, [WorkerPayload("study", (recipe, methods))], options, "Folds")
    for (fold_scores, arm_folds), (_, is_held_out) in zip(fitted, folds, strict=True):
        scores[:, is_held_out] = fold_scores
        for code, arm_fold in zip(folds_by_arm, arm_folds, strict=True):
            folds_by_arm[code].append(arm_fold)

    own_arm_scores = scores[sample.codes, everyone]
    odds = (1 - own_arm_scores) / np.maximum(own_arm_scores, 1e-300)
    cautions = separation_cautions(sample) if is_learnt else fits.nominal.cautions
    find_scores = partial(np.asarray, scores[None])
    nominal = Nominal.from_odds(odds[None], recipe.weighted, cautions=cautions, find_scores=find_scores)
    return nominal, CrossFit(methods, folds_by_arm, odds)


def _require_every_arm_in_training(recipe: Recipe, folds: Sequence[tuple[Bools, Bools]]) -> None:
    unit = "observation" if recipe.sample.clusters is None else "cluster"
    for group in recipe.groups:
        if not all(is_training[group.observations].any() for is_training, _ in folds):
            raise DataError(
                f"One fold holds every {unit} of {group.label}, so it cannot be cross-fitted. Pass folds=1."
            )


def _fit_fold(fold: tuple[Bools, Bools], study: tuple[Recipe, OutcomeMethods]) -> tuple[Floats, list[ArmFold]]:
    """The scores of the held-out observations, and each weighted arm's outcome fits."""
    is_training, is_held_out = fold
    recipe, methods = study
    scores = held_out_scores(recipe.weighting, recipe.sample, recipe.weighted, is_training, is_held_out)
    return scores, [ArmFold(methods, group, is_training, is_held_out) for group in recipe.weighted]
