"""Nominal weights from logistic models of the treatment."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxsens import arguments
from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.containers import consecutive
from cvxsens.data.draws import Draws, Group
from cvxsens.data.sample import Sample
from cvxsens.data.treatment import describe_levels, find_level
from cvxsens.errors import DataError, ModelError, listing
from cvxsens.nuisance.likelihood import LARGEST_EXPONENT, Maximum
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
    basis = sample.covariates.basis
    n_levels = len(sample.levels)
    logit: Logit
    if n_levels == 2:
        logit = BinaryLogit(basis, sample.codes == 1, sample.sample_weights)
    else:
        logit = MultinomialLogit(basis, sample.codes, n_levels, sample.sample_weights)
    return partial(_fit_logistic, logit, groups)


def _fit_logistic(logit: Logit, groups: Sequence[Group], draws: Draws) -> Nominal:
    sample = draws.sample
    coefficients, damped = logit.refit(None if draws.is_full else draws.sample_weights)
    odds = logit.odds_against(coefficients)
    nominal = _checked_weights(odds, damped, np.arange(sample.n), draws, groups)
    nominal.find_scores = partial(_probabilities, logit, coefficients, sample.covariates.basis)
    return nominal


def _probabilities(logit: Logit, coefficients: Floats, basis: Floats) -> Floats:
    """The predictions of each row of coefficients, by resample, class and observation."""
    return np.stack([logit.probabilities(row, basis) for row in coefficients])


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
    all_codes = list(range(len(sample.levels)))
    if sorted(_ordered_codes(weighting, sample)) != all_codes:
        raise ModelError(
            f"ContinuationRatio must list each level once: {describe_levels(sample.levels)}."
            + sample.table.spelling_hint([sample.roles.treatment])
        )


def _ordered_codes(weighting: ContinuationRatio, sample: Sample) -> list[int]:
    return [find_level(level, sample.levels, "ContinuationRatio", ModelError) for level in weighting.order]


@weight_model.register
def _continuation_model(weighting: ContinuationRatio, sample: Sample, groups: Sequence[Group]) -> WeightModel:
    return _ContinuationModel(_ordered_codes(weighting, sample), sample, groups)


class _ContinuationModel:
    """One binary logit of stopping, fitted to a copy of each observation for each step that it reaches."""

    def __init__(self, ordered_codes: list[int], sample: Sample, groups: Sequence[Group]) -> None:
        self._ordered_codes = ordered_codes
        self._sample = sample
        self._groups = groups
        self._reached: list[Ints] = []
        ranks = np.argsort(ordered_codes)[sample.codes]
        bases = []
        stops = []
        for step in range(len(ordered_codes) - 1):
            reached = np.flatnonzero(ranks >= step)
            self._reached.append(reached)
            bases.append(self._basis(step)[reached])
            stops.append(ranks[reached] == step)
        self._observations = np.concatenate(self._reached)
        weights = sample.sample_weights[self._observations]
        self._logit = BinaryLogit(np.vstack(bases), np.concatenate(stops), weights)

    def __call__(self, draws: Draws) -> Nominal:
        weights = None if draws.is_full else draws.sample_weights[:, self._observations]
        coefficients, damped = self._logit.refit(weights)
        # An observation's score is the product of its probabilities at the steps that it reaches.
        minus_log_probabilities = np.log1p(self._logit.odds_against(coefficients))
        minus_log_scores = np.zeros_like(draws.sample_weights)
        copies_by_step = consecutive(map(len, self._reached))
        for reached, copies in zip(self._reached, copies_by_step, strict=True):
            minus_log_scores[:, reached] += minus_log_probabilities[:, copies]
        odds = np.expm1(np.minimum(minus_log_scores, LARGEST_EXPONENT))
        nominal = _checked_weights(odds, damped, self._observations, draws, self._groups)
        nominal.find_scores = partial(self._scores, coefficients)
        return nominal

    def _basis(self, step: int) -> Floats:
        """A dummy for each step but the first, and then the covariates, for all observations at one step."""
        later_steps = np.arange(1, len(self._ordered_codes) - 1)
        dummies = np.tile(later_steps == step, (self._sample.n, 1))
        return np.hstack([dummies, self._sample.covariates.basis])

    def _scores(self, coefficients: Floats) -> Floats:
        *lower_codes, highest_code = self._ordered_codes
        scores = np.empty((len(coefficients), len(self._ordered_codes), self._sample.n))
        chance_of_reaching: Floats | float = 1.0
        for step, code in enumerate(lower_codes):
            probabilities = _probabilities(self._logit, coefficients, self._basis(step))
            going_on, stopping = probabilities.swapaxes(0, 1)
            scores[:, code] = chance_of_reaching * stopping
            chance_of_reaching = chance_of_reaching * going_on
        scores[:, highest_code] = chance_of_reaching
        return scores


def _checked_weights(
    odds_against: Floats, fits: dict[int, Maximum], observations: Ints, draws: Draws, groups: Sequence[Group]
) -> Nominal:
    """The nominal weights, with a record of each fit that failed or is separated.

    ``observations`` gives the observation that each row of the logit's basis comes from.
    """
    sample = draws.sample
    nominal = Nominal.from_odds(odds_against, groups)
    for b, fit in fits.items():
        if not fit.converged:
            nominal.failures[b] = DataError(
                "The propensity model did not converge. Look for extreme values in the covariates, or use fewer terms."
            )
            continue
        if not fit.separated.any():
            continue
        present = draws.sample_weights[b] > 0
        terms = listing(_separating_terms(sample, fit, present))
        is_certain = odds_against[b] < 1e-5
        is_certain_or_absent = is_certain | ~present
        if any(is_certain_or_absent[group.observations].all() for group in groups):
            nominal.failures[b] = DataError(
                f"Perfect separation on {terms}: the arms can be told apart in every observation, so they do not "
                "overlap and no weights can compare them. Leave that term out, or restrict the study to "
                "comparable observations."
            )
        is_separated = np.isin(np.arange(sample.n), observations[fit.separated])
        nominal.separated.add(b)
        nominal.cautions.append(
            f"Separation on {terms}: "
            + sample.table.describe_rows(is_separated)
            + " have no counterpart in another arm, as when only one arm has a level. Their fitted propensity is 0 "
            "or 1, and no weights can stand in for them there. Merge the level or drop those observations."
        )
    return nominal


def _separating_terms(sample: Sample, fit: Maximum, present: Bools) -> list[str]:
    """The columns that separate the arms on their own, or if none does, the terms whose coefficients diverge."""
    design = sample.covariates
    columns = separating_columns(sample, present)
    if columns or len(design.varying) == 0:
        return columns
    n_terms = design.basis.shape[1]
    return design.terms_along(fit.drift[:, -n_terms:])
