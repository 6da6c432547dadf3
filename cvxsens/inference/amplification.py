"""Covariate balance, and the amplification of a bias into imbalance and strength (Soriano et al., section 4)."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from cvxsens.arrays import Floats, mean_and_sd
from cvxsens.data.draws import Group
from cvxsens.data.treatment import find_level
from cvxsens.errors import ModelError
from cvxsens.inference.context import describe
from cvxsens.inference.estimands import Estimand
from cvxsens.inference.point import Point, require_fitted
from cvxsens.models.base import ConstraintSet, name_of
from cvxsens.nuisance.fits import Fits
from cvxsens.results.amplification import Amplification
from cvxsens.solve.solvers import SolverChoice


def _standard_means(fits: Fits, group: Group) -> Floats:
    """Three rows of the standardised terms' means: the target, the arm as it is, and the arm weighted."""
    sample, mass = fits.recipe.sample, fits.mass(group)[0]
    standard = sample.covariates.standard
    inside = standard[group.rows]
    totals = np.array(
        [
            (sample.sample_weights * group.stands_for) @ standard,
            mass @ inside,
            (mass * fits.nominal.weights[group.code][0]) @ inside,
        ]
    )
    return totals[:, 1:] / totals[:, :1]


def balance_table(fits: Fits) -> Any:
    require_fitted(fits)
    design = fits.recipe.sample.covariates
    centre, sd = (moment[design.varying] for moment in design.moments)
    parts = []
    for group in fits.recipe.weighted:
        means = _standard_means(fits, group)
        natural = dict(zip(("target", "mean_before", "mean_after"), centre + sd * means, strict=True))
        gaps = {"before": means[1] - means[0], "after": means[2] - means[0]}
        parts.append(
            pd.DataFrame({"level": [group.level] * len(sd), "term": design.standard_names[1:], **natural, **gaps})
        )
    return pd.concat(parts, ignore_index=True)


def _strengths(fits: Fits, group: Group) -> tuple[Floats, bool]:
    """Each term's coefficient for one of the arm's own standard deviations, and whether the terms are collinear."""
    sample, mass = fits.recipe.sample, fits.mass(group)[0]
    terms, outcome = sample.covariates.standard[group.rows, 1:], sample.outcome[group.rows]
    mean, sd = mean_and_sd(terms, mass, len(mass))
    varies, root = sd > 0, np.sqrt(mass)
    scaled = (terms - mean)[:, varies] / sd[varies]
    slopes, _, rank, _ = np.linalg.lstsq(
        scaled * root[:, None], (outcome - np.average(outcome, weights=mass)) * root, rcond=1e-10
    )
    strengths = np.full(len(sd), np.nan)
    strengths[varies] = np.abs(slopes)
    return strengths, bool(rank < varies.sum())


def amplify(
    model: ConstraintSet, fits: Fits, estimand: Estimand, choice: SolverChoice, level: Hashable | None
) -> Amplification:
    recipe, sample = fits.recipe, fits.recipe.sample
    if not len(sample.covariates.varying):
        raise ModelError("amplify compares hidden confounders with the covariates, and this study has none.")
    require_fitted(fits)
    chosen = {
        place: value
        for place, value in zip(estimand.places, estimand.coefficients, strict=True)
        if recipe.groups[place].weighted
    }
    if level is not None:
        code = find_level(level, sample.levels, "level=", ModelError)
        chosen = {place: 1.0 for place in chosen if recipe.groups[place].code == code}
        if not chosen:
            raise ModelError(f"The arm {level!r} is not weighted in this estimand, so it has no bias. Leave level out.")
    point = Point.solve(model, fits, choice)
    linear = Estimand(tuple(chosen), tuple(chosen.values()), "difference", "", "", 0.0)
    groups = [(recipe.groups[place], value) for place, value in chosen.items()]
    plain = sum(value * float(fits.plain_mean(group)[0]) for group, value in groups)
    bias = max(abs(end - plain) for end in point.effect(linear))
    means = sum(value * _standard_means(fits, group) for group, value in groups)
    assert isinstance(means, np.ndarray)
    strengths, collinear = zip(*(_strengths(fits, group) for group, _ in groups), strict=True)
    frame = pd.DataFrame(
        {
            "term": sample.covariates.standard_names[1:],
            "strength": np.fmax.reduce(strengths),
            "imbalance_before": np.abs(means[1] - means[0]),
            "imbalance_after": np.abs(means[2] - means[0]),
        }
    )
    notes = ["The covariates are a guide to what is plausible, not a bound on a hidden confounder."]
    notes += ["Imbalance is between the arms, and strength is the greatest of theirs; level= gives one arm."] * (
        len(groups) > 1
    )
    notes += [f"The bias is that of the mean of {groups[0][0].label}."] * (level is not None)
    notes += ["The bias is a difference in means, in the outcome's units."] * (estimand.effect != "difference")
    notes += ["Some terms are collinear, so they share their strength."] * any(collinear)
    return Amplification(bias=bias, model=name_of(model), _frame=frame, _context=describe(fits, estimand, None, notes))
