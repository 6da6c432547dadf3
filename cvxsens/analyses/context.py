"""What every result says about the study behind it, and the warnings that go with that."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxsens.analyses.balance import imbalance_notes
from cvxsens.analyses.cautions import few_events, impossible_means, set_cautions, warn_of_loss
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arms.measures import HorizonMeasure, cause_of
from cvxsens.arrays import Ints, effective_size
from cvxsens.data.draws import Group
from cvxsens.data.events import event_code
from cvxsens.endpoints.answer import Answer, UndefinedEffectError
from cvxsens.endpoints.solving import nominal_estimate
from cvxsens.errors import OverlapWarning, argument, warned
from cvxsens.nuisance.given import unused_weights
from cvxsens.nuisance.weighting import describe_weights
from cvxsens.results.context import ArmFacts, Context, EventCounts
from cvxsens.results.report import notes_that_hold

_MOST_UNSUPPORTED = 0.05
"""The share of a target population that may lie beyond an arm's scores without a warning. It is a heuristic."""
_LEAST_CHANCE = 1e-4
_SAME_SCORE = 1e-6


def describe(arms: Arms, estimand: Estimand, answers: Sequence[Answer] | None, notes: Sequence[str] = ()) -> Context:
    """With ``answers``, the nominal weights are described only if one used them: nothing is fitted for show."""
    recipe, sample = arms.fits.recipe, arms.sample
    fitted = answers is None or any(answer.has_nominal for answer in answers)
    estimate, cautions = np.nan, []
    if fitted:
        try:
            estimate = nominal_estimate(arms, estimand)
        except UndefinedEffectError as error:
            notes = [*notes, "There is no plain estimate. " + str(error)]
        cautions = [*warn_of_overlap(arms), *imbalance_notes(arms)]
    seen = [arm for answer in answers or [] for each in answer.every_endpoint for arm in each.program.arms]
    cautions += warn_of_loss(seen if answers is not None else list(map(arms.one, arms.groups)))
    warnings = [model.caution() for model in recipe.outcome_models.values()]
    cautions += warned(
        [*warnings, *unused_weights(recipe.weighting, sample, arms.groups), *set_cautions(answers or [])]
    )
    notes = [*cautions, *few_events(arms), *notes, *impossible_means(answers or []), *_assumptions(arms, answers or [])]
    method = [
        describe_weights(recipe.weighting, sample)
        if fitted
        else "none fitted, since the model needs no propensity scores",
        "" if recipe.stabilized else "unstabilised",
        f"augmented by a {recipe.outcome_model.name} outcome model" if recipe.outcome_model else "",
        "" if sample.roles.sample_weights is None else f"sample weights {sample.roles.sample_weights!r}",
    ]
    facts = [
        _nominal_facts(arms, group, fitted)
        if fitted or not (group.weighted or arms.question.needs_nominal)
        else _extreme_facts(arms, place, answers or [])
        for place, group in enumerate(arms.groups)
    ]
    return Context(
        estimand=estimand.words,
        units=estimand.units,
        outcome=sample.roles.labels(sample.roles.outcome),
        labels=sample.roles.labels,
        null=estimand.null if estimand.is_comparison and len(estimand.places) > 1 else None,
        is_ratio=estimand.effect != "difference",
        estimate=estimate,
        n_used=sample.n,
        n_incomplete=sample.n_incomplete,
        n_weightless=sample.n_weightless,
        n_clusters=None if sample.clusters is None else sample.scheme.n_units,
        n_strata=None if sample.strata is None else int(sample.strata.max()) + 1,
        weighting="; ".join(filter(None, method)),
        arms=tuple(_with_events(arms, group, each, fitted) for group, each in zip(arms.groups, facts, strict=True)),
        notes=tuple(notes),
        question=_question(arms),
    )


def _question(arms: Arms) -> dict[str, str]:
    """What defines the analysis, beyond its words. Two completed tables must agree on it to be pooled."""
    recipe, roles = arms.fits.recipe, arms.sample.roles
    parts = {
        **{name: getattr(roles, name) for name in ("outcome", "covariates", "event", "censoring", "cluster", "strata")},
        "weights": recipe.weighting,
        "outcome model": recipe.outcome_model and recipe.outcome_model.learner,
        "query's variables": [
            each.value
            for _, each in arms.population.variables
            if np.ndim(each.value) == 0 or isinstance(each.value, list)
        ],
    }
    return {name: re.sub(r" at 0x\w+", "", repr(value)) for name, value in parts.items()}


