"""How far each measured covariate moves the fitted odds when it is left out."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxsens.analyses.context import describe
from cvxsens.analyses.stage_notes import stage_notes
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand, every_level
from cvxsens.arms.stage import FOLLOW_UP, SELECTION, TREATMENT
from cvxsens.arrays import Bools, Floats
from cvxsens.data.design import Design
from cvxsens.data.panel_rows import PanelRows
from cvxsens.data.people import People
from cvxsens.data.sample import Sample
from cvxsens.endpoints.requirements import require_one_horizon
from cvxsens.errors import ModelError, argument, warned
from cvxsens.models.in_words import bias_at
from cvxsens.nuisance.fits import Fits, Recipe, models_scores
from cvxsens.nuisance.folds import shuffled
from cvxsens.nuisance.learners import Training
from cvxsens.nuisance.propensity import Propensity, cross_fitted_scores
from cvxsens.nuisance.regression import Logistic
from cvxsens.nuisance.selection import selection_model
from cvxsens.results.calibration import Calibration

_LEAST_SCORE = 1e-300
_RUNS = 4
"""How often a random classifier is refitted with each term shuffled, and with none."""


def calibrate(arms: Arms, estimand: Estimand, by: str, stage: str) -> Calibration:
    moves = _MOVES_AT[stage](arms, by)
    if not moves.by_term:
        raise ModelError("calibrate leaves out each covariate in turn, and this study has none.")
    rows = []
    for (name, move), (period, members) in itertools.product(moves.by_term.items(), _by_period(moves)):
        odds_ratios = np.exp(np.abs(move[members]))
        median, p95 = _quantiles(odds_ratios, moves.table.sample_weights[moves.rows][members], [0.5, 0.95])
        rows.append({"term": name, "median": median, "p95": p95, "max": odds_ratios.max(), **period})
    notes = ["This is a guide, not a bound: a hidden confounder may be stronger than any that was measured."]
    context = describe(arms, estimand, None, [*notes, *moves.notes])
    # What the fitted weights assume of the outcome plays no part here, and a model beside it may doubt just that.
    assumptions = stage_notes(arms, answers=[])
    notes = [note for note in context.notes if note not in assumptions]
    context = replace(context, notes=tuple(notes), bias=bias_at(stage, arms.sample))
    return Calibration(_frame=pd.DataFrame(rows), _context=context, _odds_of=moves.odds_of)


class _Moves(NamedTuple):
    """How far leaving out each term moves the log odds of some observations."""

    by_term: dict[str, Floats]
    table: Sample
    odds_of: str
    rows: Bools | slice = slice(None)
    """Those observations, if they are not the whole table."""
    notes: Sequence[str] = ()


def _by_period(moves: _Moves) -> list[tuple[dict[str, Hashable], Bools | slice]]:
    """The observations of each period, with the column that names it. Outside a panel they are all together."""
    if not isinstance(moves.table, PanelRows):
        return [({}, slice(None))]
    periods = moves.table.period[moves.rows]
    return [({"period": moves.table.table.periods[period]}, periods == period) for period in np.unique(periods)]


def _moves_by_refitting(design: Design, by: str, log_odds: Callable[[Design], Floats]) -> dict[str, Floats]:
    left_out = columns_by_name(design, by)
    if not left_out:
        return {}
    full = log_odds(design)
    return {name: full - log_odds(design.without(columns)) for name, columns in left_out.items()}


def _of_treatment(arms: Arms, by: str) -> _Moves:
    recipe = replace(arms.fits.recipe, stacked=None)
    if isinstance(recipe.sample, People):
        recipe = replace(recipe, sample=arms.fits.recipe.period_models.modelled_rows)
    sample = recipe.sample
    notes = []
    if not models_scores(recipe.weighting):
        recipe = replace(recipe, weighting=Logistic())
        notes.append("The study's weights have no odds to refit, so these come from a logistic regression.")

    left_out = columns_by_name(sample.covariates, by)
    if left_out and isinstance(recipe.weighting, Propensity) and _is_random(recipe.weighting, sample):
        moves, noise = _moves_beyond_noise(recipe.weighting, sample, list(left_out.values()))
        by_term = dict(zip(left_out, moves, strict=True))
        note = (
            f"The classifier is random, and refitting noise alone moves the odds by a factor of {noise:.3g} (95th "
            "percentile). So each term was shuffled, not left out, and its figures are shrunk to what exceeds that "
            "noise. A smoother classifier gives steadier ones."
        )
        notes += warned([note])
    else:
        by_term = _moves_by_refitting(sample.covariates, by, partial(_log_odds_of_own_arm, recipe))
    return _Moves(by_term, sample, "an observation's arm", notes=notes)


def _of_selection(arms: Arms, by: str) -> _Moves:
    stacked = arms.fits.recipe.stacked
    assert stacked is not None

    def log_odds(design: Design) -> Floats:
        selection = selection_model(stacked.with_covariates(design)).fit(arms.fits.draws_of_everyone)
        if selection.failures:
            raise selection.failures[0].with_traceback(None)
        return np.log(np.maximum(selection.weights[0], _LEAST_SCORE))

    return _Moves(_moves_by_refitting(stacked.covariates, by, log_odds), arms.sample, "being in the study")


def _of_follow_up(arms: Arms, by: str) -> _Moves:
    """The odds are those of the complete observations that could have been lost, since only they have any."""
    require_one_horizon(arms, "Calibrating follow-up")
    model = None if arms.measure.loss is None else arms.measure.loss.model
    draws = arms.fits.draws
    if isinstance(arms.sample, People):
        model = arms.fits.recipe.period_models.of_follow_up
        draws = draws.of(arms.fits.recipe.period_models.rows_at_risk)
    if model is None:
        raise ModelError("calibrate leaves out each term of " + argument("censoring") + " in turn, and there are none.")
    could_be_lost = ~model.lost & (model.chances(draws)[0][0] < 1)
    if not could_be_lost.any():
        raise ModelError("No one was lost to follow-up, so there are no odds to calibrate.")

    def log_odds(design: Design) -> Floats:
        (chances,), failures = model.refitted_to(design).chances(draws)
        if failures:
            raise failures[0].with_traceback(None)
        return np.log(np.maximum(1 / chances[could_be_lost] - 1, _LEAST_SCORE))

    return _Moves(_moves_by_refitting(model.design, by, log_odds), draws.sample, "staying in follow-up", could_be_lost)


_MOVES_AT = {SELECTION: _of_selection, TREATMENT: _of_treatment, FOLLOW_UP: _of_follow_up}


def columns_by_name(design: Design, by: str) -> dict[str, list[int]]:
    """The design's columns that are left out together: those of a term, or all that read a column of the table."""
    columns: dict[str, list[int]] = {}
    for column in design.varying.tolist():
        names = [design.terms[column]] if by == "term" else design.sources[column]
        for name in names:
            columns.setdefault(str(name), []).append(column)
    return columns


