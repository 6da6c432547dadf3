"""What every result says about the study behind it."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from cvxsens.analyses.arm_facts import arm_facts
from cvxsens.analyses.balance import imbalance_notes
from cvxsens.analyses.cautions import few_events, impossible_means, warn_of_loss
from cvxsens.analyses.methods import methods_of, model_in_words
from cvxsens.analyses.overlap import warn_of_overlap
from cvxsens.analyses.set_cautions import set_cautions
from cvxsens.analyses.stage_notes import stage_notes
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arms.stage import default_stage
from cvxsens.data.labels import CLASS_NAME, spaced
from cvxsens.data.people import People
from cvxsens.endpoints.answer import Answer, UndefinedEffectError
from cvxsens.endpoints.solving import nominal_estimate
from cvxsens.errors import warned
from cvxsens.models.in_words import bias_at
from cvxsens.nuisance.given import unused_weights
from cvxsens.nuisance.selection import selection_words
from cvxsens.nuisance.weighting import describe_weights
from cvxsens.results.context import Context


def describe(arms: Arms, estimand: Estimand, answers: Sequence[Answer] | None, notes: Sequence[str] = ()) -> Context:
    """Describe the study with these ``notes`` among its own, and give the warnings that it calls for.

    With ``answers``, the nominal weights are described only if one of them used those: nothing is fitted for show.
    """
    sample = arms.sample
    is_fitted = answers is None or any(answer.has_nominal for answer in answers)
    estimate = np.nan
    if is_fitted:
        try:
            estimate = nominal_estimate(arms, estimand)
        except UndefinedEffectError as error:
            notes = [*notes, "There is no plain estimate. " + str(error)]
    cautions = _cautions(arms, answers, is_fitted)
    answers = answers or []
    every_note = (*cautions, *notes, *impossible_means(answers), *_assumptions(arms, answers))
    weighting = _weighting_words(arms, is_fitted)
    has_null = estimand.is_comparison and len(estimand.places) > 1
    return Context(
        estimand=estimand.words,
        units=estimand.units,
        outcome=sample.roles.labels(sample.roles.outcome),
        labels=sample.roles.labels,
        null=estimand.null if has_null else None,
        is_ratio=estimand.effect != "difference",
        estimate=estimate,
        n_used=sample.n,
        n_incomplete=sample.n_incomplete,
        n_weightless=sample.n_weightless,
        n_clusters=None if sample.clusters is None else sample.scheme.n_units,
        n_strata=None if sample.strata is None else int(sample.strata.max()) + 1,
        weighting=weighting,
        arms=arm_facts(arms, answers, is_fitted),
        notes=every_note,
        question=_question(arms),
        methods=methods_of(arms, answers, is_fitted),
        models={answer.name: model_in_words(answer.sets, sample) for answer in answers},
        bias=bias_at(default_stage(sample), sample),
        glossary={name: spaced(name) for name in re.findall(CLASS_NAME, weighting)},
        n_periods=len(sample.rows.by_period) if isinstance(sample, People) else None,
    )


def _cautions(arms: Arms, answers: Sequence[Answer] | None, is_fitted: bool) -> list[str]:
    """The doubts about the weights, the outcome and the model. Most are also given as warnings."""
    recipe = arms.fits.recipe
    cautions = []
    if is_fitted:
        cautions += warn_of_overlap(arms)
        cautions += imbalance_notes(arms)
    if answers is None:
        used_arms = [arms.one(group) for group in arms.groups]
    else:
        endpoints = [endpoint for answer in answers for endpoint in answer.every_endpoint]
        used_arms = [arm for endpoint in endpoints for arm in endpoint.program.arms]
    cautions += warn_of_loss(used_arms)
    cautions += warned(model.caution() for model in recipe.outcome_models.values())
    cautions += warned(unused_weights(recipe.weighting, arms.sample, arms.groups))
    cautions += warned(set_cautions(answers or []))
    return cautions + few_events(arms) + _dropped_from_target(arms)


def _dropped_from_target(arms: Arms) -> list[str]:
    stacked = arms.fits.recipe.stacked
    if stacked is None or not stacked.n_dropped_from_target:
        return []
    return [
        f"{stacked.n_dropped_from_target:,} of the target's rows were dropped, for missing values or a weight of 0."
    ]


def _weighting_words(arms: Arms, is_fitted: bool) -> str:
    recipe = arms.fits.recipe
    roles = arms.sample.roles
    if is_fitted:
        phrases = [describe_weights(recipe.weighting, recipe.rows)] if arms.sample.has_several_arms else []
        if recipe.stacked is not None:
            phrases.append(f"selection by {selection_words(recipe.stacked)}")
    else:
        phrases = ["none fitted, since the model needs no propensity scores"]
    if not recipe.stabilized:
        phrases.append("unstabilised")
    if recipe.outcome_model:
        phrases.append(f"augmented by a {recipe.outcome_model.name} outcome model")
    if roles.sample_weights is not None:
        phrases.append(f"sample weights {roles.sample_weights!r}")
    return "; ".join(phrases)


def _question(arms: Arms) -> dict[str, str]:
    """What defines the analysis, beyond its words. Two completed tables must agree on it to be pooled."""
    recipe = arms.fits.recipe
    roles = arms.sample.roles
    variables = [variable.value for _, variable in arms.population.variables]
    settings = {
        "outcome": roles.outcome,
        "covariates": roles.covariates,
        "event": roles.event,
        "censoring": roles.censoring,
        "target's terms": roles.selection,
        "panel": roles.panel,
        "cluster": roles.cluster,
        "strata": roles.strata,
        "weights": recipe.weighting,
        "outcome model": recipe.outcome_model and recipe.outcome_model.learner,
        "query's variables": [value for value in variables if np.ndim(value) == 0 or isinstance(value, list)],
    }
    # Two objects that were built alike differ in their addresses, which some reprs show.
    return {name: re.sub(r" at 0x\w+", "", repr(setting)) for name, setting in settings.items()}


def _assumptions(arms: Arms, answers: Sequence[Answer]) -> list[str]:
    notes = []
    if arms.population.tilt:
        notes.append("The population is defined by the fitted score, not the true one, and each resample has its own.")
    notes += stage_notes(arms, answers)
    if any(answer.time_bounds and np.isinf(answer.means).any() for answer in answers):
        notes.append(
            "A bound on an arm's risk does not reach the quantile's level during follow-up, so that bound on its time "
            "is infinite. The effect's bounds allow for any time after that arm's last event. A lower quantile, or a "
            "risk by a horizon, says more."
        )
    return notes