def _assumptions(arms: Arms, answers: Sequence[Answer]) -> list[str]:
    terms, is_timed = arms.sample.roles.censoring, arms.measure.is_timed
    return notes_that_hold(
        (
            arms.population.tilt,
            "The population is defined by the fitted score, not the true one, and each resample has its own.",
        ),
        (
            is_timed and not terms,
            "Censoring is assumed to be independent of the time and of the covariates within each arm.",
        ),
        (
            terms,
            f"Loss to follow-up is assumed to be independent of the outcome and of any hidden confounder, given the "
            f"arm and the terms {terms}. Complete observations are weighted by a "
            f"{'Cox' if is_timed else 'logistic'} model of it. The sensitivity model is about confounding only.",
        ),
        (
            any(answer.time_bounds and np.isinf(answer.means).any() for answer in answers),
            "A bound on an arm's risk does not reach the quantile's level during follow-up, so that bound on its time "
            "is infinite. The effect's bounds allow for any time after that arm's last event. A lower quantile, or a "
            "Risk, says more.",
        ),
    )


def _members(arms: Arms, group: Group, fitted: bool) -> Ints:
    """The arm's observations in the population, complete or not."""
    rows = arms.population.members(group.observations)
    return rows[arms.one(group).target.sample_weights[rows] > 0] if fitted else rows


def _with_events(arms: Arms, group: Group, facts: ArmFacts, fitted: bool) -> ArmFacts:
    measure = arms.measure
    if not (measure.is_timed or measure.loss):
        return facts
    members = _members(arms, group, fitted)
    times = arms.sample.outcome[members]
    facts = replace(facts, n=len(members))
    if not measure.is_timed:
        return replace(facts, n_missing_outcomes=int(np.isnan(times).sum()))

    codes = arms.sample.events[members]
    has_event = codes == event_code(arms.sample, cause_of(measure))
    is_censored = codes == 0
    facts = replace(facts, events=EventCounts(int(has_event.sum()), int(is_censored.sum())))
    if not isinstance(measure, HorizonMeasure):
        return facts

    n_events = int(np.sum(times[has_event] <= measure.horizon))
    n_censored = int(np.sum(times[is_censored] < measure.horizon))
    facts = replace(facts, events_by_horizon=EventCounts(n_events, n_censored))
    if measure.cause is None:
        return facts
    return replace(facts, n_competing_events=int(np.sum(~has_event & ~is_censored)))


def _nominal_facts(arms: Arms, group: Group, fitted: bool = True) -> ArmFacts:
    sample, arm = arms.sample, arms.one(group)
    kind, values, scores = "weights", arm.nominal, arms.fits.nominal.scores if fitted else None
    size = effective_size(arm.sample_weights * values)
    if scores is not None:
        kind, values = (
            "probabilities of this arm" if sample.treated is None else "propensity scores",
            scores[group.code if sample.treated is None else sample.treated, arm.observations],
        )
    return ArmFacts(group.name, len(arm), kind, float(values.min()), float(values.max()), size)


def _extreme_facts(arms: Arms, place: int, answers: Sequence[Answer]) -> ArmFacts:
    group = arms.groups[place]
    endpoints = [each for answer in answers if answer.arms is arms for each in answer.endpoints if place in each.sides]
    solved = [
        each.weights_of(place) for each in endpoints if each.solution.combined is not None and not each.solution.outcome
    ]
    n = len(_members(arms, group, False))
    if not solved:
        return ArmFacts(group.name, n, "", np.nan, np.nan, np.nan)
    every = np.concatenate([weights for _, weights in solved])
    size = min(effective_size(arm.sample_weights * weights) for arm, weights in solved)
    return ArmFacts(group.name, n, "extreme weights", every.min(), every.max(), size)


