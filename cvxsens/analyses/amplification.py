"""The amplification of a bias into imbalance and strength (Soriano et al., section 4)."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from cvxsens.analyses.balance import standard_means, whole_arms
from cvxsens.analyses.context import describe
from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arrays import Floats, mean_and_sd
from cvxsens.data.design import Design
from cvxsens.data.treatment import find_level
from cvxsens.endpoints.solving import nominal_means, solve_model
from cvxsens.errors import ModelError, refuse_any
from cvxsens.models.base import ConstraintSet
from cvxsens.results.amplification import Amplification
from cvxsens.results.report import notes_that_hold
from cvxsens.solve.solvers import SolverChoice


def _slopes(arm: ArmData) -> tuple[Floats, Floats, bool]:
    """The standardised terms' coefficients and their deviations in the arm, and whether they are collinear there."""
    terms = arm.sample.covariates.standard[arm.observations, 1:]
    outcome = arm.measure.values[arm.observations]
    mean, sd = mean_and_sd(terms, arm.sample_weights, len(arm))
    varies, root = sd > 0, np.sqrt(arm.sample_weights)
    scaled = (terms - mean)[:, varies] / sd[varies]
    found, _, rank, _ = np.linalg.lstsq(
        scaled * root[:, None], (outcome - np.average(outcome, weights=arm.sample_weights)) * root, rcond=1e-10
    )
    slopes = np.full(len(sd), np.nan)
    slopes[varies] = found / sd[varies]
    return slopes, sd, bool(rank < varies.sum())


def _by_column(design: Design, fitted: list[tuple[ArmData, Floats]], gaps: Floats) -> list[tuple[Any, ...]]:
    """All terms that read a column count as one: their part of the regression, in the arm where that is strongest."""
    rows, sources = [], [design.sources[column] for column in design.varying]
    for name in dict.fromkeys(name for read in sources for name in read):
        own = [place for place, read in enumerate(sources) if name in read]
        parts = []
        for arm, slopes in fitted:
            direction = np.nan_to_num(slopes[own])
            index = design.standard[:, 1:][:, own] @ direction
            strength = mean_and_sd(index[arm.observations, None], arm.sample_weights, len(arm))[1][0]
            overall = mean_and_sd(index[:, None], arm.sample.sample_weights, len(index))[1][0]
            parts.append((strength, *(np.abs(gaps[:, own] @ direction) / (overall or np.nan))))
        rows.append((str(name), *max(parts)))
    return rows


def amplify(
    model: ConstraintSet, arms: Arms, estimand: Estimand, choice: SolverChoice, level: Hashable | None, by: str
) -> Amplification:
    design = arms.sample.covariates
    refuse_any(
        (not len(design.varying), "amplify compares hidden confounders with the covariates, and this study has none."),
        (
            not arms.measure.is_linear,
            "amplify splits the bias of a mean into two factors, and a quantile's has none. Use calibrate.",
        ),
        (
            arms.coefficients,
            "amplify splits the bias of an arm's mean, and these coefficients vary. Use calibrate.",
        ),
    )
    plain = nominal_means(arms)
    chosen = {
        place: value
        for place, value in zip(estimand.places, estimand.coefficients, strict=True)
        if arms.groups[place].weighted
    }
    if level is not None:
        code = find_level(level, arms.sample.levels, "level=", ModelError)
        chosen = {place: 1.0 for place in chosen if arms.groups[place].code == code}
        if not chosen:
            raise ModelError(f"The arm {level!r} is not weighted in this estimand, so it has no bias. Leave level out.")
    linear = Estimand(tuple(chosen), tuple(chosen.values()), "difference", "", "", 0.0)
    answer = solve_model(lambda: model, arms, linear, choice)
    bias = max(abs(bound - plain[list(chosen)] @ list(chosen.values())) for bound in answer.require_bounds())
    weighted = [arms.one(arms.groups[place]) for place in chosen]
    whole = whole_arms(arms)
    means_by_arm = [standard_means(whole.one(arms.groups[place]), design) for place in chosen]
    means = np.tensordot(list(chosen.values()), means_by_arm, 1)
    slopes, sds, collinear = zip(*map(_slopes, weighted), strict=True)
    gaps = means[1:] - means[0]
    rows: Any = zip(design.standard_names[1:], np.fmax.reduce(np.abs(slopes) * sds), *np.abs(gaps), strict=True)
    if by == "column":
        rows = _by_column(design, list(zip(weighted, slopes, strict=True)), gaps)
    frame = pd.DataFrame(rows, columns=["term", "strength", "imbalance_before", "imbalance_after"])
    notes = notes_that_hold(
        (True, "The covariates are a guide to what is plausible, not a bound on a hidden confounder."),
        (
            len(chosen) > 1,
            "Imbalance is between the arms, and strength is the greatest of theirs; level= gives one arm.",
        ),
        (level is not None, f"The bias is that of the {arms.measure.words} in {weighted[0].group.label}."),
        (estimand.effect != "difference", f"The bias is a difference in {arms.measure.words}, not a ratio."),
        (any(collinear), "Some terms are collinear, so they share their strength."),
    )
    return Amplification(
        bias=float(bias),
        model=answer.name,
        _frame=frame,
        _outcome=arms.measure.words.removeprefix("mean "),
        _context=describe(arms, estimand, None, notes),
    )
