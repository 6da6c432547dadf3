"""Warnings about the nominal weights: poor overlap, and scores that cannot be propensity scores."""

from __future__ import annotations

import numpy as np

from cvxsens.analyses.arm_facts import members_of, nominal_facts
from cvxsens.analyses.balance import TOLERATED_DIFFERENCE
from cvxsens.analyses.periods import model_cautions, weight_cautions
from cvxsens.arms.build import Arms
from cvxsens.arrays import Ints, effective_size
from cvxsens.data.draws import Group
from cvxsens.data.people import People
from cvxsens.errors import OverlapWarning, argument, python_only, warned

_SMALL_SCORE = 0.01
_LEAST_EFFECTIVE_SHARE = 0.2
_MOST_UNSUPPORTED = 0.05
"""The share of a target population that may lie beyond an arm's scores without a warning. It is a heuristic."""
_LEAST_CHANCE = 1e-4
"""What a random sample would show more often than this is put down to chance."""
_SAME_SCORE = 1e-6
"""The relative difference within which two scores count as equal."""


def warn_of_overlap(arms: Arms) -> list[str]:
    """Warn where the nominal weights rest on few observations, or on none. Return the words for the summary."""
    cautions = [*arms.fits.nominal.cautions, _miscalibration(arms)]
    if isinstance(arms.sample, People):
        cautions += weight_cautions(arms, arms.sample)
    else:
        in_study = arms.without_target()
        for group in arms.fits.recipe.weighted:
            cautions.append(_few_observations(in_study, group) or _no_common_support(in_study, group))
    if arms.fits.recipe.stacked is not None:
        cautions.append(_beyond_the_study(arms) or _far_from_target(arms))
    of_models = model_cautions(arms, arms.sample) if isinstance(arms.sample, People) else []
    return warned(of_models) + warned(cautions, OverlapWarning)


def _few_observations(arms: Arms, group: Group) -> str:
    """The caution, if some of an arm's scores are very small or its weights cost most of its effective sample size."""
    arm = arms.one(group)
    facts = nominal_facts(arms, group, is_fitted=True)
    targets = arm.target.observations[arm.target.weights > 0]
    least_score = _least_score(arms, group, targets)
    # A rare arm has small scores everywhere, which is no sign of poor overlap.
    arm_share = len(group.observations) / arms.sample.n
    has_small_score = least_score < min(_SMALL_SCORE, 0.05 * arm_share)
    unweighted_size = min(effective_size(arm.sample_weights), effective_size(arm.target.sample_weights[targets]))
    has_small_size = facts.effective_size < _LEAST_EFFECTIVE_SHARE * unweighted_size
    if not (has_small_score or has_small_size):
        return ""
    caution = (
        f"Poor overlap in {group.label}: its {facts.kind} range from {facts.least:.3g} to {facts.most:.3g}, "
        f"and its effective sample size is {facts.effective_size:,.1f} of {facts.n:,} observations."
    )
    if least_score < _SMALL_SCORE:
        caution += (
            f" Some observations in its target population have a probability of {least_score:.2g} of being in it."
        )
    return caution + " The answer rests on few observations. " + _remedy(arms)


def _least_score(arms: Arms, group: Group, targets: Ints) -> float:
    """The least probability of being in the arm among the ``targets``; 1 if there are no scores.

    Each is divided by its observation's relative tilt, since a small score does no harm where the population's weight
    is small too.
    """
    scores = arms.fits.nominal.scores
    if scores is None:
        return 1.0
    tilts = arms.one(group).target.sample_weights[targets] / arms.sample.sample_weights[targets]
    adjusted = scores[group.code, targets] * tilts.max() / tilts
    return float(np.nanmin(adjusted, initial=1.0))


def _no_common_support(arms: Arms, group: Group) -> str:
    """The caution, if much of an arm's target population is less likely to be in the arm than any of its members.

    The weights need not be extreme for that, since the observations that would have had the largest are absent.
    """
    if arms.fits.nominal.scores is None:
        return ""
    arm = arms.one(group)
    scores = arms.fits.nominal.scores[group.code]
    least = scores[members_of(arms, group, is_fitted=True)].min()
    is_beyond = scores[arm.target.observations] < least * (1 - _SAME_SCORE)
    share = arm.target.weights @ is_beyond / arm.size
    if _could_be_chance(float(share), effective_size(arm.sample_weights * arm.nominal)):
        return ""
    return (
        f"Poor overlap in {group.label}: {share:.0%} of its target population has a lower probability of being in it "
        f"than any of its observations, whose least is {least:.3g}. No weighting of the arm can represent that part. "
        + _remedy(arms)
    )


