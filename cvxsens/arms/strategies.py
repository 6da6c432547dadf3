"""From a long table and an estimand to the people of a panel, and the strategies that each of them follows."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from cvxsens.arms.contrasts import Contrast, Policy, chances_under, expressions_of, rules_of
from cvxsens.arms.populations import Among
from cvxsens.arms.resolution import NamedEstimand
from cvxsens.arms.statistics import RestrictedMean, Risk, Statistic
from cvxsens.arrays import Ints
from cvxsens.data.design import Formula
from cvxsens.data.panel_rows import PanelRows
from cvxsens.data.people import People
from cvxsens.data.sample import Roles
from cvxsens.data.terms import Terms
from cvxsens.errors import DataError, ModelError, argument, listing, python_only
from cvxsens.nuisance.fits import models_scores
from cvxsens.nuisance.given import Given
from cvxsens.nuisance.weighting import Weighting


def checked_panel(panel: object) -> tuple[Hashable, Hashable] | None:
    match panel:
        case None:
            return None
        case [Hashable() as person, Hashable() as time] if person != time:
            return person, time
    raise ModelError(
        argument("panel", python="panel") + f" takes the names of two columns, the person and the time, not {panel!r}.",
        argument="panel",
    )


def check_pairings(
    estimand: NamedEstimand, among: Among, weighting: Weighting, outcome_model: object, is_time_quantile: bool
) -> None:
    """Refuse what has no meaning for a treatment over time."""
    if among.by_score is not None or (isinstance(estimand, str) and estimand != "ate"):
        raise ModelError(
            "A panel compares strategies of treatment in everyone. Who is treated, and each propensity score, change "
            "from period to period, so they define no population. Use the average effect, a contrast or a rule, and "
            "pick people by their first row with a query in " + argument("among") + ".",
            argument="estimand",
        )
    if isinstance(estimand, Contrast) and expressions_of(estimand):
        raise ModelError(
            "In a panel, a contrast's coefficients must be numbers, since an expression would change from row to row. "
            "Use a rule, or conditional effects.",
            argument="estimand",
        )
    if not (models_scores(weighting) or (isinstance(weighting, Given) and weighting.propensity is not None)):
        raise ModelError(
            "A panel needs each row's probability of its treatment, and these weights give none. Use the default "
            "weights"
            + python_only(", Propensity(classifier)")
            + " or "
            + argument("given_propensity", python="Given(propensity=column)")
            + ".",
            argument="weights",
        )
    if outcome_model is not None:
        raise ModelError(
            "In a panel, augmenting would take a chain of outcome models, one for each period, and one model cannot "
            "stand in for those. Leave " + argument("outcome_model") + " out.",
            argument="outcome_model",
        )
    if is_time_quantile:
        raise ModelError(
            "In a panel, who has followed a strategy and all the fits depend on the horizon, and a quantile of a time "
            "has none. Use a risk or a restricted mean, or read the time from the curves.",
            argument="statistic",
        )


def people_of(
    data: object, roles: Roles, drop_missing: bool, estimand: NamedEstimand, statistic: Statistic | None
) -> People:
    horizon = statistic.horizon if isinstance(statistic, Risk | RestrictedMean) else None
    rows = PanelRows(data, roles, drop_missing, horizon)
    _require_baseline_selection(rows)
    strategies = _of_policy(estimand, rows) if isinstance(estimand, Policy) else _of_levels(rows)
    rows = rows.with_strategies(tuple(strategies), np.array(list(strategies.values())))
    if horizon is not None:
        rows = rows.before(horizon)
    people = People(rows, has_follow_up=bool(rows.is_lost.any()))
    if not people.responded.any():
        raise DataError(
            f"The outcome {roles.outcome!r} is missing in every row of the last period, "
            f"{rows.period_words(int(rows.period.max()))}. It is read from there, so put it in each person's last row.",
            argument="outcome",
        )
    return people


def _require_baseline_selection(rows: PanelRows) -> None:
    if rows.roles.selection is None:
        return
    lags = [name for name in Formula(rows.roles.selection, rows.table).columns if name in rows.table.lags]
    if lags:
        raise ModelError(
            f"A target is matched to each person's first row, so its terms cannot read {listing(lags)}. They default "
            "to the covariates: name the baseline ones in "
            + argument("target_terms", python="Target(population, terms)")
            + ".",
            argument="among",
        )


def _of_levels(rows: PanelRows) -> dict[Hashable, Ints]:
    return {level: np.full(rows.n, code) for code, level in enumerate(rows.levels)}


def _of_policy(policy: Policy, rows: PanelRows) -> dict[Hashable, Ints]:
    """The treatment that each rule gives each row. A rule is called by its text, unless it is just a level."""
    name = argument("policy", python=repr(policy))
    strategies = {}
    for rule in rules_of(policy):
        text = None
        if isinstance(rule, Terms) and rule in rows.expressions:
            text = rule.spec
            columns, _ = rows.expressions[rule]
            rows.require_pretreatment(columns, "estimand", "A rule may read only its earlier values, with lag.")
        chances = chances_under(rule, rows, name)
        if not np.all(chances.max(axis=0) == 1):
            raise ModelError(
                name + " gives probabilities of treatment. In a panel a person either follows a rule or does not, so "
                "it must give each row one level.",
                argument="estimand",
            )
        treatments = chances.argmax(axis=0)
        strategies[text or rows.levels[treatments[0]]] = treatments
    if len({treatments.tobytes() for treatments in strategies.values()}) < len(rules_of(policy)):
        raise ModelError("The estimand is 0, since the two rules are the same. Check them.", argument="estimand")
    return strategies
