"""What a summary says of each period of a panel, and what may be amiss with its weights."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from cvxsens.arms.build import Arms
from cvxsens.arms.periods import steps_of
from cvxsens.arms.stage import PRODUCT, TREATMENT
from cvxsens.arrays import Bools, Floats, Ints, effective_size
from cvxsens.data.draws import Group
from cvxsens.data.panel_rows import PanelRows
from cvxsens.data.people import People
from cvxsens.errors import argument
from cvxsens.nuisance.fits import models_scores
from cvxsens.nuisance.periods import is_spanned
from cvxsens.results.context import PeriodFacts

_FEW_FOLLOWERS = 30
_LARGEST_SHARE = 0.1
"""The share of an arm's weight that one person may have without a warning. These two limits are heuristics."""
_SMALL_CHANCE = 0.01
_LEAST_P_VALUE = 1e-4


def period_facts(arms: Arms, people: People, group: Group) -> tuple[PeriodFacts, ...]:
    """Of those who follow a strategy in each period, with the product of their weights up to its treatment."""
    rows = people.rows
    weights = np.ones(people.n)
    if arms.fits.recipe.stacked is not None:
        weights = arms.fits.selection.weights[0].copy()
    is_following = rows.has_followed[group.code]
    if arms.population.kept is not None:
        is_following = is_following & arms.population.kept[rows.person]
    facts = []
    for step in steps_of(arms.fits.recipe.period_models, group.code, arms.population.kept):
        passed = step.reached[step.has_passed]
        weights[rows.person[passed]] /= step.chances(arms.fits)[0, passed]
        if step.name.kind == TREATMENT:
            in_period = rows.by_period[step.period]
            followers = rows.person[in_period[is_following[in_period]]]
            size = effective_size(people.sample_weights[followers] * weights[followers])
            facts.append(PeriodFacts(step.name.period, len(followers), size, weights[followers].max(initial=0.0)))
    return tuple(facts)


def weight_cautions(arms: Arms, people: People) -> Iterator[str]:
    """Where a strategy's weights rest on few people, or on none."""
    for group in arms.included:
        yield _few_or_extreme(arms, group)
        yield _small_chances(arms, people, group)


def _few_or_extreme(arms: Arms, group: Group) -> str:
    arm = arms.one(group)
    remedy = " Choose a strategy that more people follow, or fewer periods."
    if len(arm) < _FEW_FOLLOWERS:
        return (
            f"Few followers: only {len(arm):,} people followed {group.label} until their outcome was seen, so its "
            "bounds and its interval are too narrow to be trusted." + remedy
        )
    product = arm.stage_named(PRODUCT).fitted
    combined = arm.source.sample_weights * product
    size = effective_size(combined)
    largest_share = combined.max() / combined.sum()
    if largest_share <= _LARGEST_SHARE and size >= 0.2 * effective_size(arm.source.sample_weights):
        return ""
    return (
        f"Extreme weights in {group.label}: their product over the periods reaches {product.max():,.0f}, one person "
        f"has {largest_share:.0%} of the weight, and the effective sample size is {size:,.1f} of {len(arm):,} people. "
        "The answer rests on few of them, and its interval may be too short." + remedy
    )


def _small_chances(arms: Arms, people: People, group: Group) -> str:
    """Those who could hardly have passed a stage have no one to stand for them, however tame the weights are."""
    rows = people.rows
    fit = arms.fits.periods
    least_chances = {}
    for step in steps_of(arms.fits.recipe.period_models, group.code, arms.population.kept):
        if step.name.kind == TREATMENT:
            chances = fit.scores[rows.treatments[group.code, step.reached], step.reached]
        else:
            chances = fit.of_staying[0, step.reached]
        least_chances[step.name] = np.nanmin(chances, initial=1.0)
    stage = min(least_chances, key=least_chances.__getitem__)
    if least_chances[stage] >= _SMALL_CHANCE:
        return ""
    passing = "following it" if stage.kind == TREATMENT else "staying in follow-up"
    return (
        f"Poor overlap in {group.label}: at {stage.period}, some who had followed it so far have a probability of "
        f"{least_chances[stage]:.2g} of {passing}, so few people or none stand for them. Choose a rule that is "
        "realistic for everyone, or restrict the study with a query in " + argument("among") + "."
    )


def model_cautions(arms: Arms, people: People) -> list[str]:
    """Where a model that is pooled over the periods misses something that it could have read."""
    return [_ignores_the_history(arms, people.rows), _ignores_the_period(arms, people.rows)]


def _ignores_the_history(arms: Arms, rows: PanelRows) -> str:
    if not models_scores(arms.fits.recipe.weighting):
        return ""
    assert rows.roles.panel is not None
    treatment = rows.roles.treatment
    is_later = rows.period > 0
    histories = rows.period * len(rows.levels) + np.maximum(rows.previous_codes, 0)
    if not _reads_earlier_treatment(rows) and _misfits_treatment(arms, rows, is_later, rows.previous_codes):
        fault = "The model of the treatment does not read the earlier treatment, though that predicts the present one."
        terms = f"lag({treatment})"
    elif _misfits_treatment(arms, rows, np.ones(rows.n, bool), histories):
        fault = "The treatment depends on the period and the earlier treatment in a way that its model misses."
        terms = f"C({rows.roles.panel[1]}) * C(lag({treatment}))"
    else:
        return ""
    remedy = f"Add {terms} to " + argument("covariates") + "."
    return fault + " The weights are then wrong, even with no hidden confounding. " + remedy


def _reads_earlier_treatment(rows: PanelRows) -> bool:
    """Either through ``lag``, or through a column that the user has shifted."""
    columns_read = [name for names in rows.covariates.sources for name in names]
    if rows.table.reads_earlier(columns_read, rows.roles.treatment):
        return True
    return any(is_spanned(rows.previous_codes == code, rows.covariates.basis) for code in range(len(rows.levels)))


def _misfits_treatment(arms: Arms, rows: PanelRows, is_tested: Bools, groups: Ints) -> bool:
    return any(
        _misfits(rows.codes[is_tested] == code, scores[is_tested], rows.sample_weights[is_tested], groups[is_tested])
        for code, scores in enumerate(arms.fits.periods.scores)
    )


def _ignores_the_period(arms: Arms, rows: PanelRows) -> str:
    at_risk = rows.could_be_lost
    chances = arms.fits.periods.of_staying[0, at_risk]
    if not _misfits(~rows.is_lost[at_risk], chances, rows.sample_weights[at_risk], rows.period[at_risk]):
        return ""
    assert rows.roles.panel is not None
    return (
        "The share who are lost differs between the periods by more than the model of follow-up says, so its weights "
        f"are wrong. Add C({rows.roles.panel[1]}) to " + argument("censoring") + "."
    )


def _misfits(is_observed: Bools, chances: Floats, weights: Floats, groups: Ints) -> bool:
    """A chi-squared test of whether the counts in some groups are those that the chances lead one to expect."""
    if not len(groups):
        return False
    residuals = np.bincount(groups, weights * (is_observed - chances))
    variances = np.bincount(groups, weights**2 * chances * (1 - chances))
    has_enough = variances > 2 * np.mean(weights**2)  # A count with less variance than this is far from normal.
    statistic = np.sum(residuals[has_enough] ** 2 / variances[has_enough])
    return bool(has_enough.any() and special.chdtrc(has_enough.sum(), statistic) < _LEAST_P_VALUE)
