"""The amplification of a bias into imbalance and strength (Soriano et al., section 4)."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxsens.analyses.balance import StandardMeans, whole_arms
from cvxsens.analyses.context import describe
from cvxsens.analyses.methods import model_in_words
from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arrays import Floats, mean_and_sd
from cvxsens.data.design import Design
from cvxsens.data.treatment import find_level
from cvxsens.endpoints.solving import nominal_means, solve_model
from cvxsens.errors import ModelError, python_only
from cvxsens.models.base import ConstraintSet
from cvxsens.models.scoped import is_staged, scoped_sets
from cvxsens.results.amplification import Amplification
from cvxsens.solve.solvers import SolverChoice


class _Benchmark(NamedTuple):
    """A measured covariate, as a point of comparison for a hidden confounder. It is a row of the result's table."""

    term: str
    strength: float
    imbalance_before: float
    imbalance_after: float


@dataclass(frozen=True, eq=False)
class _Regression:
    """The least-squares regression of an arm's outcome on the standardised terms."""

    arm: ArmData
    slopes: Floats
    """NaN for a term that is constant in the arm."""
    term_sds: Floats
    """The terms' standard deviations in the arm."""
    is_collinear: bool

    @classmethod
    def of(cls, arm: ArmData) -> _Regression:
        terms = arm.sample.covariates.standard[arm.observations, 1:]
        mean, sd = mean_and_sd(terms, arm.sample_weights, len(arm))
        varies = sd > 0
        scaled_terms = (terms - mean)[:, varies] / sd[varies]
        outcome = arm.measure.values[arm.observations]
        centred_outcome = outcome - np.average(outcome, weights=arm.sample_weights)
        root_weights = np.sqrt(arm.sample_weights)
        weighted_terms = scaled_terms * root_weights[:, None]
        scaled_slopes, _, rank, _ = np.linalg.lstsq(weighted_terms, centred_outcome * root_weights, rcond=1e-10)
        slopes = np.full(len(sd), np.nan)
        slopes[varies] = scaled_slopes / sd[varies]
        return cls(arm, slopes, sd, is_collinear=bool(rank < varies.sum()))


def amplify(
    model: ConstraintSet,
    arms: Arms,
    estimand: Estimand,
    choice: SolverChoice,
    treatment_level: Hashable | None,
    by: str,
) -> Amplification:
    if is_staged(scoped_sets(model), arms.sample):
        raise ModelError(
            "amplify reads a bias as one confounder's imbalance between the arms of one treatment, and here the "
            "weights have other stages too. Use calibrate, with its stage argument."
        )
    _require_a_mean_and_covariates(arms)
    means = nominal_means(arms)
    contrast = _weighted_contrast(arms, estimand, treatment_level)
    answer = solve_model(lambda: model, arms, contrast, choice)
    estimate = means[list(contrast.places)] @ contrast.coefficients
    bias = max(abs(bound - estimate) for bound in answer.require_bounds())

    groups = [arms.groups[place] for place in contrast.places]
    regressions = [_Regression.of(arms.one(group)) for group in groups]
    before, after = _imbalances(arms, contrast)
    find_benchmarks = _by_column if by == "column" else _by_term
    benchmarks = find_benchmarks(arms.sample.covariates, regressions, before, after)

    notes = ["The covariates are a guide to what is plausible, not a bound on a hidden confounder."]
    if len(groups) > 1:
        between = "Imbalance is between the arms, and strength is the greatest of theirs."
        notes.append(between + python_only(" arm= gives one arm's."))
    if treatment_level is not None:
        notes.append(f"The bias is that of the {arms.measure.words} in {groups[0].label}.")
    if estimand.effect != "difference":
        notes.append(f"The bias is a difference in {arms.measure.words}, not a ratio.")
    if any(regression.is_collinear for regression in regressions):
        notes.append("Some terms are collinear, so they share their strength.")
    context = describe(arms, estimand, None, notes)
    return Amplification(
        bias=float(bias),
        model=answer.name,
        _frame=pd.DataFrame(benchmarks, columns=_Benchmark._fields),
        _outcome=arms.measure.words.removeprefix("mean "),
        _context=replace(context, models={answer.name: model_in_words(answer.sets, arms.sample)}),
    )


