"""A study's propensity scores, each from a fit to the other folds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxsens.arrays import Bools, Floats
from cvxsens.data.draws import Draws, Group
from cvxsens.data.sample import Sample
from cvxsens.errors import listing
from cvxsens.nuisance.learners import Training
from cvxsens.nuisance.propensity import Propensity, learnt_scores
from cvxsens.nuisance.separation import separating_columns
from cvxsens.nuisance.weighting import Weighting, weight_model

_SEPARATED_SCORE = 1e-5


def held_out_scores(weighting: Weighting, sample: Sample, groups: Sequence[Group], train: Bools, test: Bools) -> Floats:
    """Each level's probability for the observations in ``test``, from a fit to those in ``train``."""
    if isinstance(weighting, Propensity):
        training, separated = Training.of(sample, sample.covariates), False
        scores = learnt_scores(weighting, training, np.flatnonzero(train), np.flatnonzero(test))
        advice = "Use a smoother classifier, or pass clip=0.01 to Propensity."
    else:
        version = sample.with_covariates(sample.covariates)
        version.sample_weights = np.where(train, sample.sample_weights, 0.0)
        nominal = weight_model(weighting, version, groups)(Draws(version, groups))
        scores, separated = nominal.full_scores()[:, test], bool(nominal.separated)
        terms = separating_columns(sample, train) if separated else []
        advice = (
            f"The other folds have no such observation in that arm{f', on {listing(terms)}' if terms else ''}. "
            "Merge rare levels, use a penalised Propensity(classifier), or pass folds=1."
        )
    impossible = np.zeros(sample.n, bool)
    impossible[test] = scores[sample.codes[test], np.arange(test.sum())] < (_SEPARATED_SCORE if separated else 1e-15)
    sample.table.refuse_rows(
        impossible & np.isin(sample.codes, [group.code for group in groups]),
        "Cross-fitting gives a propensity of 0 for their own arm to",
        f", whose weights would be infinite. {advice}",
    )
    return scores