def _beyond_the_study(arms: Arms) -> str:
    """The caution, if values outside the study's range move the target's mean of a term, as a code like -99 does.

    The weights match that mean by tilting the whole study, so a few such values change every weight.
    """
    design = arms.everyone.covariates
    is_in_target = arms.population.target_of(arms.groups[0])
    sample_weights = arms.everyone.sample_weights[is_in_target]
    _, deviations = design.moments
    for column in design.varying:
        in_study = design.matrix[: arms.sample.n, column]
        in_target = design.matrix[is_in_target, column]
        excess = np.abs(in_target - np.clip(in_target, in_study.min(), in_study.max()))
        if np.average(excess, weights=sample_weights) > TOLERATED_DIFFERENCE * deviations[column]:
            share = np.average(excess > 0, weights=sample_weights)
            return (
                f"Poor overlap with the target: in the study {design.names[column]} runs from {in_study.min():.4g} to "
                f"{in_study.max():.4g}, and {share:.1%} of the target lies outside that, as far as "
                f"{in_target[excess.argmax()]:.4g}. No weighting of the study can represent that part. Check that both "
                "use the same units and codes, also for missing values, or narrow the target."
            )
    return ""


def _far_from_target(arms: Arms) -> str:
    """The caution, if few of the study's observations resemble the target, or none resembles a part of it."""
    n = arms.sample.n
    is_in_target = arms.population.target_of(arms.groups[0])
    members = arms.population.members(np.arange(n))
    sample_weights = arms.sample.sample_weights[members]
    size = effective_size(sample_weights * arms.fits.selection.weights[0, members])
    remedy = " Check that both use the same units and codes, or narrow the target to people like those in the study."
    if size < _LEAST_EFFECTIVE_SHARE * effective_size(sample_weights):
        return (
            f"Poor overlap with the target: weighted to resemble it, the study's {len(members):,} observations have an "
            f"effective sample size of {size:,.1f}. The answer rests on few of them." + remedy
        )
    scores = arms.fits.recipe.selection_model.scores
    if scores is None:
        return ""
    is_beyond = scores[is_in_target] < scores[members].min() * (1 - _SAME_SCORE)
    share = float(np.average(is_beyond, weights=arms.everyone.sample_weights[is_in_target]))
    if _could_be_chance(share, size):
        return ""
    return (
        f"Poor overlap with the target: {share:.0%} of it is less likely to be in the study than anyone who is. No "
        "weighting of the study can represent that part." + remedy
    )


def _could_be_chance(unsupported_share: float, size: float) -> bool:
    """A random sample of some size misses a given share of its population with the chance ``(1 - share) ** size``."""
    return unsupported_share <= _MOST_UNSUPPORTED or (1 - unsupported_share) ** size > _LEAST_CHANCE


def _miscalibration(arms: Arms) -> str:
    """The caution, unless each arm's scores average to its share of the sample and are higher in it than outside."""
    scores = arms.fits.nominal.scores
    if scores is None:
        return ""
    sample_weights = arms.sample.sample_weights
    for group in arms.fits.recipe.weighted:
        is_in_arm = arms.sample.codes == group.code
        mean_score = np.average(scores[group.code], weights=sample_weights)
        share = np.average(is_in_arm, weights=sample_weights)
        standard_error = np.sqrt(share * (1 - share) / effective_size(sample_weights))
        tolerance = max(4 * standard_error, 0.1 * min(share, 1 - share))
        if abs(mean_score - share) > tolerance:
            return (
                f"The mean score for {group.label} is {mean_score:.3g}, but its share of the sample is {share:.3g}, so "
                "the scores are not calibrated and the weights are wrong. Fit them without weighting or resampling "
                "the classes" + python_only(" (as class_weight does)") + ", and check which level they are for."
            )
        mean_score_in_arm = np.average(scores[group.code], weights=sample_weights * is_in_arm)
        if mean_score_in_arm < mean_score - 0.025:
            return f"The scores for {group.label} are lower in it than outside it. Check which level they are for."
    return ""


def _remedy(arms: Arms) -> str:
    by_query = "restricting the study to comparable observations with a query in " + argument("among")
    if not arms.fits.recipe.has_scores or arms.population.tilt is not None or arms.sample.roles.selection:
        return "Consider " + by_query + "."
    by_overlap = argument("overlap", python="among=Overlap() (estimand='ato')")
    by_trimming = argument("trim", 0.1, python="among=Trimmed(0.1)")
    return "Consider " + by_overlap + ", " + by_trimming + ", or " + by_query + "."
