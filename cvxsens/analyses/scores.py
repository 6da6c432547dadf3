"""The fitted propensity scores, as a table and as a picture."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import every_level
from cvxsens.arms.setup import require_scores
from cvxsens.arrays import Floats
from cvxsens.data.treatment import find_level
from cvxsens.errors import ModelError
from cvxsens.results.plots import Axes


def _fitted(arms: Arms) -> Floats:
    require_scores(arms.fits.recipe, "Showing the propensity")
    return arms.fits.nominal.full_scores()


def scores(arms: Arms) -> pd.Series | pd.DataFrame:
    sample = arms.sample
    fitted = _fitted(arms).copy()
    if sample.treated is not None:
        return pd.Series(fitted[sample.treated], sample.table.index, name="propensity")
    return pd.DataFrame(fitted.T, sample.table.index, pd.Index(sample.levels, name=sample.roles.treatment))


def plot(arms: Arms, treatment_level: Hashable | None, ax: Axes | None) -> Axes:
    from cvxsens.results.plots.scores import plot_scores

    sample = arms.sample
    fitted = _fitted(arms)
    groups = every_level(sample)
    code = sample.treated
    if treatment_level is not None:
        code = find_level(treatment_level, sample.levels, "level", ModelError)
    if code is None:
        shown = fitted.min(axis=0)
        words = f"Least fitted probability of any level of {sample.roles.labels(sample.roles.treatment)}"
    else:
        shown = fitted[code]
        words = f"Fitted probability of being in {groups[code].label}"
    if code:  # Of two arms, the one whose probability is shown then comes first.
        groups = groups[::-1]

    shares = _shares_in_population(arms)
    by_arm = {}
    for group in groups:
        members = group.observations
        by_arm[group.name] = (shown[members], sample.sample_weights[members], shares[members])
    return plot_scores(by_arm, words, arms.population.words, ax)


def _shares_in_population(arms: Arms) -> Floats:
    """How far each observation counts in the population, from 0 to 1."""
    population = arms.population
    shares = np.ones(arms.sample.n)
    if population.tilt is not None:
        shares *= population.tilt(arms.fits.nominal)[0]
    if population.kept is not None:
        shares *= population.kept
    return shares / (shares.max() or 1.0)
