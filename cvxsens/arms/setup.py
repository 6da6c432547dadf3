"""From a study's arguments to its arms and its estimand, refusing what has no meaning."""

from __future__ import annotations

from dataclasses import replace

from cvxsens import arguments
from cvxsens.arms.build import Arms
from cvxsens.arms.contrasts import Policy, expressions_of
from cvxsens.arms.estimands import EFFECTS, Estimand
from cvxsens.arms.measures import Measure, OutcomeMean, measure_of
from cvxsens.arms.populations import checked_among, population_of
from cvxsens.arms.resolution import NamedEstimand, checked_estimand, resolve
from cvxsens.arms.specification import Specification
from cvxsens.arms.statistics import Quantile, checked_statistic
from cvxsens.arms.strategies import check_pairings, people_of
from cvxsens.arms.transport import selection_terms, stacked_with
from cvxsens.data.query import Query
from cvxsens.data.sample import Roles, Sample
from cvxsens.errors import ModelError, argument, python_only
from cvxsens.nuisance.balancing import StableBalancing
from cvxsens.nuisance.fits import Fits, Recipe
from cvxsens.nuisance.given import Given
from cvxsens.nuisance.outcome import OutcomeModel
from cvxsens.nuisance.regression import Logistic
from cvxsens.nuisance.weighting import Weighting, check_weights, describe_weights

_WEIGHTS = (
    "It is None, ContinuationRatio(...), Propensity(classifier), StableBalancing(), EntropyBalancing() or "
    "Given(weights=column). Survey weights go in sample_weights."
)


def set_up(given: Specification, roles: Roles) -> tuple[Arms, Estimand]:
    """The ``roles`` are the specification's, perhaps with other terms. Each argument is checked before any column."""
    data = given.data
    outcome_model = given.outcome_model
    named = checked_estimand(given.estimand, roles.treatment, roles.treated)
    effect = _checked_effect(given.effect)
    is_stabilised = arguments.flag("stabilized", given.stabilized)
    drops_missing = arguments.choice("missing", given.missing, ("raise", "drop")) == "drop"
    weighting = arguments.instance("weights", given.weights, Weighting | None, _WEIGHTS) or Logistic()
    for_whom = checked_among(given.among, is_overlap=named == "ato")
    checked = checked_statistic(given.statistic, roles.event)
    if roles.censoring is not None and roles.treatment is None and roles.event is None:
        raise arguments.refusal("censoring", "needs a treatment or an event. Here the covariates model who responds.")

    if for_whom.target is not None:
        _check_carrying(named, outcome_model, weighting)
        roles = replace(roles, selection=roles.selection or selection_terms(for_whom.target, roles.covariates))

    roles = _with_other_columns(roles, named, weighting, for_whom.query)
    if roles.panel is None:
        sample = Sample(data, roles, drops_missing)
    else:
        is_time_quantile = isinstance(checked, Quantile) and roles.event is not None
        check_pairings(named, for_whom, weighting, outcome_model, is_time_quantile)
        sample = people_of(data, roles, drops_missing, named, checked)
    stacked = None if for_whom.target is None else stacked_with(sample, for_whom.target, drops_missing)
    everyone = stacked or sample
    population = population_of(for_whom, everyone)
    measure = measure_of(checked, sample)
    _check_pairing(measure, outcome_model, is_stabilised)
    groups, resolved, question = resolve(named, effect, sample, everyone, measure, population)

    if given.weights is not None and not sample.has_several_arms:
        raise arguments.refusal("weights", "is for a treatment or for non-response, and this study has neither.")
    adjustment = None if outcome_model is None else OutcomeModel(outcome_model, sample)
    recipe = Recipe(sample, groups, weighting, adjustment, is_stabilised, stacked)
    check_weights(weighting, recipe.rows, groups)
    if population.tilt is not None:
        require_scores(recipe, f"Choosing {population.words}")
    arms = Arms(Fits.of_full_sample(recipe), question)
    arms.require_observations()
    return arms, resolved


def _checked_effect(effect: object) -> str:
    name = effect.lower().replace(" ", "_").replace("-", "_") if isinstance(effect, str) else ""
    if name in ("risk_ratio", "relative_risk"):
        raise ModelError(f"effect cannot be {effect!r}. For a 0/1 outcome, effect='ratio' is the risk ratio.")
    if name in ("hazard_ratio", "hazard", "hr"):
        raise ModelError(
            "There is no hazard ratio. The bounds are exact because each arm's value is a weighted mean, and a Cox "
            "model's coefficient is not one. A hazard also compares those who are still at risk, whom the treatment "
            "has selected. Use "
            + argument("risk", "HORIZON", python="statistic=Risk(horizon)")
            + " with "
            + argument("effect", "ratio")
            + " for a risk ratio, which is near the hazard ratio if events are rare; "
            + argument("restricted_mean", "HORIZON", python="statistic=RestrictedMean(horizon)")
            + " for the time gained; or "
            + argument("curves", python="study.curves(model)")
            + " for each arm's survival.",
            argument="effect",
        )
    return arguments.choice("effect", effect, EFFECTS)


def _with_other_columns(roles: Roles, estimand: NamedEstimand, weighting: Weighting, query: Query | None) -> Roles:
    """The roles, with the columns that the estimand, the weights and the query read."""
    roles = replace(roles, expressions=expressions_of(estimand), are_rules=isinstance(estimand, Policy))
    if isinstance(weighting, Given):
        roles = replace(roles, others=list(vars(weighting).values()), given_weights=weighting.weights)
    if query is not None:
        roles = replace(roles, if_present=query.needed)
    return roles


def require_scores(recipe: Recipe, purpose: str) -> None:
    if not recipe.has_scores:
        raise ModelError(
            f"{purpose} needs every observation's propensity scores, and the study's weights "
            f"({describe_weights(recipe.weighting, recipe.sample)}) have none. Use the default weights"
            + python_only(", Propensity(classifier) or, with two arms, Given(propensity=column)")
            + ".",
            argument="weights",
        )


def _check_carrying(estimand: NamedEstimand, outcome_model: object, weighting: Weighting) -> None:
    """Refuse what has no meaning for people outside the study."""
    if estimand in ("att", "atc", "nonrespondent_mean"):
        raise ModelError(
            argument("estimand", estimand) + " is about one of the study's own arms, and the people of a target are "
            "in no arm. Use the average effect or the mean, or leave the target out.",
            argument="estimand",
        )
    if outcome_model is not None:
        raise ModelError(
            "An outcome model would have to predict in the target from the study's covariates, which the target need "
            "not have, and it would need a term of its own for each stage. Leave "
            + argument("outcome_model")
            + " out.",
            argument="outcome_model",
        )
    if isinstance(weighting, StableBalancing):
        raise ModelError(
            "Stable balancing gives some observations the weight 0, so they could not stand for anyone in a target. "
            "Use " + argument("entropy_balancing", python="EntropyBalancing()") + ", or a propensity model.",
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
