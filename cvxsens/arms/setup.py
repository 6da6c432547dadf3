"""From a study's arguments to its arms and its estimand, refusing what has no meaning."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from cvxsens import arguments
from cvxsens.arms import estimands
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arms.measures import Measure, OutcomeMean, measure_of
from cvxsens.arms.populations import checked_among, population_of
from cvxsens.arms.question import Question
from cvxsens.arms.statistics import check_statistic
from cvxsens.data.sample import Roles, Sample
from cvxsens.data.terms import Terms
from cvxsens.errors import ModelError, argument, python_only
from cvxsens.nuisance.fits import Fits, Recipe
from cvxsens.nuisance.given import Given
from cvxsens.nuisance.outcome import OutcomeModel
from cvxsens.nuisance.regression import Logistic
from cvxsens.nuisance.weighting import Weighting, check_weights, describe_weights

_WEIGHTS = (
    "It is None, ContinuationRatio(...), Propensity(classifier), StableBalancing(), EntropyBalancing() or "
    "Given(weights=column). Survey weights go in sample_weights."
)


def set_up(
    data: object,
    roles: Roles,
    *,
    estimand: Any,
    weights: Any,
    outcome_model: Any,
    stabilized: Any,
    effect: Any,
    missing: Any,
    among: Any,
    statistic: Any,
) -> tuple[Arms, Estimand]:
    estimand = estimands.checked(estimand, roles.treatment, roles.treated)
    if effect in ("risk_ratio", "relative_risk"):
        raise ModelError(f"effect cannot be {effect!r}. For a 0/1 outcome, effect='ratio' is the risk ratio.")
    effect = arguments.choice("effect", effect, estimands.EFFECTS)
    stabilized = arguments.flag("stabilized", stabilized)
    drop = arguments.choice("missing", missing, ("raise", "drop")) == "drop"
    weighting = arguments.instance("weights", weights, Weighting | None, _WEIGHTS) or Logistic()
    query, by_score = checked_among(among, estimand == "ato")
    check_statistic(statistic, roles.event)
    if roles.censoring is not None and roles.treatment is None and roles.event is None:
        raise arguments.refusal("censoring", "needs a treatment or an event. Here the covariates model who responds.")
    sample = Sample(
        data,
        replace(
            roles,
            others=list(vars(weighting).values()) if isinstance(weighting, Given) else [],
            given_weights=weighting.weights if isinstance(weighting, Given) else None,
            if_present=query.needed if query else [],
            expressions=[each for _, each in estimands.terms_of(estimand) if isinstance(each, Terms)],
            are_rules=isinstance(estimand, estimands.Policy),
        ),
        drop,
    )
    population, measure = population_of(query, by_score, sample), measure_of(statistic, sample)
    _check_pairing(measure, outcome_model, stabilized)

    groups, resolved, coefficients = estimands.resolve(estimand, effect, sample, measure, population)
    check_weights(weighting, sample, groups)
    adjustment = None if outcome_model is None else OutcomeModel(outcome_model, sample)
    recipe = Recipe(sample, groups, weighting, adjustment, stabilized)
    if population.tilt is not None:
        require_scores(recipe, f"Choosing {population.words}")
    arms = Arms(Fits.of_full_sample(recipe), Question(population, measure, coefficients))
    arms.require_observations()
    return arms, resolved


def require_scores(recipe: Recipe, purpose: str) -> None:
    if not recipe.has_scores:
        raise ModelError(
            f"{purpose} needs every observation's propensity scores, and the study's weights "
            f"({describe_weights(recipe.weighting, recipe.sample)}) have none. Use the default weights"
            + python_only(", Propensity(classifier) or, with two arms, Given(propensity=column)")
            + ".",
            argument="weights",
        )


def _check_pairing(measure: Measure, outcome_model: object, stabilized: bool) -> None:
    if outcome_model is not None and not isinstance(measure, OutcomeMean):
        why = "a censored time has no residual" if measure.is_timed else "a quantile is no sum of two parts"
        raise ModelError(
            f"An outcome model augments a mean, and cannot augment the {measure.words}: {why}. Leave "
            + argument("outcome_model")
            + " out.",
            argument="outcome_model",
        )
    if not measure.is_linear and not stabilized:
        raise ModelError(
            "A quantile rests on shares of the weights' total, so it is always stabilised. Leave "
            + argument("stabilized", False)
            + " out.",
            argument="stabilized",
        )
