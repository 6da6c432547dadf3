"""What a study says of itself in a methods paragraph."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from cvxsens.analyses.stage_notes import stage_notes
from cvxsens.arms.build import Arms
from cvxsens.data.labels import spaced
from cvxsens.data.people import People
from cvxsens.data.sample import Sample
from cvxsens.endpoints.answer import Answer
from cvxsens.errors import series
from cvxsens.models.in_words import assumption_of
from cvxsens.models.scoped import ScopedSet
from cvxsens.nuisance.given import Given
from cvxsens.nuisance.selection import method_of_selection
from cvxsens.nuisance.weighting import method_of_weights
from cvxsens.results.methods import Methods, Model

_BOUNDS = "We bounded the estimate by its least and greatest values over all weights that a sensitivity model allows."


def methods_of(arms: Arms, answers: Sequence[Answer], is_fitted: bool) -> Methods:
    recipe = arms.fits.recipe
    study = [_covariates(arms.sample)]
    if arms.sample.has_several_arms:
        study.append(
            method_of_weights(recipe.weighting, recipe.rows) if is_fitted else "No propensity model was needed."
        )
    study += [_strategies(arms.sample), arms.population.method]
    if recipe.stacked is not None:
        study.append(method_of_selection(recipe.stacked))
    study += [_follow_up(arms), _survey(arms.sample)]
    return Methods(
        study=tuple(study),
        estimator=(arms.measure.method, _divisor(arms), _augmentation(arms), _BOUNDS),
        stages=tuple(stage_notes(arms, answers, names_model=False)),
        in_a_resample=_in_a_resample(arms, is_fitted),
    )


def model_in_words(sets: Iterable[ScopedSet], sample: Sample) -> Model:
    return tuple(assumption_of(scoped, sample) for scoped in sets)


def _covariates(sample: Sample) -> str:
    terms = sample.roles.labels.terms(sample.roles.covariates)
    if terms:
        return f"We adjusted for {terms}."
    if sample.roles.treatment is not None:
        return "The weights for the treatment had no covariates."
    return "The weights for response had no covariates." if sample.has_several_arms else ""


def _strategies(sample: Sample) -> str:
    if not isinstance(sample, People):
        return ""
    return (
        f"The treatment could change in each of {len(sample.rows.by_period)} periods. A person counted towards a "
        "strategy for as long as they followed it, with the product of their periods' weights (Hernán and Robins, "
        "2020; Tan, 2025)."
    )


def _follow_up(arms: Arms) -> str:
    if not arms.sample.has_follow_up:
        return ""
    weighted = "Complete observations were also weighted by the inverse of their probability of"
    if not arms.measure.is_timed or isinstance(arms.sample, People):
        return f"{weighted} staying in follow-up, from a logistic regression (Hernán and Robins, 2020)."
    if arms.sample.roles.censoring is None:
        return f"{weighted} being uncensored, as in the weighted Kaplan–Meier estimate."
    return f"{weighted} being uncensored, from a Cox model (Robins and Finkelstein, 2000)."


def _survey(sample: Sample) -> str:
    return "" if sample.roles.sample_weights is None else "Sample weights entered every fit and every sum."


def _divisor(arms: Arms) -> str:
    if not arms.fits.recipe.stabilized:
        return "The estimator was unstabilised: it divided by the size of the target population (Horvitz–Thompson)."
    if not arms.measure.is_linear:
        return ""
    return "The estimator was stabilised: it divided by the sum of the weights (Hájek)."


def _augmentation(arms: Arms) -> str:
    model = arms.fits.recipe.outcome_model
    if model is None:
        return ""
    name = f"{model.name} regression" if model.learner is None else spaced(model.name)
    return f"It was augmented by an outcome model, a {name} on the covariates in each arm."


def _in_a_resample(arms: Arms, is_fitted: bool) -> str:
    recipe = arms.fits.recipe
    is_given = isinstance(recipe.weighting, Given)
    refitted = []
    if is_fitted and not is_given and arms.sample.has_several_arms:
        refitted.append("response" if arms.sample.roles.treatment is None else "the treatment")
    if recipe.stacked is not None:
        refitted.append("selection")
    if arms.sample.has_follow_up:
        refitted.append("follow-up")
    steps = ["the given weights were held fixed"] if is_given else []
    if refitted:
        steps.append(f"the weights for {series(refitted)} were refitted")
    if recipe.outcome_model is not None:
        steps.append("the outcome model was refitted")
    return series([*steps, "the bounds were recomputed"])
