"""The studies that doubly sharp bounds cannot serve, and the doubts about those that they can."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxsens.analyses.cautions import leaves_range
from cvxsens.analyses.cross_fitting import CrossFittedEstimator
from cvxsens.arms.build import Arms
from cvxsens.arms.measures import OutcomeMean
from cvxsens.errors import ModelError, argument, python_only, warned
from cvxsens.nuisance.fits import models_scores
from cvxsens.nuisance.given import Given
from cvxsens.nuisance.propensity import Propensity
from cvxsens.nuisance.weighting import describe_weights

_FEW_IN_THE_TAIL = 10
_FEW_DEGREES_OF_FREEDOM = 19


def require_supported(arms: Arms) -> None:
    subject = argument("doubly_sharp", python="doubly_sharp")
    or_balance = "or use " + argument("quantile_balancing", python="sweep(QuantileBalancing, ...)") + "."
    bootstrap = argument("odds_ratio", python="sweep(OddsRatio, ...)") + " with " + argument("n_boot", python="n_boot")
    if arms.sample.roles.panel is not None:
        raise ModelError(
            subject + " is for one treatment, and a panel has one in each period. Leave the panel out, " + or_balance
        )
    if arms.fits.recipe.stacked is not None:
        raise ModelError(
            subject + " cannot serve a target: its interval would ignore the error in the odds of being in the study. "
            "Leave the target out, " + or_balance
        )
    weighting = arms.fits.recipe.weighting
    has_given_scores = isinstance(weighting, Given) and weighting.propensity is not None
    if not (models_scores(weighting) or has_given_scores):
        raise ModelError(
            subject + " needs propensity scores, and the study's weights have none "
            f"({describe_weights(weighting, arms.sample)}). Build it with the default weights"
            + python_only(", Propensity(classifier)")
            + " or "
            + argument("given_propensity", python="Given(propensity=...)")
            + ", "
            + or_balance
        )
    if arms.population.tilt:
        raise ModelError(
            subject + f" cannot serve {arms.population.words}: the fitted scores define that population, and the "
            "interval would ignore their error. Pass a query as "
            + argument("among", python="among")
            + ", "
            + or_balance
        )
    if arms.measure.is_timed or arms.measure.loss:
        raise ModelError(
            subject + " cannot serve censored times or dropout: its interval would ignore the error in the chance of "
            "being complete. Use " + bootstrap + "."
        )
    if arms.coefficients:
        or_scores = python_only(", or weight the scores() of the average effect")
        raise ModelError(subject + " needs numbers as coefficients. Use " + bootstrap + or_scores + ".")
    if not isinstance(arms.measure, OutcomeMean):
        remedy = "Leave " + argument("quantile", python="statistic") + " out, or use " + bootstrap + "."
        raise ModelError(subject + " bounds means, and this study's statistic is a quantile. " + remedy)


def method_notes(estimator: CrossFittedEstimator) -> list[str]:
    """The notes that hold at every gamma."""
    recipe = estimator.arms.fits.recipe
    methods = estimator.methods
    has_learner = methods.quantiles or methods.regression or isinstance(recipe.weighting, Propensity)
    notes = []
    if estimator.n_folds == 1 and has_learner:
        notes.append(
            "With one fold a learner predicts the observations that it was fitted to, so the interval may be too short."
        )
    if isinstance(recipe.weighting, Given):
        notes.append("Given scores cannot be cross-fitted. The interval holds if they are known, or were cross-fitted.")
    if recipe.outcome_model is not None:
        notes.append("The study's outcome model has no part in these bounds, which have their own regression.")
    if methods.is_binary and methods.quantiles:
        notes.append("The quantile learner was not used: an outcome with two values has quantiles from its mean.")
    return notes + _few_clusters(estimator.arms)


def _few_clusters(arms: Arms) -> list[str]:
    sample = arms.sample
    if sample.clusters is None:
        return []
    members = arms.population.members(np.arange(sample.n))
    n_clusters = len(np.unique(sample.clusters[members]))
    n_strata = 1 if sample.strata is None else len(np.unique(sample.strata[members]))
    if n_clusters - n_strata >= _FEW_DEGREES_OF_FREEDOM:
        return []
    in_strata = f" in {n_strata} strata" if n_strata > 1 else ""
    return [f"With only {n_clusters} clusters{in_strata} the interval may be too short."]


def table_notes(estimator: CrossFittedEstimator, gammas: Sequence[float]) -> list[str]:
    """The notes on a table's rows. Those that cast doubt on a row are also given as warnings."""
    doubts = []
    for gamma, wald in zip(gammas, estimator.along(gammas), strict=True):
        rounding = 1e-9 * (wald.ci_upper - wald.ci_lower)
        if wald.trouble:
            doubts.append(f"gamma = {gamma:g}: " + wald.trouble)
        elif wald.lower > wald.upper + rounding:
            doubts.append(f"gamma = {gamma:g}: Sampling error has crossed the bounds. Read only the interval.")
    notes = warned([*doubts, thin_tail(estimator, max(gammas))])
    outside = [gamma for gamma in gammas if leaves_range(estimator.arms, np.array(estimator.at(gamma).means))]
    if outside:
        notes.append(
            f"At gamma = {min(outside):g} an arm's mean lies outside the outcome's range, as augmented ones can."
        )
    return notes


def thin_tail(estimator: CrossFittedEstimator, gamma: float) -> str:
    """A caution if few observations lie beyond the quantile that a bound rests on, as happens when gamma grows."""
    groups = estimator.arms.fits.recipe.weighted
    sizes = [np.count_nonzero(estimator.sample_weights[group.observations]) for group in groups]
    size = min(sizes)
    n_in_tail = size / (1 + gamma)
    if gamma <= 1 or n_in_tail >= _FEW_IN_THE_TAIL:
        return ""
    smallest = groups[sizes.index(size)]
    return (
        f"At gamma = {gamma:.4g} a bound rests on about {n_in_tail:.2g} of the {size:,} observations of "
        f"{smallest.label}. That is too few for a Wald interval, which may be too short."
    )
