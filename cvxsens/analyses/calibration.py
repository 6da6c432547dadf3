"""How far each measured covariate moves the fitted odds when it is left out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from cvxsens.analyses.context import describe
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand, every_level
from cvxsens.arrays import Floats
from cvxsens.containers import grouped
from cvxsens.data.sample import Sample
from cvxsens.errors import ModelError, warned
from cvxsens.nuisance.fits import Fits, models_scores
from cvxsens.nuisance.folds import shuffled
from cvxsens.nuisance.learners import Training
from cvxsens.nuisance.propensity import Propensity, cross_fitted_scores
from cvxsens.nuisance.regression import Logistic
from cvxsens.results.calibration import Calibration
from cvxsens.results.report import notes_that_hold

_RUNS = 4


def calibrate(arms: Arms, estimand: Estimand, by: str) -> Calibration:
    recipe, sample = arms.fits.recipe, arms.sample
    design = sample.covariates
    left_out = grouped(
        (str(name), column)
        for column in design.varying.tolist()
        for name in ([design.terms[column]] if by == "term" else design.sources[column])
    )
    if not left_out:
        raise ModelError("calibrate leaves out each covariate in turn, and this study has none.")
    weighting = recipe.weighting if models_scores(recipe.weighting) else Logistic()
    notes = notes_that_hold(
        (True, "This is a guide, not a bound: a hidden confounder may be stronger than any that was measured."),
        (
            weighting is not recipe.weighting,
            "The study's weights have no odds to refit, so these come from a logistic regression.",
        ),
    )

    def log_odds(columns: list[int]) -> Floats:
        if isinstance(weighting, Propensity):
            return _log_odds(sample, cross_fitted_scores(weighting, Training.of(sample, design.without(columns))))
        version = sample.with_covariates(design.without(columns))
        refitted = Fits.of_full_sample(
            replace(recipe, sample=version, groups=every_level(version), weighting=weighting, outcome_model=None)
        )
        return _log_odds(sample, refitted.nominal.full_scores())

    if isinstance(weighting, Propensity) and _is_random(weighting, sample):
        moves, noise = _moves_beyond_noise(weighting, sample, list(left_out.values()))
        notes += warned(
            [
                f"The classifier is random, and refitting noise alone moves the odds by a factor of {noise:.3g} (95th "
                "percentile). So each term was shuffled, not left out, and its figures are shrunk to what exceeds that "
                "noise. A smoother classifier gives steadier ones."
            ]
        )
    else:
        full = log_odds([])
        moves = [full - log_odds(columns) for columns in left_out.values()]
    rows = [
        (name, *_quantiles(ratios, sample.sample_weights, [0.5, 0.95]), ratios.max())
        for name, ratios in zip(left_out, np.exp(np.abs(moves)), strict=True)
    ]
    frame = pd.DataFrame(rows, columns=["term", "median", "p95", "max"])
    return Calibration(_frame=frame, _context=describe(arms, estimand, None, notes))


def _log_odds(sample: Sample, scores: Floats, least: float = 1e-300) -> Floats:
    """Of each observation's own arm."""
    own = sample.codes == np.arange(len(sample.levels))[:, None]
    inside, outside = (np.maximum((scores * side).sum(axis=0), least) for side in (own, ~own))
    return np.log(inside) - np.log(outside)


def _is_random(weighting: Propensity, sample: Sample) -> bool:
    first, second = (cross_fitted_scores(weighting, Training.of(sample, sample.covariates, run)) for run in (0, 1))
    # A solver's tolerance alone moves the scores a little when the observations come in another order.
    return bool(np.abs(first - second).max() > 1e-3)


def _moves_beyond_noise(weighting: Propensity, sample: Sample, terms: list[list[int]]) -> tuple[list[Floats], float]:
    """Each term's moves in log odds when it is shuffled across the observations, and the typical size of the noise.

    A term that tells nothing is just one more shuffle of itself. So the moves are scaled to the excess of the mean
    square between a true and a shuffled fit over that between two shuffled ones, which is 0 for such a term.
    """
    design, sample_weights = sample.covariates, sample.sample_weights
    values = [sample_weights, np.nan_to_num(sample.outcome), sample.codes, *design.matrix.T]
    orders = [shuffled(values, sample.clusters, run) for run in range(_RUNS + 1)]

    def log_odds(columns: list[int], first_seed: int) -> Floats:
        runs = []
        for run in range(_RUNS):
            matrix = design.matrix.copy()
            matrix[orders[-1][:, None], columns] = design.matrix[orders[run][:, None], columns]
            training = Training.of(sample, replace(design, matrix=matrix), first_seed + run)
            # A score of 0 from a vote of trees is itself noise, so none counts as less than one observation's share.
            runs.append(_log_odds(sample, cross_fitted_scores(weighting, training), 1 / sample.n))
        return np.array(runs)

    full, moves, noises = log_odds([], 0), [], []
    for columns in terms:
        without = log_odds(columns, _RUNS)
        move = full.mean(axis=0) - without.mean(axis=0)
        excess = sample_weights @ (
            np.mean((full[:, None] - without) ** 2, axis=(0, 1)) - 2 * without.var(axis=0, ddof=1)
        )
        moves.append(move * np.sqrt(np.clip(excess / (sample_weights @ move**2 or 1), 0, 1)))
        noises.append(_quantiles(np.abs(without[0] - without[1]), sample_weights, [0.95])[0])
    return moves, float(np.exp(np.median(noises)))


def _quantiles(values: Floats, weights: Floats, levels: list[float]) -> Floats:
    """NumPy's default rule, with whole-number weights counting as repeated observations."""
    order = np.argsort(values)
    reached = np.cumsum(weights[order] * max(1.0, len(weights) / weights.sum()))
    places = (reached[-1] - 1) * np.array(levels)
    below, above = (values[order][np.searchsorted(reached[:-1], np.floor(places) + step)] for step in (0.5, 1.5))
    return below + (places % 1) * (above - below)
