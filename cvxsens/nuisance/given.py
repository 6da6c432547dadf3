"""Nominal weights that the user already has."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxsens.arrays import Floats
from cvxsens.data.draws import Draws, Group
from cvxsens.data.sample import Sample
from cvxsens.errors import DataError, ModelError, argument
from cvxsens.nuisance.weighting import Nominal, Weighting, WeightModel, check_weights, describe_weights, weight_model


@dataclass(frozen=True, kw_only=True)
class Given(Weighting):
    """Nominal weights from a column of the table.

    A resample cannot refit them, so an interval ignores that they were estimated. The result says so.

    Parameters
    ----------
    propensity : column name, optional
        Each observation's probability of being treated, or of responding. For a `Contrast` of levels other than 0 and
        1, its probability of the level that it received. Every value must lie strictly between 0 and 1,
        except in a panel, where a history may settle the treatment.
    weights : column name, optional
        Non-negative weights for the study's estimand, without the sample weights. They are scaled so that each arm
        sums to the size of its target population. Observations with the weight 0, such as the unmatched, are dropped.
        Other weights in an arm that the estimand does not weight are not used, and there is a warning if they vary.

    Examples
    --------
    >>> table = cs.datasets.nhefs().assign(score=0.25)
    >>> study = cs.Study(table, outcome="wt82_71", treatment="qsmk", missing="drop",
    ...                  weights=cs.Given(propensity="score"))
    >>> round(study.estimate, 2)
    2.54
    """

    propensity: Hashable | None = None
    weights: Hashable | None = None

    def __post_init__(self) -> None:
        has_exactly_one = (self.propensity is None) != (self.weights is None)
        if not has_exactly_one or not isinstance(_column(self), Hashable):
            raise ModelError("Given needs the name of one column, as either propensity= or weights=.")


def _column(weighting: Given) -> Hashable:
    return weighting.weights if weighting.propensity is None else weighting.propensity


@check_weights.register
def _check(weighting: Given, sample: Sample, groups: Sequence[Group]) -> None:
    table = sample.table
    if weighting.propensity is None:
        weights = table.numbers(weighting.weights, "weight")
        table.refuse_rows(weights < 0, f"The weight {weighting.weights!r} is negative in")
        return
    propensities = table.numbers(weighting.propensity, "propensity")
    if sample.roles.panel is not None:  # A history may settle the treatment.
        table.refuse_rows(
            np.abs(propensities - 0.5) > 0.5, f"The propensity {weighting.propensity!r} is no probability in"
        )
        return
    table.refuse_rows(
        (propensities < 1e-100) | (propensities >= 1),
        f"The propensity {weighting.propensity!r} is 0, 1 or beyond in",
        ", which then have no counterpart in the other arm. Nothing is clipped: clip or drop those observations "
        "yourself.",
    )


@weight_model.register
def _model(weighting: Given, sample: Sample, groups: Sequence[Group]) -> WeightModel:
    if weighting.propensity is None:
        return partial(_from_weights, weighting.weights, groups)
    return partial(_from_propensities, weighting.propensity, groups)


def chances_of_own_level(column: Hashable, sample: Sample) -> Floats:
    """From a column of given propensities, each observation's probability of the level that it had."""
    propensities = sample.table.numbers(column, "propensity")
    if sample.treated is None:
        return propensities
    return np.where(sample.codes == sample.treated, propensities, 1 - propensities)


def _from_propensities(column: Hashable, groups: Sequence[Group], draws: Draws) -> Nominal:
    sample = draws.sample
    n_levels = len(sample.levels)
    of_own_level = chances_of_own_level(column, sample)
    of_other_level = 1 - of_own_level if n_levels == 2 else np.nan
    is_own_level = sample.codes == np.arange(n_levels)[:, None]
    scores = np.where(is_own_level, of_own_level, of_other_level)
    odds_against = (1 - of_own_level) / np.maximum(of_own_level, 1e-100)
    # Every resample has the same scores.
    find_scores = partial(np.broadcast_to, scores, (len(draws), n_levels, sample.n))
    odds_against = np.broadcast_to(odds_against, draws.sample_weights.shape)
    return Nominal.from_odds(odds_against, groups, find_scores)


def _from_weights(column: Hashable, groups: Sequence[Group], draws: Draws) -> Nominal:
    """Scale the given weights so that, in each resample, each arm sums to the size of its target population."""
    weights = draws.sample.table.numbers(column, "weight")
    nominal = Nominal({})
    for group in groups:
        in_arm = weights[group.observations]
        totals = draws.sample_weights[:, group.observations] @ in_arm
        for b in np.flatnonzero(totals == 0):
            nominal.failures[int(b)] = DataError(f"The weight {column!r} is zero throughout {group.label}.")
        target_sizes = draws.sample_weights @ group.in_target
        scales = target_sizes / np.where(totals > 0, totals, 1.0)
        nominal.weights[group.code] = np.outer(scales, in_arm)
    return nominal


def unused_weights(weighting: Weighting, sample: Sample, groups: Sequence[Group]) -> list[str]:
    """A caution for each arm whose given weights vary, although the estimand does not weight it."""
    if not isinstance(weighting, Given) or weighting.weights is None:
        return []
    weights = sample.table.numbers(weighting.weights, "weight")
    cautions: list[str] = []
    for group in groups:
        in_arm = weights[group.observations]
        if not group.weighted and np.ptp(in_arm) > 1e-6 * in_arm.max():
            cautions.append(
                f"The weights in {weighting.weights!r} vary in {group.label}, which this estimand does not weight, so "
                "they are not used there. If they are for the whole sample, use " + argument("estimand", "ate") + ". "
                "If they define the target population, put them in " + argument("sample_weights") + " for that arm."
            )
    return cautions


@describe_weights.register
def _describe(weighting: Given, sample: Sample) -> str:
    return f"given in the column {_column(weighting)!r}"
