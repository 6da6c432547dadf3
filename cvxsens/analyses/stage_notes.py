"""What a result says of the stages: which were doubted, and what the fitted weights of the others assume."""

from __future__ import annotations

import math
from collections.abc import Sequence

from cvxsens.arms.build import Arms
from cvxsens.arms.stage import FOLLOW_UP, OVERALL, SELECTION, TREATMENT, stages_of
from cvxsens.data.people import People
from cvxsens.data.sample import Sample
from cvxsens.endpoints.answer import Answer
from cvxsens.models.in_words import stages_in_words


def stage_notes(arms: Arms, answers: Sequence[Answer], names_model: bool = True) -> list[str]:
    """``names_model`` says whether to name the model of follow-up, which a methods paragraph has done already."""
    doubted = [{scoped.stage_kind(arms.sample) for scoped in answer.sets} for answer in answers]
    in_any = {kind for kinds in doubted for kind in kinds}
    # Alone, a set on the product leaves every stage free.
    fitted = [] if {OVERALL} in doubted else [kind for kind in stages_of(arms.sample) if kind not in in_any]
    notes = [
        _doubted_and_fitted(arms.sample, doubted, fitted),
        _on_periods(arms.sample) if in_any & {TREATMENT, FOLLOW_UP} else "",
        _on_settled_rows(arms) if TREATMENT in in_any else "",
        _on_selection(arms, is_doubted=SELECTION not in fitted),
        _on_follow_up(arms, is_doubted=FOLLOW_UP not in fitted, names_model=names_model),
    ]
    return list(filter(None, notes))


def _doubted_and_fitted(sample: Sample, doubted: Sequence[set[str]], fitted: Sequence[str]) -> str:
    """``doubted`` has the kinds of stage that each model names."""
    stages = stages_of(sample)
    if len(stages) < 2 or not doubted:
        return ""
    by_all = [kind for kind in [*stages, OVERALL] if all(kind in kinds for kinds in doubted)]
    by_some = [kind for kind in [*stages, OVERALL] if kind not in by_all and any(kind in kinds for kinds in doubted)]
    said = []
    if by_all:
        said.append(f"The sensitivity model doubts the weights for {stages_in_words(by_all, sample)}.")
    if by_some:
        said.append(f"Some of the models doubt the weights for {stages_in_words(by_some, sample)}.")
    if fitted:
        said.append(f"Those for {stages_in_words(fitted, sample)} are taken as fitted.")
    return " ".join(said)


def _on_periods(sample: Sample) -> str:
    if not isinstance(sample, People) or len(sample.rows.by_period) < 2:
        return ""
    return (
        f"The model holds in each of the {len(sample.rows.by_period)} periods, so what it allows compounds. A gamma "
        "for each period is not one for the whole course."
    )


def _on_settled_rows(arms: Arms) -> str:
    if not isinstance(arms.sample, People):
        return ""
    n_settled = (~arms.fits.recipe.period_models.is_modelled).sum()
    if not n_settled:
        return ""
    return f"In {n_settled:,} rows the history settles the treatment. They have the weight 1, which is not doubted."


def _on_selection(arms: Arms, is_doubted: bool) -> str:
    stacked = arms.fits.recipe.stacked
    if stacked is None:
        return ""
    assert stacked.roles.selection is not None
    terms = stacked.roles.labels.terms(stacked.roles.selection)
    note = f"Being in the study is assumed to be independent of the outcomes, given {terms}"
    note += ", but for what the model allows." if is_doubted else "."
    if not stacked.has_individuals:
        return f"{note} The target's means are taken as exact, so an interval ignores their sampling error."
    note += f" A resample draws the target's {stacked.n_in_target:,} rows apart from the study's."
    if (stacked.sample_weights[stacked.study.n :] != 1).any():
        note += (
            " It takes each row for one person, so an interval ignores a survey's clusters, and is too wide if the "
            "rows are a census's cells."
        )
    return note


def _on_follow_up(arms: Arms, is_doubted: bool, names_model: bool) -> str:
    roles = arms.sample.roles
    terms = "" if roles.censoring is None else roles.labels.terms(roles.censoring)
    and_terms = f" and these terms: {terms}" if terms else ""
    ending = ", but for what the model allows." if is_doubted else "."
    if isinstance(arms.sample, People):
        note = (
            "Loss to follow-up after each period is assumed to be independent of the outcome and of any hidden "
            f"confounder, given the period's treatment{and_terms}{ending}"
        )
        if names_model:
            note += " Those who stay are weighted by a logistic model of it."
        if (arms.sample.rows.times_of_loss_within < math.inf).any():
            note += " Losses within a period all count at their median time, so shorter periods are more exact."
        return note if arms.sample.has_follow_up else ""
    if roles.censoring is not None:
        loss_model = "Cox" if arms.measure.is_timed else "logistic"
        note = (
            "Loss to follow-up is assumed to be independent of the outcome and of any hidden confounder, given the "
            f"arm{and_terms}{ending}"
        )
        if names_model:
            note += f" Complete observations are weighted by a {loss_model} model of it."
        return note
    if arms.measure.is_timed:
        return f"Censoring is assumed to be independent of the time and of the covariates within each arm{ending}"
    return ""
