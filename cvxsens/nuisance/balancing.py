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
from cvxsens.nuisance.balancing_dual import balance, least_imbalance, link
from cvxsens.nuisance.weighting import Nominal, Weighting, describe_weights, each_resample, fit_weights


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
        arguments.settle(self, tolerance=arguments.number("StableBalancing's tolerance", self.tolerance, 0))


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


@fit_weights.register
def _fit(weighting: _Balancing, draws: Draws, groups: Sequence[Group]) -> Nominal:
    nominal = Nominal({})
    slack = weighting.tolerance * _standard_deviations(draws)
    for group in groups:
        _add_arm(nominal, weighting, draws, group, slack)
    return nominal


def _add_arm(nominal: Nominal, weighting: _Balancing, draws: Draws, group: Group, slack: Floats) -> None:
    sample, standard = draws.sample, draws.sample.covariates.standard
    entropy = isinstance(weighting, EntropyBalancing)
    terms = sample.memo.once(("terms", group.code), lambda: np.asfortranarray(standard[group.observations]))
    sample_weights = np.take(draws.sample_weights, group.observations, axis=1)
    totals = (draws.sample_weights * group.in_target) @ standard
    # Resamples start from the full sample's dual, which is always fitted first.
    starts: dict[int, Floats] = sample.memo.once((weighting, group.offset), dict)
    start = None if draws.is_full else starts.get(group.code)

    def fit_one(b: int) -> Floats:
        size = totals[b, 0]
        found = balance(terms, sample_weights[b] / sample_weights[b].sum(), totals[b] / size, slack[b], entropy, start)
        if found is None:
            if not draws.is_full:
                raise DataError(f"{weighting!r} cannot balance the covariates in {group.label}.")
            raise _explain(weighting, sample, group, terms[:, 1:], totals[b, 1:] / size)
        scale = size / (sample_weights[b] @ found[0])
        if draws.is_full:
            starts[group.code] = found[1]
            nominal.everywhere[group.code] = scale * link(standard @ found[1], entropy)
        return found[0] * scale

    nominal.weights[group.code], failures = each_resample(draws, len(group.observations), fit_one)
    nominal.failures |= failures


def _explain(weighting: _Balancing, sample: Sample, group: Group, terms: Floats, target: Floats) -> DataError:
    least, blame = least_imbalance(terms, target)
    names = np.array(sample.covariates.standard_names[1:])
    blame = blame + (np.maximum(terms.min(axis=0) - target, target - terms.max(axis=0)) > weighting.tolerance)
    at_fault = listing(names[place] for place in np.argsort(-blame) if blame[place] >= 0.05 * blame.max())
    if not least > weighting.tolerance:
        return DataError(
            f"{weighting!r} did not converge in {group.label}: its target is at the very edge of what weights can "
            f"reach, on {at_fault}. Use "
            + argument("stable_balancing", python="StableBalancing")
            + " with a larger tolerance, or fewer terms."
        )
    return DataError(
        f"{weighting!r} cannot reach its target in {group.label}: no weights balance {at_fault}. The least that would "
        "do is "
        + argument("stable_balancing", round_up(least), python=f"StableBalancing(tolerance={round_up(least):g})")
        + "; or leave those terms out."
        + sample.table.spelling_hint(chain(*sample.covariates.sources))
    )


def _standard_deviations(draws: Draws) -> Floats:
    """The standard deviation of each standardised term in each whole resample; 0 for the constant."""
    standard = draws.sample.covariates.standard
    squares = draws.sample.memo.once("squares", lambda: standard**2)
    total = draws.sample_weights.sum(axis=1, keepdims=True)
    count = np.maximum(total, draws.counts.sum(axis=1, keepdims=True))
    variance = (
        (draws.sample_weights @ squares / total - (draws.sample_weights @ standard / total) ** 2) * count / (count - 1)
    )
    return np.sqrt(np.where(variance > 1e-12, variance, 0.0))
