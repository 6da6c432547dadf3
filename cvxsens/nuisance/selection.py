"""The weights that make a study stand for another population: the fitted odds against being in the study."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxsens.arrays import Floats
from cvxsens.data.draws import Draws
from cvxsens.data.stacked import StackedSample
from cvxsens.errors import CvxsensError, DataError, listing
from cvxsens.nuisance.balancing_dual import BalancingDual, Iterate, least_imbalance
from cvxsens.nuisance.logit import BinaryLogit
from cvxsens.nuisance.separation import separating_columns
from cvxsens.nuisance.weighting import each_resample


@dataclass(frozen=True, eq=False)
class Selection:
    """The weights of the study's observations, with a row for each resample."""

    weights: Floats
    failures: dict[int, CvxsensError]


class SelectionModel(ABC):
    """It holds the fit to the full sample, from which each resample starts."""

    def __init__(self, everyone: StackedSample) -> None:
        self.everyone = everyone
        self.n_in_study = everyone.study.n

    @abstractmethod
    def fit(self, draws: Draws) -> Selection: ...

    @property
    def scores(self) -> Floats | None:
        """The fitted probability of being in the study, for the rows of both tables; None if there is none."""
        return None


def selection_model(everyone: StackedSample) -> SelectionModel:
    return _Logistic(everyone) if everyone.has_individuals else _Entropy(everyone)


def method_of_selection(everyone: StackedSample) -> str:
    """A sentence for a methods section."""
    if everyone.has_individuals:
        return (
            f"The study was carried to a target population of {everyone.n_in_target:,} observations by the odds "
            "against being in the study, from a logistic regression on both (Nie, Imbens and Wager, 2021)."
        )
    return (
        "The study was carried to a target population by entropy balancing to its published means, as in a "
        "matching-adjusted indirect comparison (Signorovitch et al., 2010)."
    )


def selection_words(everyone: StackedSample) -> str:
    return "logistic regression" if everyone.has_individuals else "entropy balancing to the target's means"


class _Logistic(SelectionModel):
    def __init__(self, everyone: StackedSample) -> None:
        super().__init__(everyone)
        is_in_study = everyone.codes >= 0
        weights = everyone.sample_weights
        # A survey may outweigh the study a millionfold. On this scale the fit's tolerance is for the lighter table.
        lighter_share = min(weights @ is_in_study, weights @ ~is_in_study) / weights.sum()
        self._basis = everyone.covariates.basis / (2 * lighter_share)
        self._logit = BinaryLogit(self._basis, is_in_study, weights)

    def fit(self, draws: Draws) -> Selection:
        coefficients, damped = self._logit.refit(None if draws.is_full else draws.sample_weights)
        odds_against = self._logit.odds_against(coefficients)[:, : self.n_in_study]
        failures: dict[int, CvxsensError] = {}
        for b, fit in damped.items():
            is_absent = draws.counts[b, : self.n_in_study] == 0
            if not fit.converged:
                failures[b] = DataError(
                    "The model of being in the study did not converge. Look for extreme values, or give the target "
                    "fewer terms."
                )
            elif np.all(fit.separated[: self.n_in_study] | is_absent):
                table_codes = (self.everyone.codes >= 0).astype(int)
                alone = separating_columns(self.everyone, draws.counts[b] > 0, table_codes)
                terms = listing(alone or self.everyone.covariates.terms_along(fit.drift))
                failures[b] = DataError(
                    f"The study and the target can be told apart in every observation, by {terms}. They do not "
                    "overlap, so no weights can carry one to the other. Check that both use the same units and codes."
                )
        return Selection(odds_against, failures)

    @cached_property
    def scores(self) -> Floats:
        return self._logit.probabilities(self._logit.full.coefficients, self._basis)[1]


class _Entropy(SelectionModel):
    """The weights of greatest entropy that give the whole study the target's means. They sum to the study's size."""

    def __init__(self, everyone: StackedSample) -> None:
        super().__init__(everyone)
        standard = everyone.covariates.standard
        self._terms = standard[: self.n_in_study]
        self._means = standard[-1]
        self._size = everyone.study.sample_weights.sum()
        self._full = self._solved(everyone.study.sample_weights, start=None)
        if self._full is None or self._misses_a_constant():
            raise self._out_of_reach()

    def fit(self, draws: Draws) -> Selection:
        assert self._full is not None
        start = self._full.dual

        def fit_one(b: int) -> Floats:
            sample_weights = draws.sample_weights[b, : self.n_in_study]
            solution = self._solved(sample_weights, start)
            if solution is None:
                raise DataError("No weights give the resample the target's means.")
            return solution.weights * self._size / (sample_weights @ solution.weights)

        weights, failures = each_resample(draws, self.n_in_study, fit_one)
        return Selection(weights, failures)

    def _solved(self, sample_weights: Floats, start: Floats | None) -> Iterate | None:
        shares = sample_weights / sample_weights.sum()
        no_slack = np.zeros(len(self._means))
        return BalancingDual(self._terms, shares, self._means, no_slack, is_entropy=True).solve(start)

    def _constant_gaps(self) -> Floats:
        """For each term that is constant in the study, how far the target's mean is from it; 0 for the others."""
        design = self.everyone.covariates
        gaps = np.abs(design.matrix[-1] - design.matrix[0])
        gaps[design.varying] = 0.0
        return gaps

    def _misses_a_constant(self) -> bool:
        return bool(self._constant_gaps().any())

    def _out_of_reach(self) -> DataError:
        design = self.everyone.covariates
        in_study = design.matrix[: self.n_in_study]
        for name, mean, values in zip(design.names, design.matrix[-1], in_study.T, strict=True):
            if mean < values.min() or mean > values.max():
                return DataError(
                    f"No weights can give the study the target's mean of {name}, which is {mean:g}: the study's values "
                    f"run from {values.min():g} to {values.max():g}. Check its units (a share is not a percentage), "
                    "or leave it out.",
                    argument="among",
                )
        _, blame = least_imbalance(self._terms[:, 1:], self._means[1:])
        names = design.standard_names[1:]
        at_fault = listing(names[term] for term in np.argsort(-blame) if blame[term] >= 0.05 * blame.max())
        return DataError(
            f"No weights can give the study all the target's means at once. The terms at fault: {at_fault}. Check "
            "those means, or leave some out.",
            argument="among",
        )
