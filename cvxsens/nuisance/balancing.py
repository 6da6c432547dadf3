"""Nominal weights that balance the covariates directly."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from cvxsens import arguments
from cvxsens.arrays import Floats, round_up
from cvxsens.data.draws import Draws, Group
from cvxsens.data.sample import Sample
from cvxsens.errors import DataError, argument, listing
from cvxsens.nuisance.balancing_dual import BalancingDual, least_imbalance, link
from cvxsens.nuisance.weighting import (
    Nominal,
    Weighting,
    WeightModel,
    describe_weights,
    each_resample,
    method_of_weights,
    weight_model,
)


@dataclass(frozen=True)
class StableBalancing(Weighting):
    """The least variable weights that nearly balance the covariates (Zubizarreta, 2015).

    They minimise ``sum(w**2)`` over ``w >= 0``, sum to the size of the arm's target population, and bring each
    term's mean within ``tolerance`` of its target. They are refitted in each resample, as in Soriano et al. (2023).

    Parameters
    ----------
    tolerance : float, default 0.05
        In standard deviations of the term over all observations.

    Examples
    --------
    >>> study = cs.Study(cs.datasets.lalonde(), outcome="re78", treatment="treat", estimand="att",
    ...                  covariates=["age", "educ", "black", "re74", "re75"], weights=cs.StableBalancing(0.05))
    >>> round(float(study.balance()["after"].abs().max()), 3)
    0.05
    """

    tolerance: float = 0.05

    def __post_init__(self) -> None:
        tolerance = arguments.number("StableBalancing's tolerance", self.tolerance, 0)
        arguments.settle(self, tolerance=tolerance)


@dataclass(frozen=True)
class EntropyBalancing(Weighting):
    """The weights of greatest entropy that balance the covariates exactly (Hainmueller, 2012).

    They minimise ``sum(w * log(w))`` and sum to the size of the arm's target population. They are refitted in each
    resample.

    Examples
    --------
    >>> study = cs.Study(cs.datasets.lalonde(), outcome="re78", treatment="treat", estimand="att",
    ...                  covariates=["age", "educ", "black", "re74", "re75"], weights=cs.EntropyBalancing())
    >>> bool(study.balance()["after"].abs().max() < 1e-8)
    True
    """

    tolerance = 0.0


_Balancing = StableBalancing | EntropyBalancing


@describe_weights.register
def _describe(weighting: _Balancing, sample: Sample) -> str:
    if isinstance(weighting, EntropyBalancing):
        return "entropy balancing weights"
    return f"stable balancing weights, within {weighting.tolerance:g} standard deviations"


@method_of_weights.register
def _method(weighting: _Balancing, sample: Sample) -> str:
    if isinstance(weighting, EntropyBalancing):
        weights = "entropy balancing weights (Hainmueller, 2012), which balance the covariates exactly"
    else:
        weights = (
            "stable balancing weights (Zubizarreta, 2015), which balance the covariates within "
            f"{weighting.tolerance:g} standard deviations"
        )
    return f"We used {weights}, and assessed their sensitivity as in Soriano et al. (2023)."


@weight_model.register
def _model(weighting: _Balancing, sample: Sample, groups: Sequence[Group]) -> WeightModel:
    return _BalancingModel(weighting, sample, groups)


class _BalancingModel:
    """The full sample is fitted at once, because every resample starts from its dual solution."""

    def __init__(self, weighting: _Balancing, sample: Sample, groups: Sequence[Group]) -> None:
        self._weighting = weighting
        self._groups = groups
        self._standard = sample.covariates.standard
        self._squares = self._standard**2
        self._terms = {group.code: np.asfortranarray(self._standard[group.observations]) for group in groups}
        self._full_sample_duals: dict[int, Floats] = {}
        self._of_full_sample = self._fit(Draws(sample, groups))

    def __call__(self, draws: Draws) -> Nominal:
        return self._of_full_sample if draws.is_full else self._fit(draws)

    def _fit(self, draws: Draws) -> Nominal:
        nominal = Nominal({})
        slack = self._weighting.tolerance * self._standard_deviations(draws)
        for group in self._groups:
            self._add_arm(nominal, draws, group, slack)
        return nominal

    def _add_arm(self, nominal: Nominal, draws: Draws, group: Group, slack: Floats) -> None:
        is_entropy = isinstance(self._weighting, EntropyBalancing)
        terms = self._terms[group.code]
        sample_weights = np.take(draws.sample_weights, group.observations, axis=1)
        target_totals = (draws.sample_weights * group.in_target) @ self._standard
        start = self._full_sample_duals.get(group.code)

        def fit_one(b: int) -> Floats:
            target_size = target_totals[b, 0]  # The first term is the constant.
            target_means = target_totals[b] / target_size
            shares = sample_weights[b] / sample_weights[b].sum()
            solution = BalancingDual(terms, shares, target_means, slack[b], is_entropy).solve(start)
            if solution is None and draws.is_full:
                raise _imbalance_error(self._weighting, draws.sample, group, terms[:, 1:], target_means[1:])
            if solution is None:
                raise DataError(f"{self._weighting!r} cannot balance the covariates in {group.label}.")
            scale = target_size / (sample_weights[b] @ solution.weights)
            if draws.is_full:
                self._full_sample_duals[group.code] = solution.dual
                nominal.everywhere[group.code] = scale * link(self._standard @ solution.dual, is_entropy)
            return scale * solution.weights

        weights, failures = each_resample(draws, len(group.observations), fit_one)
        nominal.weights[group.code] = weights
        nominal.failures |= failures

    def _standard_deviations(self, draws: Draws) -> Floats:
        """The standard deviation of each standardised term in each whole resample; 0 for the constant."""
        total = draws.sample_weights.sum(axis=1, keepdims=True)
        count = np.maximum(total, draws.counts.sum(axis=1, keepdims=True))
        means = draws.sample_weights @ self._standard / total
        mean_squares = draws.sample_weights @ self._squares / total
        variances = (mean_squares - means**2) * count / (count - 1)
        return np.sqrt(np.where(variances > 1e-12, variances, 0.0))


def _imbalance_error(weighting: _Balancing, sample: Sample, group: Group, terms: Floats, target: Floats) -> DataError:
    """An error that names the terms which cannot be balanced, and the least tolerance that would do."""
    imbalance, blame = least_imbalance(terms, target)
    # A term whose target lies outside its range in the arm is at fault, whatever the other terms do.
    distance_from_range = np.maximum(terms.min(axis=0) - target, target - terms.max(axis=0))
    blame[distance_from_range > weighting.tolerance] += 1
    names = sample.covariates.standard_names[1:]
    least_named = 0.05 * blame.max()
    at_fault = listing(names[term] for term in np.argsort(-blame) if blame[term] >= least_named)
    if not imbalance > weighting.tolerance:
        return DataError(
            f"{weighting!r} did not converge in {group.label}: its target is at the very edge of what weights can "
            f"reach, on {at_fault}. Use "
            + argument("stable_balancing", python="StableBalancing")
            + " with a larger tolerance, or fewer terms."
        )
    tolerance = round_up(imbalance)
    remedy = argument("stable_balancing", tolerance, python=f"StableBalancing(tolerance={tolerance:g})")
    hint = sample.table.spelling_hint(chain(*sample.covariates.sources))
    return DataError(
        f"{weighting!r} cannot reach its target in {group.label}: no weights balance {at_fault}. The least that would "
        "do is " + remedy + "; or leave those terms out." + hint
    )