def _require_a_mean_and_covariates(arms: Arms) -> None:
    if not len(arms.sample.covariates.varying):
        raise ModelError("amplify compares hidden confounders with the covariates, and this study has none.")
    if not arms.measure.is_linear:
        raise ModelError(
            "amplify splits the bias of a mean into two factors, and a quantile's has none. Use calibrate."
        )
    if arms.coefficients:
        raise ModelError("amplify splits the bias of an arm's mean, and these coefficients vary. Use calibrate.")


def _weighted_contrast(arms: Arms, estimand: Estimand, treatment_level: Hashable | None) -> Estimand:
    """The part of the estimand that can be biased, as a difference: its weighted arms, or the one that was named."""
    places = [place for place in estimand.places if arms.groups[place].weighted]
    coefficients = [estimand.coefficient(place) for place in places]
    if treatment_level is not None:
        code = find_level(treatment_level, arms.sample.levels, "level=", ModelError)
        places = [place for place in places if arms.groups[place].code == code]
        coefficients = [1.0]
        if not places:
            raise ModelError(
                f"The arm {treatment_level!r} is not weighted in this estimand, so it has no bias. Leave level out."
            )
    return Estimand(tuple(places), tuple(coefficients), "difference", "", "", 0.0)


def _imbalances(arms: Arms, contrast: Estimand) -> tuple[Floats, Floats]:
    """The contrast of the arms' standardised differences from their target, before and after the nominal weights."""
    whole = whole_arms(arms)
    means = [StandardMeans.of(whole.one(arms.groups[place]), arms.sample.covariates) for place in contrast.places]
    coefficients = np.array(contrast.coefficients)
    before = coefficients @ [arm_means.gap_before for arm_means in means]
    after = coefficients @ [arm_means.gap_after for arm_means in means]
    return before, after


def _by_term(design: Design, regressions: Sequence[_Regression], before: Floats, after: Floats) -> list[_Benchmark]:
    """A term's strength is the change in the outcome for one standard deviation, in the arm where that is greatest."""
    by_arm = [np.abs(regression.slopes) * regression.term_sds for regression in regressions]
    strengths = np.fmax.reduce(by_arm)
    return list(map(_Benchmark, design.standard_names[1:], strengths, np.abs(before), np.abs(after)))


def _by_column(design: Design, regressions: Sequence[_Regression], before: Floats, after: Floats) -> list[_Benchmark]:
    """All terms that read a column count as one: their part of the regression, in the arm where that is strongest."""
    sources = [design.sources[term] for term in design.varying]
    benchmarks = []
    for name in dict.fromkeys(name for names in sources for name in names):
        terms = [term for term, names in enumerate(sources) if name in names]
        by_arm = []
        for regression in regressions:
            arm = regression.arm
            slopes = np.nan_to_num(regression.slopes[terms])
            predictor = design.standard[:, 1:][:, terms] @ slopes
            strength = _sd(predictor[arm.observations], arm.sample_weights)
            overall_sd = _sd(predictor, arm.sample.sample_weights) or np.nan
            imbalance_before = abs(float(before[terms] @ slopes)) / overall_sd
            imbalance_after = abs(float(after[terms] @ slopes)) / overall_sd
            by_arm.append(_Benchmark(str(name), strength, imbalance_before, imbalance_after))
        benchmarks.append(max(by_arm))  # They have one name, so they compare by strength.
    return benchmarks


def _sd(values: Floats, weights: Floats) -> float:
    _, sd = mean_and_sd(values[:, None], weights, len(values))
    return sd.item()
