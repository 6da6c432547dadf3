"""The fitted propensity scores, as a table and as a picture."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import every_level
from cvxsens.arms.question import Question
from cvxsens.arms.setup import require_scores
from cvxsens.arms.stage import FOLLOW_UP, SELECTION, TREATMENT, require_stage
from cvxsens.arrays import Floats
from cvxsens.data.people import People
from cvxsens.data.treatment import find_level
from cvxsens.endpoints.requirements import require_one_horizon
from cvxsens.errors import ModelError, python_only
from cvxsens.results.plots import Axes


def _fitted(arms: Arms) -> Floats:
    require_stage(TREATMENT, arms.sample, "The propensity")
    if isinstance(arms.sample, People):
        arms.fits.require_fitted()
        return arms.fits.periods.scores
    require_scores(arms.fits.recipe, "Showing the propensity")
    return arms.fits.nominal.full_scores()


def scores(arms: Arms) -> pd.Series | pd.DataFrame:
    sample = arms.fits.recipe.rows
    fitted = _fitted(arms).copy()
    if sample.treated is not None:
        return pd.Series(fitted[sample.treated], sample.table.index, name="propensity")
    return pd.DataFrame(fitted.T, sample.table.index, pd.Index(sample.levels, name=sample.roles.treatment))


class _Picture(NamedTuple):
    """Some groups' scores, their sample weights and their shares in the population; and what the scores are."""

    groups: dict[str, tuple[Floats, Floats, Floats]]
    words: str
    title: str


def plot(arms: Arms, stage: str, treatment_level: Hashable | None, ax: Axes | None) -> Axes:
    from cvxsens.results.plots.scores import plot_scores

    if stage == TREATMENT:
        picture = _of_treatment(arms, treatment_level)
    elif treatment_level is not None:
        raise ModelError(f"level picks a treatment's probability, and the stage {stage!r} has just one. Leave it out.")
    else:
        picture = _of_selection(arms) if stage == SELECTION else _of_follow_up(arms)
    is_narrowed = arms.population.kept is not None or arms.population.tilt is not None
    return plot_scores(*picture, arms.population.words if is_narrowed else "", ax)


def _of_selection(arms: Arms) -> _Picture:
    arms.fits.require_fitted()
    fitted = arms.fits.recipe.selection_model.scores
    if fitted is None:
        raise ModelError(
            "A target's means give no one a probability of being in the study."
            + python_only(" See plot_balance(stage='selection').", " Leave the plot of the scores out.")
        )
    everyone = arms.everyone
    shares = _shares_in_population(arms)
    is_in_study = everyone.codes >= 0
    members = {"study": is_in_study, "target": ~is_in_study}
    groups = {name: (fitted[rows], everyone.sample_weights[rows], shares[rows]) for name, rows in members.items()}
    return _Picture(groups, "Fitted probability of being in the study", "Selection scores by table")


def _of_follow_up(arms: Arms) -> _Picture:
    require_one_horizon(arms, "A plot of follow-up")
    plain = arms.asking(Question(arms.population, arms.measure))
    groups: dict[str, tuple[Floats, Floats, Floats]] = {}
    for group in arms.groups:
        arm = plain.one(group)
        stages = [arm.at(stage.name) for stage in arm.stages if stage.name.kind == FOLLOW_UP]
        chances = np.concatenate([1 / at_stage.nominal for at_stage in stages])
        sample_weights = np.concatenate([at_stage.sample.sample_weights[at_stage.observations] for at_stage in stages])
        groups[group.name] = (chances, sample_weights, np.ones(len(chances)))
    return _Picture(
        groups, "Fitted probability of staying in follow-up, among those whose outcome was seen", "Follow-up by arm"
    )


def _of_treatment(arms: Arms, treatment_level: Hashable | None) -> _Picture:
    sample = arms.fits.recipe.rows
    fitted = _fitted(arms)
    groups = every_level(sample)
    code = sample.treated
    if treatment_level is not None:
        code = find_level(treatment_level, sample.levels, "level", ModelError)
    if code is None:
        shown = fitted.min(axis=0)
        words = f"Least fitted probability of any level of {sample.roles.labels(sample.roles.treatment)}"
    elif sample.roles.panel is not None:
        shown = fitted[code]
        words = f"Fitted probability of {groups[code].name}, in the rows of all periods"
    else:
        shown = fitted[code]
        words = f"Fitted probability of being in {groups[code].label}"
    if code:  # Of two arms, the one whose probability is shown then comes first.
        groups = groups[::-1]

    shares = _shares_in_population(arms)
    by_arm = {}
    for group in groups:
        members = group.observations
        by_arm[group.name] = (shown[members], sample.sample_weights[members], shares[sample.owners(members)])
    return _Picture(by_arm, words, "Propensity scores by arm")


def _shares_in_population(arms: Arms) -> Floats:
    """How far each observation counts in the population, from 0 to 1."""
    population = arms.population
    shares = np.ones(arms.everyone.n)
    if population.tilt is not None:
        shares *= population.tilt(arms.fits.nominal)[0]
    if population.kept is not None:
        shares *= population.kept
    return shares / (shares.max() or 1.0)
