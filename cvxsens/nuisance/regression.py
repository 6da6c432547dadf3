"""Nominal weights from logistic models of the treatment."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxsens import arguments
from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.data.draws import Draws, Group
from cvxsens.data.sample import Sample
from cvxsens.data.treatment import describe_levels, find_level
from cvxsens.errors import DataError, ModelError, listing
from cvxsens.nuisance.likelihood import Maximum
from cvxsens.nuisance.logit import BinaryLogit, Logit, MultinomialLogit
from cvxsens.nuisance.separation import separating_columns
from cvxsens.nuisance.weighting import Nominal, Weighting, WeightModel, check_weights, describe_weights, weight_model


@dataclass(frozen=True)
class Logistic(Weighting):
    """Unpenalised logistic regression on the covariates; multinomial for more than two levels."""


@describe_weights.register
def _describe_logistic(weighting: Logistic, sample: Sample) -> str:
    return "logistic regression" if len(sample.levels) == 2 else "multinomial logistic regression"


@weight_model.register
def _logistic_model(weighting: Logistic, sample: Sample, groups: Sequence[Group]) -> WeightModel:
    return partial(_fit_logistic, _treatment_logit(sample), groups)


def _fit_logistic(logit: Logit, groups: Sequence[Group], draws: Draws) -> Nominal:
    sample = draws.sample
    coefficients, damped = logit.refit(None if draws.is_full else draws.sample_weights)
    nominal = _checked(logit.odds_against(coefficients), damped, np.arange(sample.n), draws, groups)
    nominal.find_scores = partial(_logistic_scores, sample, logit, coefficients)
    return nominal


def _treatment_logit(sample: Sample) -> Logit:
    if len(sample.levels) == 2:
        return BinaryLogit(sample.covariates.basis, sample.codes == 1, sample.sample_weights)
    return MultinomialLogit(sample.covariates.basis, sample.codes, len(sample.levels), sample.sample_weights)


def _logistic_scores(sample: Sample, logit: Logit, coefficients: Floats) -> Floats:
    return np.stack([logit.probabilities(each, sample.covariates.basis) for each in coefficients])


@dataclass(frozen=True, init=False)
class ContinuationRatio(Weighting):
    """Nominal weights for an ordered treatment, from a continuation-ratio model.

    ``P(A = j | A >= j, x) = expit(a_j + b'x)``: one intercept for each step, and slopes that the steps share. Basit,
    Latif and Wahed use it for levels of education.

    Parameters
    ----------
    order : sequence
        Every level of the treatment, from the lowest to the highest.

    Examples
    --------
    >>> study = cs.Study(cs.datasets.nhefs(), outcome="wt82_71", treatment="exercise", missing="drop",
    ...                  covariates="sex + race + age + C(education) + wt71",
    ...                  estimand=cs.Contrast({2: 1, 0: -1}), weights=cs.ContinuationRatio([0, 1, 2]))
    >>> round(study.estimate, 3)
    0.305
    """

    order: tuple[Hashable, ...]

    def __init__(self, order: Iterable[Hashable]) -> None:
        if isinstance(order, str | set | frozenset) or not isinstance(order, Iterable):
            raise ModelError(f"ContinuationRatio needs the levels as a list, lowest first, not {order!r}.")
        arguments.settle(self, order=tuple(order))


@describe_weights.register
def _describe_continuation(weighting: ContinuationRatio, sample: Sample) -> str:
    return "continuation-ratio regression"


@check_weights.register
def _check_order(weighting: ContinuationRatio, sample: Sample, groups: Sequence[Group]) -> None:
    if sorted(_codes(weighting, sample)) != list(range(len(sample.levels))):
        raise ModelError(
            f"ContinuationRatio must list each level once: {describe_levels(sample.levels)}."
            + sample.table.spelling_hint([sample.roles.treatment])
        )


@weight_model.register
def _continuation_model(weighting: ContinuationRatio, sample: Sample, groups: Sequence[Group]) -> WeightModel:
    logit, stages = _stacked_logit(weighting, sample)
    return partial(_fit_continuation, weighting, logit, stages, groups)


def _fit_continuation(
    weighting: ContinuationRatio, logit: Logit, stages: list[Ints], groups: Sequence[Group], draws: Draws
) -> Nominal:
    sample = draws.sample
    source = np.concatenate(stages)
    coefficients, damped = logit.refit(None if draws.is_full else draws.sample_weights[:, source])
    # An observation's score is the product of its probabilities at the stages that it reaches.
    by_stage = np.split(
        np.log1p(logit.odds_against(coefficients)), np.cumsum([len(each) for each in stages[:-1]]), axis=1
    )
    minus_log_scores = np.zeros_like(draws.sample_weights)
    for reached, stage in zip(stages, by_stage, strict=True):
        minus_log_scores[:, reached] += stage
    nominal = _checked(np.expm1(np.minimum(minus_log_scores, 300.0)), damped, source, draws, groups)
    nominal.find_scores = partial(_continuation_scores, weighting, sample, logit, coefficients)
    return nominal


def _codes(weighting: ContinuationRatio, sample: Sample) -> list[int]:
    return [find_level(level, sample.levels, "ContinuationRatio", ModelError) for level in weighting.order]


def _stacked_logit(weighting: ContinuationRatio, sample: Sample) -> tuple[Logit, list[Ints]]:
    """One logit on a copy of each observation for each stage that it reaches, and the observations of each stage."""
    rank = np.argsort(_codes(weighting, sample))[sample.codes]
    stages: list[Ints] = [np.flatnonzero(rank >= step) for step in range(len(sample.levels) - 1)]
    basis = np.vstack([_stage_basis(sample, step)[reached] for step, reached in enumerate(stages)])
    stops = np.concatenate([rank[reached] == step for step, reached in enumerate(stages)])
    return BinaryLogit(basis, stops, sample.sample_weights[np.concatenate(stages)]), stages


def _stage_basis(sample: Sample, step: int) -> Floats:
    later_steps = np.arange(1, len(sample.levels) - 1) == step
    return np.hstack([np.tile(later_steps, (sample.n, 1)), sample.covariates.basis])


def _continuation_scores(weighting: ContinuationRatio, sample: Sample, logit: Logit, coefficients: Floats) -> Floats:
    scores = np.ones((len(coefficients), len(sample.levels), sample.n))
    codes = _codes(weighting, sample)
    for step, code in enumerate(codes[:-1]):
        basis = _stage_basis(sample, step)
        goes_on, stops = np.stack([logit.probabilities(each, basis) for each in coefficients], axis=1)
        # The highest level is reached by going on at every stage, so it holds the probability of getting this far.
        scores[:, code] = scores[:, codes[-1]] * stops
        scores[:, codes[-1]] *= goes_on
    return scores


def _checked(odds: Floats, fits: dict[int, Maximum], source: Ints, draws: Draws, groups: Sequence[Group]) -> Nominal:
    """The weights, with each fit that failed or is separated noted. ``source`` is the observation of each logit row."""
    sample, nominal = draws.sample, Nominal.from_odds(odds, groups)
    for b, fit in fits.items():
        if not fit.converged:
            nominal.failures[b] = DataError(
                "The propensity model did not converge. Look for extreme values in the covariates, or use fewer terms."
            )
        elif fit.separated.any():
            present = draws.sample_weights[b] > 0
            terms = listing(_separating_terms(sample, fit, present))
            if any(np.all(odds[b, group.observations][present[group.observations]] < 1e-5) for group in groups):
                nominal.failures[b] = DataError(
                    f"Perfect separation on {terms}: the arms can be told apart in every observation, so they do not "
                    "overlap and no weights can compare them. Leave that term out, or restrict the study to "
                    "comparable observations."
                )
            nominal.separated.add(b)
            nominal.cautions.append(
                f"Separation on {terms}: "
                + sample.table.describe_rows(np.isin(np.arange(sample.n), source[fit.separated]))
                + " have no counterpart in another arm, as when only one arm has a level. Their fitted propensity is 0 "
                "or 1, and no weights can stand in for them there. Merge the level or drop those observations."
            )
    return nominal


def _separating_terms(sample: Sample, fit: Maximum, present: Bools) -> list[str]:
    design = sample.covariates
    if (alone := separating_columns(sample, present)) or not len(design.varying):
        return alone
    return design.terms_along(fit.drift[:, -design.basis.shape[1] :])
