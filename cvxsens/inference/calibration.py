"""How far each measured covariate moves the fitted odds when it is left out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from cvxsens.arrays import Floats
from cvxsens.data.sample import Sample
from cvxsens.errors import ModelError
from cvxsens.inference.context import describe
from cvxsens.inference.estimands import Estimand, every_level
from cvxsens.inference.point import require_fitted
from cvxsens.nuisance.fits import Fits
from cvxsens.nuisance.regression import Logistic
from cvxsens.results.calibration import Calibration


def calibrate(fits: Fits, estimand: Estimand, by: str) -> Calibration:
    recipe, sample = fits.recipe, fits.recipe.sample
    design = sample.covariates
    left_out: dict[str, list[int]] = {}
    for column in design.varying.tolist():
        for name in [design.terms[column]] if by == "term" else design.sources[column]:
            left_out.setdefault(str(name), []).append(column)
    if not left_out:
        raise ModelError("calibrate leaves out each covariate in turn, and this study has none.")
    notes = ["This is a guide, not a bound: a hidden confounder may be stronger than any that was measured."]
    weighting = recipe.weighting
    if not weighting._models_scores:
        weighting = Logistic()
        notes.append("The study's weights have no odds to refit, so these come from a logistic regression.")

    def log_odds(version: Sample) -> Floats:
        refitted = Fits.of_full_sample(
            replace(recipe, sample=version, groups=every_level(version), weighting=weighting, outcome_model=None)
        )
        require_fitted(refitted)
        assert refitted.nominal.scores is not None
        scores, own = refitted.nominal.scores, sample.codes == np.arange(len(sample.levels))[:, None]
        return np.log(np.maximum((scores * own).sum(axis=0), 1e-300)) - np.log(
            np.maximum((scores * ~own).sum(axis=0), 1e-300)
        )

    full, rows = log_odds(sample), []
    for name, columns in left_out.items():
        ratios = np.exp(np.abs(full - log_odds(sample.with_covariates(design.without(columns)))))
        rows.append((name, *_quantiles(ratios, sample.sample_weights, [0.5, 0.95]), ratios.max()))
    frame = pd.DataFrame(rows, columns=["term", "median", "p95", "max"])
    return Calibration(_frame=frame, _context=describe(fits, estimand, None, notes))


def _quantiles(values: Floats, weights: Floats, levels: list[float]) -> Floats:
    """NumPy's default rule, with whole-number weights counting as repeated rows."""
    order = np.argsort(values)
    reached = np.cumsum(weights[order] * max(1.0, len(weights) / weights.sum()))
    places = (reached[-1] - 1) * np.array(levels)
    below, above = (values[order][np.searchsorted(reached[:-1], np.floor(places) + step)] for step in (0.5, 1.5))
    return below + (places % 1) * (above - below)
