"""A study's propensity scores, each from a fit to the other folds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxsens.arrays import Bools, Floats
from cvxsens.data.draws import Draws, Group
from cvxsens.data.sample import Sample
from cvxsens.errors import listing
from cvxsens.nuisance.learners import Training
from cvxsens.nuisance.propensity import SMALLEST_SCORE, Propensity, learnt_scores
from cvxsens.nuisance.separation import separating_columns
from cvxsens.nuisance.weighting import Nominal, Weighting, weight_model

_SMALLEST_SEPARATED_SCORE = 1e-5
"""A separated fit stops short of its limit, so a score below this stands for 0."""


def held_out_scores(weighting: Weighting, sample: Sample, groups: Sequence[Group], train: Bools, test: Bools) -> Floats:
    """Each level's probability for the observations in ``test``, from a fit to those in ``train``."""
    smallest_score = SMALLEST_SCORE
    if isinstance(weighting, Propensity):
        training = Training.of(sample, sample.covariates)
        scores = learnt_scores(weighting, training, np.flatnonzero(train), np.flatnonzero(test))
        advice = "Use a smoother classifier, or pass clip=0.01 to Propensity."
    else:
        nominal = _fit_to_subset(weighting, sample, groups, train)
        scores = nominal.full_scores()[:, test]
        terms = []
        if nominal.separated:
            smallest_score = _SMALLEST_SEPARATED_SCORE
            terms = separating_columns(sample, train)
        on_terms = f", on {listing(terms)}" if terms else ""
        advice = (
            f"The other folds have no such observation in that arm{on_terms}. "
            "Merge rare levels, use a penalised Propensity(classifier), or pass folds=1."
        )
    of_own_arm = np.ones(sample.n)
    of_own_arm[test] = scores[sample.codes[test], np.arange(test.sum())]
    is_weighted = np.isin(sample.codes, [group.code for group in groups])
    sample.table.refuse_rows(
        is_weighted & (of_own_arm < smallest_score),
        "Cross-fitting gives a propensity of 0 for their own arm to",
        f", whose weights would be infinite. {advice}",
    )
    return scores


def _fit_to_subset(weighting: Weighting, sample: Sample, groups: Sequence[Group], train: Bools) -> Nominal:
    """Fit a copy of the sample in which all observations outside ``train`` have the sample weight 0."""
    subset = sample.with_covariates(sample.covariates)
    subset.sample_weights = np.where(train, sample.sample_weights, 0.0)
    model = weight_model(weighting, subset, groups)
    return model(Draws(subset, groups))