def warn_of_overlap(arms: Arms) -> list[str]:
    """Warn where the nominal weights rest on few observations, or on none. Return the words for the summary."""
    cautions = [*arms.fits.nominal.cautions, *_miscalibration(arms)]
    for group in arms.fits.recipe.weighted:
        cautions.append(_few_observations(arms, group) or _no_common_support(arms, group))
    return warned(cautions, OverlapWarning)


def _few_observations(arms: Arms, group: Group) -> str:
    sample = arms.sample
    scores = arms.fits.nominal.scores
    arm = arms.one(group)
    facts = _nominal_facts(arms, group)
    targets = arm.target.observations[arm.target.weights > 0]
    least = 1.0
    if scores is not None:
        # A population that gives an observation little weight does not mind that its score is small.
        tilts = arm.target.sample_weights[targets] / sample.sample_weights[targets]
        least = float(np.nanmin(scores[group.code, targets] * tilts.max() / tilts, initial=1.0))
    expected = min(effective_size(arm.sample_weights), effective_size(arm.target.sample_weights[targets]))
    # A rare arm has small scores everywhere, which is no sign of poor overlap.
    has_small_score = least < min(0.01, 0.05 * len(group.observations) / sample.n)
    if not (has_small_score or facts.effective_size < 0.2 * expected):
        return ""
    chance = f" Some observations in its target population have a probability of {least:.2g} of being in it."
    return (
        f"Poor overlap in {group.label}: its {facts.kind} range from {facts.least:.3g} to {facts.most:.3g}, "
        f"and its effective sample size is {facts.effective_size:,.1f} of {facts.n:,} observations."
        f"{chance if least < 0.01 else ''} The answer rests on few observations. " + _remedy(arms)
    )


def _no_common_support(arms: Arms, group: Group) -> str:
    """The caution, if much of an arm's target population is less likely to be in the arm than any of its members.

    The weights need not be extreme for that, since the observations that would have had the largest are absent.
    """
    if arms.fits.nominal.scores is None:
        return ""
    arm = arms.one(group)
    scores = arms.fits.nominal.scores[group.code]
    least = scores[_members(arms, group, fitted=True)].min()
    is_beyond = scores[arm.target.observations] < least * (1 - _SAME_SCORE)
    share = arm.target.weights @ is_beyond / arm.size
    # A random sample of this size misses a given share of its population with the chance (1 - share) ** size.
    size = effective_size(arm.sample_weights * arm.nominal)
    if share <= _MOST_UNSUPPORTED or (1 - share) ** size > _LEAST_CHANCE:
        return ""
    return (
        f"Poor overlap in {group.label}: {share:.0%} of its target population has a lower probability of being in it "
        f"than any of its observations, whose least is {least:.3g}. No weighting of the arm can represent that part. "
        + _remedy(arms)
    )


def _miscalibration(arms: Arms) -> list[str]:
    """Any propensity scores average to their arm's share, give or take sampling error, and are higher in it."""
    sample, scores = arms.sample, arms.fits.nominal.scores
    for group in arms.fits.recipe.weighted if scores is not None else ():
        mean, share = np.average([scores[group.code], sample.codes == group.code], 1, sample.sample_weights)  # type: ignore[index]
        chance = 4 * np.sqrt(share * (1 - share) / effective_size(sample.sample_weights))
        if abs(mean - share) > max(chance, 0.1 * min(share, 1 - share)):
            return [
                f"The mean score for {group.label} is {mean:.3g}, but its share of the sample is {share:.3g}, so the "
                "scores are not calibrated and the weights are wrong. Fit them without class_weight or resampling of "
                "the classes, and check which level they are for."
            ]
        if np.average(scores[group.code], weights=sample.sample_weights * (sample.codes == group.code)) < mean - 0.025:  # type: ignore[index]
            return [f"The scores for {group.label} are lower in it than outside it. Check which level they are for."]
    return []


def _remedy(arms: Arms) -> str:
    by_query = "restricting the study to comparable observations with a query in " + argument("among")
    if not arms.fits.recipe.has_scores or arms.population.tilt is not None:
        return "Consider " + by_query + "."
    overlap = argument("overlap", python="among=Overlap() (estimand='ato')")
    return "Consider " + overlap + ", " + argument("trim", 0.1, python="among=Trimmed(0.1)") + ", or " + by_query + "."