def _log_odds_of_own_arm(recipe: Recipe, design: Design) -> Floats:
    """Those of the propensity model, refitted to a design."""
    sample = recipe.sample
    if isinstance(recipe.weighting, Propensity):
        scores = cross_fitted_scores(recipe.weighting, Training.of(sample, design))
    else:
        reduced = sample.with_covariates(design)
        groups = () if isinstance(sample, PanelRows) else every_level(reduced)  # A history may settle a treatment.
        reduced_recipe = replace(recipe, sample=reduced, groups=groups, outcome_model=None)
        scores = Fits.of_full_sample(reduced_recipe).nominal.full_scores()
    return _log_odds(sample, scores)


def _log_odds(sample: Sample, scores: Floats, least_score: float = _LEAST_SCORE) -> Floats:
    """Each observation's log odds of being in its own arm."""
    is_own_arm = sample.codes == np.arange(len(sample.levels))[:, None]
    inside = np.sum(scores, axis=0, where=is_own_arm)
    outside = np.sum(scores, axis=0, where=~is_own_arm)
    return np.log(np.maximum(inside, least_score)) - np.log(np.maximum(outside, least_score))


def _is_random(weighting: Propensity, sample: Sample) -> bool:
    first = cross_fitted_scores(weighting, Training.of(sample, sample.covariates, 0))
    second = cross_fitted_scores(weighting, Training.of(sample, sample.covariates, 1))
    # A solver's tolerance alone moves the scores a little when the observations come in another order.
    return bool(np.abs(first - second).max() > 1e-3)


