"""Nominal weights from any scikit-learn classifier."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxsens import arguments
from cvxsens.arrays import Floats, Ints
from cvxsens.cvx.portable import Portable
from cvxsens.data.draws import Draws, Group
from cvxsens.data.sample import Sample
from cvxsens.errors import listing
from cvxsens.nuisance import learners
from cvxsens.nuisance.composites import Estimator
from cvxsens.nuisance.folds import assign_folds, splits
from cvxsens.nuisance.learners import Training
from cvxsens.nuisance.separation import separating_columns
from cvxsens.nuisance.weighting import (
    Nominal,
    Weighting,
    WeightModel,
    check_weights,
    describe_weights,
    each_resample,
    weight_model,
)

SMALLEST_SCORE = 1e-15
"""A propensity score below this counts as 0."""


@dataclass(frozen=True, init=False)
class Propensity(Weighting):
    """Nominal weights from a classifier, cross-fitted and refitted in each resample.

    The folds depend on the observations' values alone. A cluster stays in one fold, and so do the copies of an
    observation in a resample. An unset ``random_state`` is fixed, so every run gives the same result. The bootstrap has
    no guarantee for flexible learners: read its interval as a guide.

    Parameters
    ----------
    classifier : estimator
        Any scikit-learn classifier with ``predict_proba``. It is never changed. It sees the expanded covariates
        that vary, in patsy's order, so a learner that draws columns at random depends on the order of the terms.
        One that picks columns by name gets a DataFrame, in which a category that it names is a column of codes.
    folds : int, default 5
        Each observation's score comes from a fit to the other folds. 1 fits all observations at once.
    clip : float, optional
        Move scores into ``[clip, 1 - clip]``. Without it, a score of 0 for an observation's own arm is an error.

    Examples
    --------
    >>> from sklearn.ensemble import GradientBoostingClassifier
    >>> boosted = cs.Propensity(GradientBoostingClassifier(n_estimators=20), clip=0.01)
    >>> study = cs.Study(cs.datasets.nhefs(), outcome="wt82_71", treatment="qsmk", missing="drop",
    ...                  covariates=["sex", "age", "smokeintensity", "wt71"], weights=boosted)
    >>> round(study.estimate)
    3
    """

    _classifier: Portable[Estimator]
    folds: int
    clip: float | None

    def __init__(self, classifier: object, folds: int = 5, clip: float | None = None) -> None:
        copied = learners.private_copy(classifier, "Propensity's classifier", "predict_proba")
        folds = arguments.whole_number("folds", folds, 1)
        if clip is not None:
            clip = arguments.number("clip", clip, 0, 0.5)
        arguments.settle(self, _classifier=Portable(copied), folds=folds, clip=clip)

    def __repr__(self) -> str:
        return f"Propensity({self._classifier!r}, folds={self.folds}, clip={self.clip})"


def _classifier_of(weighting: Propensity) -> Estimator:
    return weighting._classifier.value  # noqa: SLF001


@check_weights.register
def _check(weighting: Propensity, sample: Sample, groups: Sequence[Group]) -> None:
    learners.warn_of_weights(_classifier_of(weighting), sample)


@weight_model.register
def _model(weighting: Propensity, sample: Sample, groups: Sequence[Group]) -> WeightModel:
    return partial(_fit, weighting, groups)


def _fit(weighting: Propensity, groups: Sequence[Group], draws: Draws) -> Nominal:
    sample = draws.sample
    classifier = _classifier_of(weighting)
    without_clipping = Propensity(classifier, weighting.folds)
    is_weighted = np.isin(sample.codes, [group.code for group in groups])
    n_levels = len(sample.levels)
    unclipped = np.full((len(draws), n_levels, sample.n), 1 / n_levels)

    def odds_against(b: int) -> Floats:
        unclipped[b] = cross_fitted_scores(without_clipping, Training.of_resample(draws, b))
        scores = _clipped(weighting, unclipped[b])
        of_own_arm = scores[sample.codes, np.arange(sample.n)]
        sample.table.refuse_rows(
            is_weighted & (of_own_arm < SMALLEST_SCORE),
            f"{type(classifier).__name__} gives a propensity of 0 for their own arm to",
            ", whose weights would be infinite. Use a smoother classifier, or pass clip=0.01 to Propensity.",
        )
        return (1 - of_own_arm) / np.maximum(of_own_arm, SMALLEST_SCORE)

    odds, failures = each_resample(draws, sample.n, odds_against)
    nominal = Nominal.from_odds(odds, groups, find_scores=partial(_clipped, weighting, unclipped))
    nominal.failures = failures
    nominal.unclipped = unclipped
    if draws.is_full:
        nominal.cautions = separation_cautions(sample)
    return nominal


@describe_weights.register
def _describe(weighting: Propensity, sample: Sample) -> str:
    description = type(_classifier_of(weighting)).__name__
    if weighting.folds > 1:
        description += f", cross-fitted in {weighting.folds} folds"
    if weighting.clip:
        description += f", clipped at {weighting.clip:g}"
    return description


def separation_cautions(sample: Sample) -> list[str]:
    """A caution if some covariate separates the arms, which a penalised classifier's scores would hide."""
    terms = separating_columns(sample, np.ones(sample.n, bool))
    if not terms:
        return []
    return [
        f"Separation on {listing(terms)}: some observations have no counterpart in another arm, whatever scores the "
        "classifier gives them. Merge the level or drop those observations."
    ]


def learnt_scores(weighting: Propensity, training: Training, train: Ints, test: Ints) -> Floats:
    """Each level's probability for the observations in ``test``, from a fit to those in ``train``."""
    sample = training.sample
    scores = training.probabilities(_classifier_of(weighting), sample.codes, train, test, len(sample.levels))
    return _clipped(weighting, scores.T)


def _clipped(weighting: Propensity, scores: Floats) -> Floats:
    clip = weighting.clip or 0.0
    return np.clip(scores, clip, 1 - clip)


def cross_fitted_scores(weighting: Propensity, training: Training) -> Floats:
    """Each level's probability for every observation.

    The folds come from the study's covariates, even if ``training`` has other terms.
    """
    sample = training.sample
    present = np.flatnonzero(training.counts)
    inputs = learners.features(sample.covariates)
    folds = assign_folds(sample, inputs, present, weighting.folds, training.counts)
    n_levels = len(sample.levels)
    scores = np.full((n_levels, sample.n), 1 / n_levels)
    for train, test in splits(folds, weighting.folds):
        scores[:, present[test]] = learnt_scores(weighting, training, present[train], present[test])
    return scores