def _moves_beyond_noise(weighting: Propensity, sample: Sample, terms: list[list[int]]) -> tuple[list[Floats], float]:
    """Each term's moves in log odds when it is shuffled across the observations, and the noise as a typical factor."""
    design = sample.covariates
    sort_keys = [sample.sample_weights, np.nan_to_num(sample.outcome), sample.codes, *design.matrix.T]
    *source_orders, target_order = [shuffled(sort_keys, sample.clusters, run) for run in range(_RUNS + 1)]

    def log_odds_by_run(shuffled_columns: list[int], first_seed: int) -> Floats:
        runs = []
        for seed, source_order in enumerate(source_orders, first_seed):
            matrix = design.matrix.copy()
            matrix[target_order[:, None], shuffled_columns] = design.matrix[source_order[:, None], shuffled_columns]
            scores = cross_fitted_scores(weighting, Training.of(sample, replace(design, matrix=matrix), seed))
            # A score of 0 from a vote of trees is itself noise, so none counts as less than one observation's share.
            runs.append(_log_odds(sample, scores, least_score=1 / sample.n))
        return np.array(runs)

    true_runs = log_odds_by_run([], first_seed=0)
    moves = []
    noises = []
    for columns in terms:
        shuffled_runs = log_odds_by_run(columns, first_seed=_RUNS)
        moves.append(_shrunk_move(true_runs, shuffled_runs, sample.sample_weights))
        noise = np.abs(shuffled_runs[0] - shuffled_runs[1])
        noises.append(_quantiles(noise, sample.sample_weights, [0.95]))
    return moves, float(np.exp(np.median(noises)))


def _shrunk_move(true_runs: Floats, shuffled_runs: Floats, sample_weights: Floats) -> Floats:
    """The mean move in each observation's log odds, shrunk to the part that noise does not explain.

    A term that tells nothing is just one more shuffle of itself. So the moves are scaled to the excess of the mean
    square between a true and a shuffled fit over that between two shuffled ones, which is 0 for such a term.
    """
    move = true_runs.mean(axis=0) - shuffled_runs.mean(axis=0)
    true_to_shuffled = np.mean((true_runs[:, None] - shuffled_runs) ** 2, axis=(0, 1))
    between_shuffled = 2 * shuffled_runs.var(axis=0, ddof=1)
    excess = sample_weights @ (true_to_shuffled - between_shuffled)
    total = sample_weights @ move**2
    share = np.clip(excess / (total or 1), 0, 1)
    return move * np.sqrt(share)


def _quantiles(values: Floats, weights: Floats, quantile_levels: Sequence[float]) -> Floats:
    """Quantiles by NumPy's default rule, with whole-number weights counting as repeated observations."""
    order = np.argsort(values)
    sorted_values = values[order]
    repeats = weights[order] * max(1.0, len(weights) / weights.sum())
    ranks = np.cumsum(repeats)
    positions = (ranks[-1] - 1) * np.array(quantile_levels)
    below = sorted_values[np.searchsorted(ranks[:-1], np.floor(positions) + 0.5)]
    above = sorted_values[np.searchsorted(ranks[:-1], np.floor(positions) + 1.5)]
    return below + (positions % 1) * (above - below)
